"""The Mininet lab and the demo."""

"""The controller's logic: commands and events in, actions out."""

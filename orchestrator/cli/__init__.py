"""The `sfc` command."""

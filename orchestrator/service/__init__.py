"""Runs the controller's logic against real switches, drivers, stores and clocks."""

"""Drivers supply the instances of functions: they start, check and stop them."""

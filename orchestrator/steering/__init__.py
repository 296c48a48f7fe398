"""Placements as flow rules, in plain data."""

"""Timed arrivals and departures, played against the controller's own logic."""

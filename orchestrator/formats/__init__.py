"""Scenario and plan files, topology importers and the workload generator."""

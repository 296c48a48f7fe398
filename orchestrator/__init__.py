"""A service function chaining orchestrator for OpenFlow networks."""

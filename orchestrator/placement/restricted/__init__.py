"""The restricted problem of section 6.1: where functions run, when the routes are given."""

from orchestrator.placement.restricted.deployment import Deployment, redeploy
from orchestrator.placement.restricted.routes import Route

__all__ = ["Deployment", "Route", "redeploy"]

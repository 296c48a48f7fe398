"""Topologies in other people's formats: GML, GraphML, SNDlib, JSON, tables and topohub."""

from orchestrator.formats.topologies.completion import Defaults, Topology
from orchestrator.formats.topologies.loading import load_topology

__all__ = ["Defaults", "Topology", "load_topology"]

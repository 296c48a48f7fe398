"""Immutable pictures of the controller's state, for readers on other threads."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from orchestrator.control.messages.metrics import Metrics, Traffic
from orchestrator.model.chain import Chain
from orchestrator.model.cost import Cost, instances_of
from orchestrator.model.network import Link, Network, Node
from orchestrator.model.plan import Instance, Placement, Plan, Rejection

ChainStatus = Literal["installing", "active", "down"]


@dataclass(frozen=True, slots=True)
class ChainView:
    chain: Chain
    state: ChainStatus
    reason: str | None
    placement: Placement | None
    """None while the chain is down. While it bypasses functions, their steps are missing."""
    metered: bool = False
    bypassed: tuple[str, ...] = ()
    moving: bool = False
    traffic: tuple[Traffic, Traffic] | None = field(default=None, compare=False, repr=False)
    """Forward and in reverse, where it is counted and has been asked for."""


class Page(NamedTuple):
    chains: list[ChainView]
    total: int
    has_more: bool


@dataclass(frozen=True, slots=True)
class NodeView:
    node: Node
    datapath_id: int
    up: bool
    """The switch is connected, or still forwards without its control channel."""
    connected: bool
    in_step: bool
    compute_up: bool
    drained: bool
    cores_used: int
    meters: bool
    """Whether the switch can hold chains to their bandwidth."""
    rules: int
    unguarded: bool = False
    """The switch will not take the rules that keep a chain's packets from broader chains."""


@dataclass(frozen=True, slots=True)
class LinkView:
    """Pairs are by direction: from `link.ends[0]`, then from `link.ends[1]`. All in Mbit/s."""

    link: Link
    up: bool
    drained: bool
    damped: bool
    """The link flapped, and takes no chains until it has been steady for a while."""
    ports: tuple[int, int] | None
    reserved: tuple[float, float]
    measured: tuple[float, float]


@dataclass(frozen=True, slots=True)
class InstanceView:
    instance: Instance
    state: Literal["starting", "running", "failed", "stopping"]
    load: float
    ports: tuple[int, int] | None
    probed: bool
    """Health probes have come through it."""


class Event(NamedTuple):
    """One line of the event log. `time` is in seconds since 1970."""

    number: int
    time: float
    kind: str
    message: str
    chain: str | None = None


class TraceHop(NamedTuple):
    """One switch that a chain's packet enters, and the instance it is then sent through."""

    direction: Literal["forward", "reverse"]
    node: str
    in_port: int
    rules: tuple[str, ...]
    out_port: int | None
    instance: str | None


class Finding(NamedTuple):
    """A mismatch between the scenario and the connected network."""

    severity: Literal["error", "warning"]
    subject: str
    message: str


@dataclass(frozen=True)
class Snapshot:
    network: Network
    leading: bool
    leader: str | None
    """The API address of the controller that leads, if known."""
    not_ready: str | None
    """Why the controller is not in charge and in step with its switches. None when it is."""
    chains: Mapping[str, ChainView]
    nodes: Mapping[str, NodeView]
    links: Mapping[str, LinkView]
    instances: Mapping[str, InstanceView]
    cost: Cost
    method: str
    metrics: Metrics
    counts_traffic: bool = False
    writer_delay: float = 0.0
    """The longest that an input has lately waited for the writer, in seconds."""

    def with_traffic(self, view: ChainView) -> ChainView:
        """Add a chain's traffic to its view. Doing so for all would slow every snapshot."""
        if not self.counts_traffic:
            return view
        return replace(view, traffic=self.metrics.traffic_of(view.chain.id))

    def plan(self) -> Plan:
        """Return the live state as a plan. Chains that are down are its rejections."""
        views = self.chains.values()
        placements = tuple(view.placement for view in views if view.placement)
        used = instances_of(*placements)
        instances = tuple(view.instance for id, view in self.instances.items() if id in used)
        rejected = tuple(Rejection(v.chain, v.reason or "down") for v in views if not v.placement)
        return Plan("practical", self.method, self.cost, instances, placements, rejected)

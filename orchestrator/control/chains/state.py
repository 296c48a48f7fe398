"""The state of a chain, or of the neighbour route between two nodes that chains join.

Either has one *version* that serves, and others that are coming or going.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import ClassVar, Literal

from orchestrator.control.kernel.scheduler import FINISHED, Future
from orchestrator.control.messages.records import KeptStep, PathRecord, VersionRecord
from orchestrator.control.messages.views import ChainStatus, ChainView
from orchestrator.control.network.instance_state import InstanceState
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import RuleRef
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Resource
from orchestrator.model.plan import Placement
from orchestrator.steering.flow_specs import FlowSpec, traffic_of
from orchestrator.steering.label_rules import LabelRules, rules_at
from orchestrator.steering.labels import Label
from orchestrator.steering.neighbours import NEIGHBOUR_RATE
from orchestrator.steering.paths import RenderedPath
from orchestrator.steering.rules import OWNER
from orchestrator.steering.treatment import fulfils

PathKind = Literal["chain", "neighbours"]
PathKey = tuple[PathKind, str]
Cause = Literal["arrival", "update", "failure", "drain", "reoptimize", "room", "spare", "undo"]
"""Why a new version is made."""


CLEAN_UP_SECONDS = 3.0
"""How long an answer waits for an old version to be removed, or for a neighbour route."""


class Phase(Enum):
    PENDING = auto()
    """It has never been served, and no attempt has failed yet. Next: ACTIVE or DOWN."""
    ACTIVE = auto()
    """A version serves it. Next: BROKEN, or DOWN if that version no longer fulfils it."""
    BROKEN = auto()
    """Its version has failed, and a repair is under way. Next: ACTIVE or DOWN."""
    DOWN = auto()
    """No version serves it, and it waits in the retry queue. Next: ACTIVE."""


@dataclass(eq=False, slots=True)
class PathVersion:
    """One placement, with all that it holds: capacity, instances, labels and rules."""

    chain: Chain
    placement: Placement
    rank: int = 0
    """0 or 1. It keeps the entries of two versions apart while their matches differ."""
    routing_cost: float = 0.0
    reserved: bool = False
    instances: list[InstanceState] = field(default_factory=list)
    paths: tuple[RenderedPath, ...] = ()
    labels: tuple[LabelRules, ...] = ()
    """Its claims to the rules between two labelled segments."""
    transit: list[RuleRef] = field(default_factory=list)
    """Its other transit rules, and its meters and groups."""
    entries: list[RuleRef] = field(default_factory=list)
    """Its classifier rules, which put packets on it."""
    had_packets: bool = False
    """Its entries were claimed, and have been taken back."""
    stored: bool = False
    """Its entries may be in the switches at any moment, so a restart must know of it."""
    adopted_on: tuple[SwitchState, ...] = ()
    """If it came from the store: its switches. It is confirmed once each has been in step."""
    fault: str | None = None
    failed_at: float = 0.0
    closed: bool = False
    """Its ports may lead elsewhere, so its entries drop and its transit rules are gone."""
    shed: tuple[Future[None], ...] = ()
    """Done as the failed members of its spread steps have stopped, and left their cores."""
    carries_shared: bool = True
    """False for an old form that serves amid a reload, if the fragments and ICMP errors near it
    have changed owners. Taking them would suit neither the old scenario nor the new."""
    specs: list[FlowSpec] = field(default_factory=list)
    """The packets that it takes. The classifier fills in this and `overruled`."""
    overruled: dict[str, bool] = field(default_factory=dict)
    """The clashing chains whose guards drop packets of this one, and if all of one direction."""
    plain_view: ChainView | None = None
    """What users see while it serves and all is well. Keeping it makes snapshots quick."""

    @property
    def works(self) -> bool:
        return self.fault is None

    @property
    def transit_nodes(self) -> list[str]:
        """The nodes where it has claims other than entries."""
        nodes = {each.to: None for path in self.paths if self.labels for each in path.segments}
        return list(nodes | {switch.node: None for switch, _ in self.transit})

    def claims_on(self, switch: SwitchState, entries: bool = True) -> Iterator[RuleRef]:
        """Yield what it claims of one switch. That is slow, and only for after a refusal."""
        for path in self.labels:
            yield from ((switch, rule) for rule in rules_at(switch.node, path))
        yield from (ref for ref in self.transit + self.entries * entries if ref[0] is switch)

    def record(self) -> VersionRecord | None:
        if self.fault:
            return None
        return VersionRecord(self.chain, self.placement, self.paths, self.rank)


@dataclass(eq=False, slots=True)
class Kept:
    """The instances that a chain keeps, with their labels and its room on them."""

    chain: Chain
    steps: tuple[KeptStep, ...]
    last: Placement | None
    """The placement that last sent packets through them."""
    instances: list[InstanceState]
    labels: set[Label]
    unused_since: float | None = None
    """When the chain stopped using some of them."""


@dataclass(eq=False, slots=True)
class PathState:
    """What is asked of a chain or a neighbour route, and how far that is met.

    The `Reconciler` owns it, and everything else only reads it. The exceptions are the
    reconciler's own `Installer`, for `staged` and `previous`, its `Keeper`, for `kept`, and a
    `Transaction`, for `on_trial`. The `Installer` also owns each version, but for its cached view
    and the two fields that the `Classifier` derives from all chains together.
    """

    kind: ClassVar[PathKind]
    number: int
    """Unique, and the low bits of its rules' cookie."""
    chain: Chain
    """The desired state. The serving version may still carry an earlier form."""
    phase: Phase = Phase.PENDING
    reason: str | None = None
    """Why it is not as desired."""
    last_fault: str | None = None
    """The failure that took it down."""
    news: Future[None] = FINISHED
    """Finished when a move that waits for an instance should ask whether that is still wanted."""
    has_run: bool = False
    """A version has served it, as far as this controller knows."""
    deleted: bool = False
    """Its record is being deleted, or has been, so nothing may store or repair it."""
    serving: PathVersion | None = None
    rank: int = 0
    """That of the last version that served."""
    staged: PathVersion | None = None
    """The version that is being installed."""
    previous: list[PathVersion] = field(default_factory=list)
    """Versions that take no more packets, and are being removed."""
    kept: Kept | None = None
    on_trial: Callable[[str], None] | None = None
    """Set while an atomic batch that changes it may be rolled back, and told of any fault."""

    @property
    def key(self) -> PathKey:
        return self.kind, self.chain.id

    @property
    def is_route(self) -> bool:
        return self.kind == "neighbours"

    @property
    def cookie(self) -> int:
        return OWNER | self.number

    @property
    def working(self) -> PathVersion | None:
        return self.serving if self.phase is Phase.ACTIVE else None

    @property
    def entering(self) -> PathVersion | None:
        """The newest version whose entries are claimed."""
        return self.staged if self.staged and self.staged.entries else self.serving

    @property
    def is_fulfilled(self) -> bool:
        """The working version gives all the desired packets all the desired functions."""
        return self.working is not None and fulfils(self.working.chain, self.chain)

    def versions(self) -> Iterator[PathVersion]:
        return filter(None, (self.serving, self.staged, *self.previous))

    def rate(self, version: PathVersion) -> float:
        """Return the Mbit/s that a version's meters allow."""
        return version.chain.bandwidth

    def uses(self, version: PathVersion, resource: Resource) -> bool:
        if resource.kind == "link":
            return resource.name in version.placement.links
        if resource.kind == "node":
            return resource.name in version.placement.path
        if resource.kind == "compute":
            return any(each.instance.node == resource.name for each in version.instances)
        return any(each.instance.id == resource.name for each in version.instances)

    def record(self) -> PathRecord:
        is_due = self.staged and self.staged.stored and not self.on_trial
        newest = self.staged if is_due else self.serving
        others = [v.record() for v in self.versions() if v is not newest and v.stored]
        serving = newest.record() if newest else None
        reason = None if serving and newest is self.staged else self.reason
        return PathRecord(self.chain, self.number, serving, tuple(filter(None, others)), reason)


class NeighbourState(PathState):
    """A neighbour route, for ARP and discovery. It reserves nothing, and ignores drained ends."""

    __slots__ = ()
    kind = "neighbours"

    def rate(self, version: PathVersion) -> float:
        return NEIGHBOUR_RATE

    def uses(self, version: PathVersion, resource: Resource) -> bool:
        is_end = resource.kind == "node" and resource.name not in version.placement.path[1:-1]
        return not is_end and super().uses(version, resource)


@dataclass(eq=False, slots=True)
class ChainState(PathState):
    """A user's chain."""

    kind: ClassVar[PathKind] = "chain"
    promised: Chain | None = None
    """As last acknowledged. A change that fails before it is acknowledged goes back to this."""
    confirmed: Chain | None = None
    """The last form whose packets every ingress is known to have entries for."""

    @property
    def is_confirmed(self) -> bool:
        known = self.confirmed
        return known is self.chain or (
            known is not None and traffic_of(known) == traffic_of(self.chain)
        )

    def record(self) -> PathRecord:
        kept = self.kept.steps if self.kept else ()
        return PathRecord(*PathState.record(self)[:5], not self.is_confirmed, kept)

    def record_as(self, chain: Chain) -> PathRecord:
        """Return the record that it gets if its atomic batch is committed."""
        return replace(self, chain=chain, on_trial=None).record()

    def is_as_asked(self, chain: Chain) -> bool:
        return self.chain == chain and (self.serving is None or self.serving.chain == chain)

    @property
    def shown(self) -> PathVersion | None:
        """The version whose placement users are told of."""
        if self.working and self.working.reserved:  # An atomic batch may have borrowed its room.
            return None if _why_blocked(self.working) else self.working
        if self.staged is None or not self.staged.works:
            return None
        # Another start may take minutes to fail as the last did, and must not hide that cause.
        is_doubted = any(each.is_doubted for each in self.staged.instances)
        return None if is_doubted and self.phase is Phase.DOWN else self.staged

    def view(self) -> ChainView:
        version = self.serving if self.phase is Phase.ACTIVE else None
        if version is None or self.reason or self.staged or self.previous or version.overruled:
            return self._work_out_view()
        if not version.reserved or (version.entries and version.entries[0][0].dead):
            return self._work_out_view()
        view = version.plain_view or self._work_out_view()
        if view.state == "active":
            version.plain_view = view
        return view

    def _work_out_view(self) -> ChainView:
        version = self.shown
        if version is None:
            if self.working and not self.working.reserved:
                return ChainView(self.chain, "installing", "an atomic batch is changing it", None)
            if self.working:
                return ChainView(self.chain, "down", _why_blocked(self.working), None)
            if self.phase is Phase.DOWN:
                return ChainView(self.chain, "down", self.reason, None)
            why = self.serving.fault if self.serving else "waiting for the network"
            return ChainView(self.chain, "installing", why, None)
        status: ChainStatus = "active"
        reason = self.reason or why_overruled(version)
        if version is self.staged:
            status, reason = "installing", "waiting for its instances and switches"
        elif absent := next((s for s in version.adopted_on if not s.has_been_in_step), None):
            status, reason = "installing", f"waiting for switch {absent.node}"
        return ChainView(
            version.chain,
            status,
            reason,
            version.placement,
            metered=bool(version.paths) and all(path.meter for path in version.paths),
            bypassed=bypassed(version),
            moving=status == "active" and bool(self.staged or any(v.works for v in self.previous)),
        )


def bypassed(version: PathVersion | VersionRecord) -> tuple[str, ...]:
    """Return the functions of its chain that a version goes around."""
    kept = version.placement.chain.functions
    return tuple(name for name in version.chain.bypass if name not in kept)


def skips_what_it_must_cross(version: PathVersion | VersionRecord | None, chain: Chain) -> bool:
    """Tell whether a version goes around a function that a new form does not let it bypass."""
    skipped = bypassed(version) if version else ()
    return any(name in chain.functions and name not in chain.bypass for name in skipped)


def _why_blocked(version: PathVersion) -> str | None:
    """Say why a version carries nothing, although it keeps its place."""
    if any(version.overruled.values()):
        return why_overruled(version)
    # Were any other switch of its route dead, a link of that route would be down.
    if version.entries and (switch := version.entries[0][0]).dead:
        return f"switch {switch.node} is not connected, and no link shows that it still forwards"
    return None


def why_overruled(version: PathVersion) -> str | None:
    if not version.overruled:
        return None
    rival = max(version.overruled, key=version.overruled.__getitem__)
    return (
        f"match: it clashes with chain {rival} and lacks that one's functions, so the packets that "
        "both take are dropped; narrow a match, or give one chain a higher priority"
    )

"""Measured traffic: rates on ports, and totals by chain that only ever grow."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.state import ChainState
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.metrics import Metrics, Traffic
from orchestrator.control.messages.openflow import CountersRead, ReadCounters
from orchestrator.control.messages.views import ChainView
from orchestrator.control.network.ports import End
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import RULES_READ_PER_SECOND, Switches
from orchestrator.control.settings import Options
from orchestrator.steering.flow_specs import is_forward
from orchestrator.steering.paths import RenderedPath, Segment
from orchestrator.steering.pipeline import (
    CHAINS,
    CLASSIFY,
    DELIVER,
    EXITS,
    PORTS,
    RELAY_NEIGHBOURS,
    UNTAGGED,
)
from orchestrator.steering.rules import OWNER_MASK, VLAN_PRESENT, Rule, RuleKey

LAST_COUNTS_SECONDS = 30.0
"""How long after a rule has left a switch's table its last counts may still come."""


class _Reading(NamedTuple):
    """A rule's counters when they were last read."""

    packets: int = 0
    size: int = 0
    forward: bool | None = None
    """The direction that it counts for, if any."""
    missed_at: float = 0.0
    """When a reading first came without it."""


@dataclass(eq=False)
class Counters:
    """Owns the last readings of the switches' counters, and adds them to the metrics."""

    _options: Options
    _scheduler: Scheduler
    _discovered: Future[None]
    _outbox: Outbox
    _metrics: Metrics
    _switches: Switches
    _registry: Registry

    def __post_init__(self) -> None:
        self.rates: dict[End, float] = {}
        """Mbit/s sent."""
        self._ports: dict[str, tuple[float, dict[int, int]]] = {}
        self._rules: dict[str, dict[RuleKey, _Reading]] = {}
        self._gone: dict[str, dict[RuleKey, _Reading]] = {}
        """Rules that a reading no longer had, and whose last counts have yet to come."""
        self._sizes: dict[str, int] = {}
        self._restored_up_to = 0
        """Chains up to this number had counted packets before this controller began."""
        self._scheduler.spawn(self._keep_reading())

    def note_restored(self) -> None:
        """Leave out what the chains that work by now have carried so far."""
        working = (state.number for state in self._registry.by_key.values() if state.working)
        self._restored_up_to = max(working, default=0)

    def with_traffic(self, view: ChainView) -> ChainView:
        if not self._options.chain_traffic:
            return view
        return replace(view, traffic=self._metrics.traffic_of(view.chain.id))

    def hear(self, switch: SwitchState, event: CountersRead) -> None:
        now, node = self._scheduler.now(), switch.node
        if event.removed:
            if self._options.chain_traffic:
                self._add_last_counts(node, event)
            return
        then, before = self._ports.get(node, (now, {}))
        self._ports[node] = now, dict(event.sent_bytes)
        for port in before.keys() - event.sent_bytes.keys():
            self.rates.pop((node, port), None)
        for port in before.keys() & event.sent_bytes.keys() if now > then else ():
            sent = max(0, event.sent_bytes[port] - before[port])
            self.rates[node, port] = sent * 8 / 1e6 / (now - then)
        self._sizes[node] = len(event.rules)
        self._add_up(node, event)

    def _add_up(self, node: str, event: CountersRead) -> None:
        now, before, after = self._scheduler.now(), self._rules.get(node, {}), {}
        for rule, packets, size in event.rules:
            if not packets and rule.table == PORTS and rule.goto is None:
                continue
            if reading := self._count(node, rule, _Reading(packets, size), before):
                after[rule.key] = reading
        gone = {
            k: r
            for k, r in self._gone.get(node, {}).items()
            if now < r.missed_at + LAST_COUNTS_SECONDS
        }
        for key in before.keys() - after.keys():
            if key[0] == PORTS and before[key].forward is not None:
                gone[key] = before[key]._replace(missed_at=now)
        self._rules[node] = after
        self._gone[node] = {key: reading for key, reading in gone.items() if key not in after}

    def _add_last_counts(self, node: str, event: CountersRead) -> None:
        for rule, packets, size in event.rules:
            gone = self._gone.get(node, {})
            before = gone if rule.key in gone else self._rules.get(node, {})
            self._count(node, rule, _Reading(packets, size), before)
            before.pop(rule.key, None)

    def _count(
        self, node: str, rule: Rule, new: _Reading, before: dict[RuleKey, _Reading]
    ) -> _Reading | None:
        """Add what a chain's rule has counted since it was last read, and return its reading.

        A rule that replaces another keeps its counters. A new one counts from zero.
        """
        number = rule.cookie & ~OWNER_MASK
        state = self._registry.by_number.get(number)
        if not isinstance(state, ChainState) or rule.priority >= RELAY_NEIGHBOURS:
            return None
        enters, delivers = rule.table == CLASSIFY, rule.goto == DELIVER
        if not (enters or delivers):
            return new if new.packets else None  # A rule that delivers may replace it.
        old = before.get(rule.key, _Reading())
        forward = (
            _entry_direction(state, node, rule) if enters else _exit_direction(state, node, rule)
        )
        if forward is None and not enters:
            forward = old.forward  # Its version is gone.
        if forward is None:
            return new
        if node not in self._rules and number <= self._restored_up_to:
            old = new
        elif new.packets < old.packets:
            old = _Reading()
        key = state.chain.id, "forward" if forward else "reverse"
        total = self._metrics.traffic.setdefault(key, Traffic())
        if (packets := new.packets - old.packets) and not rule.drops:
            self._metrics.traffic[key] = Traffic(
                total.packets + enters * packets,
                total.bytes + enters * max(0, new.size - old.size),
                total.delivered + delivers * packets,
            )
        if not new.packets and state.chain.source != state.chain.destination:
            return None  # Its next reading, or its last counts, will tell all that this does.
        return _Reading(new.packets, new.size, forward)

    async def _keep_reading(self) -> None:
        options, by_node = self._options, self._switches.by_node.values()
        # PORTS comes last, so that a rule's last counts never overtake a reading that has it.
        tables = (CLASSIFY, PORTS) if options.chain_traffic else ()
        await self._discovered
        while by_node:
            for switch in by_node:
                size = self._sizes.get(switch.node, 0)
                pause = max(options.counters_every / len(by_node), size / RULES_READ_PER_SECOND)
                await self._scheduler.sleep(pause)
                if switch.in_step:
                    self._outbox.send(ReadCounters(switch.datapath_id, tables))


def _entry_direction(state: ChainState, node: str, rule: Rule) -> bool | None:
    """Tell whether a classifier entry takes packets forward. None: it takes none."""
    forward = is_forward(rule.priority)
    if forward is None and not rule.drops:
        return node == state.chain.source  # Fragments, or ICMP errors.
    return forward


def _exit_direction(state: ChainState, node: str, rule: Rule) -> bool | None:
    """Tell whether a transit rule delivers forward packets. None: nothing tells any longer."""
    chain = state.chain
    if chain.source != chain.destination:
        return {chain.destination: True, chain.source: False}.get(node)
    if not chain.symmetric:
        return True
    directions = {
        index == 0
        for version in state.versions()
        for index, path in enumerate(version.paths)
        if any(_ends(part, node, rule) for part in _last_parts(path))
    }
    if len(directions) == 2:  # A routed instance with one port, whose exits classify again.
        return is_forward(rule.priority - EXITS + CHAINS) is not False
    return directions.pop() if directions else None


def _last_parts(path: RenderedPath) -> Iterable[Segment]:
    """Return the ways by which a path's packets last come into a switch."""
    return next((s.parts for s in reversed(path.segments) if s.passage != "tap"), ())


def _ends(part: Segment, node: str, rule: Rule) -> bool:
    match = dict(rule.match)
    tag = VLAN_PRESENT | part.label if part.is_tagged else UNTAGGED
    if (part.to, part.in_port, tag) != (node, match.get("in_port"), match.get("vlan_vid")):
        return False
    return (
        part.passage != "mark"
        or match.get("eth_src") == part.mark
        or match.get("eth_dst") == part.backwards().mark
    )

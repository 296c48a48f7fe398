"""The switches' classifier tables, as they follow from the chains.

Every acknowledged chain has entries at its ingress. They are those of the version that serves it,
or else those of its *guard*, which drop. So no path of a procedure can leave a chain's packets
to a broader chain.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial

from orchestrator.control.chains.announcements import Announcements
from orchestrator.control.chains.state import ChainState, PathState, PathVersion
from orchestrator.control.messages.commands import Refusal
from orchestrator.control.network.availability import Availability
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import RuleRef, Switches, claim, nodes_of, release
from orchestrator.model.chain import Chain
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.cautions import chain_cautions
from orchestrator.steering.clashes import MatchIndex, Overlap, flaw
from orchestrator.steering.desired_table import Item
from orchestrator.steering.fields import FRAGMENT, ip
from orchestrator.steering.fields import overlap as fields_overlap
from orchestrator.steering.flow_specs import (
    MAX_ENTRIES,
    ClassifierEntry,
    Detail,
    FlowSpec,
    Level,
    coarsened,
    count_entries,
    entries,
    flow_specs,
    ingress,
    own_level,
    traffic_of,
)
from orchestrator.steering.interests import Holder
from orchestrator.steering.neighbours import neighbour_entries
from orchestrator.steering.paths import RenderedPath, drop_rule, entry_rules
from orchestrator.steering.rules import fields
from orchestrator.steering.shared import SharedEntries, Slot
from orchestrator.steering.treatment import Treatment, includes


@dataclass(eq=False, slots=True)
class Guard:
    """Drops the packets of a chain that no version carries, to keep them from broader chains."""

    chain: Chain
    specs: list[FlowSpec]
    flaw: str | None
    """Why no switch could take the chain's match."""
    clash: str | None = None
    """Why an earlier chain keeps it from being placed."""
    detail: Detail = Detail.EXACT
    entries: list[RuleRef] = field(default_factory=list)
    overrules: list[PathVersion] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)
    """The error of each switch that has refused its rules."""

    @property
    def objection(self) -> str | None:
        return self.flaw or self.clash


@dataclass(eq=False)
class Classifier:
    """Owns the guards, the index of matches, and the entries that several chains share."""

    _addresses: Addresses
    _availability: Availability
    _switches: Switches

    def __post_init__(self) -> None:
        self.guards: dict[PathState, Guard] = {}
        self._matches: MatchIndex[PathVersion | Guard] = MatchIndex()
        self._shared = SharedEntries(self._addresses)
        self._holders: dict[ChainState, list[Holder]] = {}
        self.announcements = Announcements(self._addresses, self._switches)
        self._slots: dict[Slot, list[RuleRef]] = {}
        self._neighbour_entries = cache(partial(neighbour_entries, addresses=self._addresses))
        self._is_deferring = False
        self._clashing: dict[Guard, ChainState] = {}
        self.refused: dict[Guard, None] = {}
        """The guards whose rules a switch has refused."""

    def guarded_nodes(self, state: PathState) -> list[str]:
        guard = self.guards.get(state)
        return nodes_of(guard.entries) if guard else []

    # Who may have which packets

    def objection(
        self,
        chain: Chain,
        state: ChainState | None = None,
        is_leaving: Callable[[str, object], bool] | None = None,
    ) -> Refusal | None:
        """Return why a chain cannot have the packets that it asks for.

        A chain that is down for a clash stands in the way of all but the chains it clashes with.
        `is_leaving` tells, of a chain's id and its version or guard, whether that is about to go.
        """
        specs = flow_specs(chain, self._addresses)
        if problem := flaw(chain, specs):
            return Refusal("invalid", problem, field="match")
        known = None
        for rival, overlap in self._matches.clashes(chain, specs):
            if is_leaving and is_leaving(rival.chain.id, rival):
                continue
            if rival in self._clashing and state and state.promised:
                known = self.rivals(state.promised) if known is None else known
                if rival.chain.id in known:
                    continue
            return Refusal("conflict", overlap.explain(), "match")
        return None

    def rivals(self, chain: Chain) -> dict[str, Overlap]:
        """Return the chains that one clashes with, by id."""
        clashes = self._matches.clashes(chain, flow_specs(chain, self._addresses))
        found: dict[str, Overlap] = {}
        for _, overlap in clashes:
            found.setdefault(overlap.other.id, overlap)
        return found

    def weaker_beneath(self, chain: Chain, node: str) -> list[str]:
        """Return the chains that would carry its packets from a node without its functions."""
        specs = [
            spec for spec in flow_specs(chain, self._addresses) if ingress(chain, spec) == node
        ]
        found = {
            other.id: None
            for rival, (_, mine, other, theirs) in self._matches.overlaps(chain, specs, True)
            if isinstance(rival, PathVersion)
            and other.priority <= chain.priority
            and not _has_functions(rival, theirs, chain, mine)
        }
        return list(found)

    def shared_carriers(
        self, changed: list[ChainState], node: str
    ) -> Iterator[tuple[ChainState, FlowSpec, int]]:
        """Yield the cookies of the rules that carried a node's fragments and ICMP errors before
        some chains changed, each with a changed chain and the flow spec that now has a claim."""
        holders = [holder for state in changed for holder in self._holders.get(state, ())]
        rules = [rule for rule in self._shared.rules_without(holders, node) if not rule.drops]
        for state in changed if rules else ():
            for spec in flow_specs(state.chain, self._addresses):
                addresses = fields(**ip(src=spec.source, dst=spec.destination))
                for rule in rules if ingress(state.chain, spec) == node else ():
                    shown = dict(rule.match)["ip_proto"]
                    fits = shown == FRAGMENT or spec.protocol in (None, shown)
                    if fits and fields_overlap(addresses, rule.match):
                        yield state, spec, rule.cookie

    def warnings(self, chain: Chain, state: ChainState | None = None) -> tuple[str, ...]:
        """Return what the chain's match drops, or would drop, beside the other chains."""
        for holder in self._holders.get(state, ()) if state else ():
            if holder.chain is chain and holder.paths:
                return tuple(chain_cautions(holder, self._shared))
        specs = flow_specs(chain, self._addresses)
        holder = Holder(-1, chain, specs, (RenderedPath(chain.source, ()),) * 2)
        with self._shared.supposing(holder):
            return tuple(chain_cautions(holder, self._shared))

    def register(self, version: PathVersion) -> None:
        """Keep other chains from a version's packets, from before it takes them."""
        version.specs = flow_specs(version.chain, self._addresses)
        self._matches.add(version, version.chain, version.specs)
        self._review_clashes(version)

    def unregister(self, holder: PathVersion | Guard) -> None:
        self._matches.discard(holder)
        self._review_clashes(holder)

    # A version's own entries

    def entries(self, state: PathState, version: PathVersion) -> Iterator[RuleRef]:
        for path, places in zip(version.paths, self._places(state, version), strict=True):
            switch = self._switches.by_node[path.start]
            if version.closed:
                yield from ((switch, drop_rule(place, state.cookie)) for place in places)
            else:
                yield from ((switch, rule) for rule in entry_rules(path, places, state.cookie))

    def _places(self, state: PathState, version: PathVersion) -> list[list[ClassifierEntry]]:
        chain = version.chain
        if not isinstance(state, ChainState):
            ends = dict.fromkeys([chain.destination, chain.source])
            return [self._neighbour_entries(end, len(ends) == 1) for end in ends]
        places: list[list[ClassifierEntry]] = [[] for _ in version.paths]
        for spec in version.specs:
            places[spec.reply] += entries(spec, chain.priority, own_level(spec, version.rank))
        return places

    # What follows from a chain's state

    def update(self, state: PathState) -> list[RuleRef]:
        """Bring a chain's guard and the shared entries in line with its state.

        Call it before the entries of an old version are released. It returns the shared entries
        that are new.
        """
        if not isinstance(state, ChainState):
            self._update_routes(state)
        else:
            self._update_guard(state)
            before, after = self._holders.pop(state, []), list(self._holders_of(state))
            if after:
                self._holders[state] = after
            if before != after:
                for holder in before:
                    self._shared.remove(holder)
                for holder in after:
                    self._shared.add(holder)
        return [] if self._is_deferring else [c for claims in self._share_out() for c in claims]

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """See to the shared entries only once, after a block that changes many chains."""
        self._is_deferring = True
        yield
        self._is_deferring = False
        deque(self._share_out(), 0)

    def restoring(self, work: Iterator[None]) -> Iterator[None]:
        """Do the work of a restart, and only then see to what all the chains share."""
        with self.deferring(), self.announcements.postponed():
            yield from work
            yield from (None for _ in self._share_out())
        yield from (None for _ in self.announcements.catch_up())

    def _share_out(self) -> Iterator[list[RuleRef]]:
        for slot, rules in self._shared.take_changes():
            yield self._fill(slot, slot[1].node, rules)

    def coarsen(self, state: ChainState, switch: SwitchState, why: str) -> None:
        """A switch refuses a guard's rules, so try fewer that drop more."""
        guard = self.guards[state]
        guard.refusals[switch.node], self.refused[guard] = why, None
        guard.detail = Detail(min(max(guard.detail + 1, Detail.ANY_PORT), max(Detail)))
        self._update_guard(state)

    def _holders_of(self, state: ChainState) -> Iterator[Holder]:
        """While a chain's match changes, the entries of both versions are in the switches."""
        newest, old = state.entering, state.serving
        leaving = (
            old if old and newest and traffic_of(old.chain) != traffic_of(newest.chain) else None
        )
        for i, version in enumerate((newest, leaving)):
            if version:
                paths, served = () if version.closed else version.paths, version.placement.chain
                if not version.carries_shared:
                    same_traffic = traffic_of(served) == traffic_of(state.chain)
                    paths, served = (), state.chain if same_traffic else served
                yield Holder(3 * state.number + i, served, version.specs, paths, state.cookie)
        if guard := self.guards.get(state):
            yield Holder(3 * state.number + 2, guard.chain, guard.specs)

    def _update_routes(self, state: PathState) -> None:
        version, ends = state.entering, (state.chain.source, state.chain.destination)
        paths = (
            {path.start: path for path in version.paths} if version and not version.closed else {}
        )
        for node, far in dict.fromkeys([ends, ends[::-1]]):
            if self.announcements.set_route(node, far, paths.get(node)):
                self._shared.set_route(node, far, paths.get(node))

    def _fill(self, slot: Slot, node: str, items: Iterable[Item]) -> list[RuleRef]:
        before = self._slots.pop(slot, [])
        if after := claim((self._switches.by_node[node], item) for item in items):
            self._slots[slot] = after
        new = [each for each in after if each not in before]
        release(before)
        return new

    # Guards

    def _update_guard(self, state: ChainState) -> None:
        old, chain = self.guards.get(state), state.promised
        if chain and state.serving and traffic_of(state.serving.chain) == traffic_of(chain):
            chain = None
        if chain is None or old is None or old.chain != chain:
            self.guards.pop(state, None)
            if chain:
                self.guards[state] = self._new_guard(chain)
        if guard := self.guards.get(state):
            self._set_rules(state, guard)
        if old and old is not guard:
            release(old.entries)
            self._stop_overruling(old)
            self._clashing.pop(old, None)
            self.refused.pop(old, None)
            self.unregister(old)
            self._availability.note_capacity()

    def _new_guard(self, chain: Chain) -> Guard:
        specs = flow_specs(chain, self._addresses)
        guard = Guard(chain, specs, flaw(chain, specs))
        guard.detail = next(
            detail
            for detail in Detail
            if count_entries({*coarsened(specs, detail).values()}) <= MAX_ENTRIES
        )
        self._matches.add(guard, chain, specs)
        return guard

    def _set_rules(self, state: ChainState, guard: Guard) -> None:
        chain = guard.chain
        overlaps = [
            o for o in self._matches.overlaps(chain, guard.specs) if o[0] not in self._clashing
        ]
        guard.clash = next((overlap.explain() for _, overlap in overlaps if overlap.is_clash), None)
        self._stop_overruling(guard)
        self._clashing.pop(guard, None)
        if guard.clash:
            self._clashing[guard] = state
            levels = self._levels_in_a_clash(guard, overlaps)
        elif state.serving or guard.detail > Detail.EXACT:
            # Leave the chain's old form, and chains of equal priority, what is theirs.
            levels = {
                spec: Level.UNDER_ALL if spec.reply else Level.OVER_REPLIES for spec in guard.specs
            }
        else:  # The keys of a version, which a switch can overwrite even if its table is full.
            levels = {spec: own_level(spec, state.rank) for spec in guard.specs}
        coarse, ends = coarsened(guard.specs, guard.detail), (chain.source, chain.destination)
        rules = [
            (self._switches.by_node[ends[spec.reply]], drop_rule(entry, state.cookie))
            for spec, level in dict.fromkeys(
                (coarse[spec], level) for spec, level in levels.items()
            )
            for entry in entries(spec, chain.priority, level)
        ]
        if rules != guard.entries:
            before, guard.entries = guard.entries, claim(rules)
            release(before)

    def _levels_in_a_clash(
        self, guard: Guard, overlaps: list[tuple[PathVersion | Guard, Overlap]]
    ) -> dict[FlowSpec, int]:
        """The earlier chain keeps the packets that both ask for, if it has this one's functions.

        Replies to a NAT's address stay with it in any case, since this chain sends no requests.
        """
        levels: dict[FlowSpec, int] = {
            spec: Level.UNDER_ALL for spec in guard.specs if not spec.translated
        }
        rivals = [
            (rival, mine, theirs)
            for rival, (_, mine, _, theirs) in overlaps
            if isinstance(rival, PathVersion)
            and mine in levels
            and (theirs.reply or not mine.reply)
        ]
        for rival, mine, theirs in rivals:
            if not _has_functions(rival, theirs, guard.chain, mine):
                above = Level.OVER_REPLIES if theirs.reply else Level.OVER_ALL
                levels[mine] = max(levels[mine], above)
        lost: dict[PathVersion, set[FlowSpec]] = {}
        for rival, mine, theirs in rivals:
            if levels[mine] > own_level(theirs, rival.rank):
                lost.setdefault(rival, set()).update([theirs] if mine.contains(theirs) else [])
        for rival, specs in lost.items():
            directions = (
                {spec for spec in rival.specs if spec.reply == reply} for reply in (False, True)
            )
            rival.overruled[guard.chain.id] = any(each and each <= specs for each in directions)
        guard.overrules = list(lost)
        return levels

    def _stop_overruling(self, guard: Guard) -> None:
        while guard.overrules:
            guard.overrules.pop().overruled.pop(guard.chain.id, None)

    def _review_clashes(self, changed: PathVersion | Guard) -> None:
        if self._clashing:
            rivals = (rival for rival, _ in self._matches.overlaps(changed.chain, changed.specs))
            waiting = {self._clashing[r]: r for r in rivals if r in self._clashing}
            for state in sorted(waiting, key=lambda state: state.number):
                self._update_guard(state)


def _has_functions(version: PathVersion, spec: FlowSpec, chain: Chain, due: FlowSpec) -> bool:
    """Tell whether one direction of a version has the functions of one direction of a chain."""
    given = Treatment.of(version.placement.chain, spec.reply)
    return includes(given, Treatment.of(chain, due.reply))

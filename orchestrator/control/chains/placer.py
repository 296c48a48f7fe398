"""Finding a placement on the live ledger, and having the verifier judge it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, islice
from typing import NamedTuple

from orchestrator.control.chains.keeper import Keeper, Members, job_of
from orchestrator.control.chains.method import Method
from orchestrator.control.chains.route_trees import ShortestRoutes
from orchestrator.control.chains.searches import Searches
from orchestrator.control.chains.state import Cause, NeighbourState, PathState
from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.network.availability import Availability, Exclusion
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.switches import Switches
from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger, Resource, barring, members_for
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, Rejection, copies, steps_by_position
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.keeping import allocate_keeping
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.online import greedy
from orchestrator.placement.search import why_never
from orchestrator.placement.search.diagnosis import plain_cause
from orchestrator.steering.treatment import fulfils

MAX_BYPASS_TRIES = MAX_KEEPING_TRIES = 16
MAX_NAMED = 4


class Hint(NamedTuple):
    """A solver's suggestion, and what gives its new instances their ids."""

    placement: Placement
    ids: InstanceIds


class Attempt(NamedTuple):
    """What is known or allowed at one attempt to place a chain."""

    hint: Hint | None = None
    force: bool = False
    """The operator wants it off what is drained, even if that costs it its instances."""
    prefers_running: bool = False
    """A new instance could not be started or stored."""
    to_bypass: frozenset[str] = frozenset()
    """Functions that keep failing to start."""
    is_retry: bool = False
    """Nothing new has happened to the chain, and nobody waits for it."""


FIRST_ATTEMPT = Attempt()


@dataclass(eq=False)
class Placer:
    """Decides where chains and neighbour routes go. It changes nothing.

    What searches for a chain must be called within a decision of `Searches`.
    """

    _network: Network
    _ledger: Ledger
    _method: Method
    _scheduler: Scheduler
    _metrics: Metrics
    _availability: Availability
    _switches: Switches
    _instances: Instances
    _keeper: Keeper
    _searches: Searches

    def __post_init__(self) -> None:
        self._routes, self._routes_for = ShortestRoutes(self._ledger), -1
        self._empty = Ledger(self._network)

    def choose(
        self, state: PathState, cause: Cause, attempt: Attempt
    ) -> tuple[Chain, Placement | Rejection]:
        """Return the best way to carry a chain and the form that it serves, or why none exists."""
        rejected = []
        for chain, found in self._candidates(state, cause, attempt):
            if isinstance(found, Placement):
                return chain, found
            rejected.append((chain, found))
        return rejected[0]

    def _candidates(
        self, state: PathState, cause: Cause, attempt: Attempt
    ) -> Iterator[tuple[Chain, Placement | Rejection]]:
        """Yield the ways to carry a chain, best first, each with the form that it serves."""
        chain, old, hint = state.chain, state.serving, attempt.hint
        if isinstance(state, NeighbourState):
            yield chain, self.route(chain)
            return
        if cause == "drain" and not attempt.force and (why := self._why_it_stays(state)):
            yield chain, Rejection(chain, why)
            return
        carried = old.chain if old and fulfils(old.chain, chain) else chain
        if attempt.to_bypass and attempt.to_bypass <= set(carried.bypass):
            yield carried, self.place(carried.without(attempt.to_bypass), state, attempt)
        if hint and chain == hint.placement.chain and not attempt.prefers_running:
            placement = hint.ids.rename(hint.placement)
            if self.allows(state, placement):
                hint.ids.keep()
                yield chain, placement
        yield chain, (self.update if cause == "update" else self.place)(chain, state, attempt)
        if state.is_fulfilled or self._was_turned_away(state):
            return
        if chain != carried:
            yield carried, self.place(carried, state, attempt)
        for skipped in _bypass_choices(carried):
            yield carried, self.place(carried.without(skipped), state, attempt)

    def _was_turned_away(self, state: PathState) -> bool:
        """Tell whether a user's allocator rejected a chain that fits. That calls for no bypass."""
        return not state.has_run and self._method.is_custom and self.fits(state.chain)

    def fits(self, chain: Chain) -> bool:
        """Tell whether there is room for a new chain, whatever the method would make of it."""
        return isinstance(self._by_greedy(chain), Placement)

    def _by_greedy(self, chain: Chain) -> Placement | Rejection:
        with self.limits_of(chain, self._ledger):
            return self._searches.run(greedy.allocate, chain, self._ledger, "fits")

    def _why_never(self, chain: Chain) -> Rejection | None:
        return why_never(chain, self._empty, partial(self._searches.run, purpose="never"))

    def limits_of(self, chain: Chain, ledger: Ledger) -> AbstractContextManager[None]:
        """Bar, during a block, what the switches cannot do for one chain."""
        return barring(ledger, self._sites_without_groups(chain))

    def lacks_room(self, chain: Chain) -> bool:
        """Tell whether it may be other chains that keep a new one out."""
        found = self._by_greedy(chain)
        if isinstance(found, Placement) or found.constraint in ("connectivity", "work_limit"):
            return False
        return self._why_never(chain) is None

    def place(
        self, chain: Chain, state: PathState | None = None, attempt: Attempt = FIRST_ATTEMPT
    ) -> Placement | Rejection:
        """Decide where a chain goes, next to the versions that it has. Change nothing."""
        for node in chain.source, chain.destination:
            if causes := self._availability.causes(Resource("node", node)):
                reason = f"connectivity: switch {node} is {' and '.join(causes)}"
                return Rejection(chain, reason, "connectivity")
        began, groupless = self._scheduler.now(), self._sites_without_groups(chain)
        with self._ledger.without(chain.id), barring(self._ledger, groupless):
            found = self._search(chain, state, attempt)
        seconds = self._scheduler.now() - began + self._searches.seconds_waited
        self._metrics.seconds["place"].add(seconds)
        if isinstance(found, Placement):
            return found
        if found.constraint != "work_limit" and (never := self._why_never(chain)):
            return never
        errors = self._instances.start_errors
        notes = [errors[name] for name in dict.fromkeys(chain.functions) if name in errors]
        if nodes := _named({site.name for site in groupless}):
            notes.append(f"`scale_out` needs select groups, and the switch of {nodes} has none")
        if full := _named(
            {f"{kind} {name}" for kind, name, _ in self._availability.out_of_labels()}
        ):
            notes.append(f"no label is left on {full}, since a port carries about 4,000 chains")
        return replace(found, reason="; ".join([found.reason, *notes]))

    def update(
        self, chain: Chain, state: PathState, attempt: Attempt = FIRST_ATTEMPT
    ) -> Placement | Rejection:
        """Leave a changed chain where it is, if it fits there. Otherwise place it."""
        kept = state.working and stay(chain, state.working.placement, self._ledger)
        if isinstance(kept, Rejection) or (kept and not self._keeper.obstacles(state, kept)):
            return kept
        found = self.place(chain, state, attempt)
        members = state.working and self._keeper.members(state, chain)
        is_held = members and not plain_cause(chain, self._ledger)
        if isinstance(found, Rejection) and is_held and found.constraint != "connectivity":
            advice = "it keeps its stateful or pinned instances; to give them up, remove the chain"
            return replace(found, reason=f"{found.reason}; {advice}")
        return found

    def allows(self, state: PathState, placement: Placement) -> bool:
        """Tell whether a chain can move to a placement that was found some other way."""
        fits = not (self._availability.loan or placement_faults(placement, self._ledger))
        return fits and self.is_seamless(state, placement)

    def is_seamless(self, state: PathState, placement: Placement) -> bool:
        """Tell whether a move would lose no packet and no connection."""
        members, steps = self._keeper.members(state, placement.chain), steps_by_position(placement)
        return (
            all(steps[position].instances == ids for position, ids in members.items())
            and not self._keeper.obstacles(state, placement)
            and not any(
                step.instances[1:]
                and not self._switches.by_node[placement.path[step.hop]].max_groups
                for step in steps
            )
        )

    def _search(
        self, chain: Chain, state: PathState | None, attempt: Attempt
    ) -> Placement | Rejection:
        """Keep as many instances as can be kept. A rejection says why not all can."""
        rejections = []
        firm = self._keeper.members(state, chain) if state and not attempt.force else {}
        for members in self._choices(chain, state, attempt.force) if state else [{}]:
            with self._admitting(members, outlasting_drains=firm):
                for opening in (False, True) if attempt.prefers_running else (True,):
                    found = self._find(chain, state, members, opening)
                    if isinstance(found, Placement):
                        if faults := placement_faults(found, self._ledger):
                            raise FailedError(f"the verifier refused the placement: {faults[0]}")
                        return found
                rejections.append(found)
        return rejections[0]

    def _choices(self, chain: Chain, state: PathState, force: bool) -> Iterator[Members]:
        """Yield what to keep: all, and then less of what may be given up."""
        firm, may_give_up = (
            self._keeper.members(state, chain),
            self._keeper.may_give_up(state, chain),
        )
        members = self._keeper.spread_members(state, chain) | firm
        yield members
        by_node: dict[str, list[int]] = {}
        for position, ids in members.items():
            id = next(filter(None, ids))
            if force or position not in firm or may_give_up(id):
                by_node.setdefault(self._ledger.instances[id].node, []).append(position)
        loose = [position for positions in by_node.values() for position in positions]
        some = [*([position] for position in loose), *by_node.values()][:MAX_KEEPING_TRIES]
        for dropped in dict.fromkeys(map(frozenset, [*some, loose] if loose else [])):
            yield {position: ids for position, ids in members.items() if position not in dropped}

    def _find(
        self, chain: Chain, state: PathState | None, members: Members, opening: bool
    ) -> Placement | Rejection:
        """Avoid a pause, by keeping the order that the functions have or by other instances."""
        found = self._cheapest(chain, state, members, opening)
        if state is None or isinstance(found, Rejection):
            return found
        obstacles = self._keeper.obstacles(state, found)
        for old, _ in obstacles[:1]:
            ordered = self._in_order_of(old, chain, state, members, opening)
            if ordered and not self._keeper.obstacles(state, ordered):
                return ordered
        if avoidable := {id for _, ids in obstacles for id in ids}.difference(*members.values()):
            with barring(self._ledger, {Resource("instance", id) for id in avoidable}):
                afresh = self._cheapest(chain, state, members, opening, is_afresh=True)
            return afresh if isinstance(afresh, Placement) else found
        return found

    def _cheapest(
        self,
        chain: Chain,
        state: PathState | None,
        members: Members,
        opening: bool,
        is_afresh: bool = False,
    ) -> Placement | Rejection:
        if members or not opening:
            keeping = partial(allocate_keeping, kept=members, opening=opening)
            purpose = *members.items(), opening, is_afresh
            return self._searches.run(keeping, chain, self._ledger, purpose)
        if state and state.has_run:
            return self._method.place_again(chain, is_afresh)
        return self._method.admit(chain, is_afresh)

    def _in_order_of(
        self, old: Placement, chain: Chain, state: PathState, members: Members, opening: bool
    ) -> Placement | None:
        """Place a chain of free order with its functions as an old placement of it has them."""
        if chain.order is None or (old.chain.functions, old.chain.order) != (
            chain.functions,
            chain.order,
        ):
            return None
        names = chain.functions
        positions = [[i for i, f in enumerate(names) if f == name][n] for name, n in copies(old)]
        ordered = replace(chain, functions=tuple(names[i] for i in positions), order=None)
        moved = {at: members[i] for at, i in enumerate(positions) if i in members}
        found = self._cheapest(ordered, state, moved, opening)
        return replace(found, chain=chain) if isinstance(found, Placement) else None

    @contextmanager
    def _admitting(self, members: Members, outlasting_drains: Members) -> Iterator[None]:
        """Lift the bars that are meant for newcomers, and not for a chain that is there already."""
        if not members:
            yield
            return
        lifted, others = set[Resource](), set[Resource]()
        instances = [self._ledger.instances[id] for ids in members.values() for id in ids if id]
        firm = {id for ids in outlasting_drains.values() for id in ids}
        sites = {Resource("site", i.node, i.function) for i in instances if i.id in firm}
        for id, node, function, _ in instances:
            for resource, cause in (
                (Resource("site", node, function), Exclusion.NOT_STARTING),
                (Resource("instance", id), Exclusion.NO_LABELS),
                (Resource("node", node), Exclusion.DRAINED if id in firm else None),
            ):
                if self._availability.causes(resource) == [cause]:
                    lifted.add(resource)
            if Resource("node", node) in lifted:
                others |= {Resource("site", node, name) for name in self._network.functions} - sites
        for resource in lifted:
            self._ledger.bar(resource, barred=False)
        try:
            with barring(self._ledger, others):
                yield
        finally:
            for resource in lifted:
                self._ledger.bar(resource)

    def _why_it_stays(self, state: PathState) -> str | None:
        if state.chain.pinned:
            return "it is pinned"
        for each in state.kept.instances if state.kept and state.working else ():
            is_drained = Resource("node", each.instance.node) in self._availability.drained
            if is_drained and state.working and each in state.working.instances:
                return f"it keeps its connections on the stateful instance {each.instance.id}"
        return None

    def _sites_without_groups(self, chain: Chain) -> set[Resource]:
        functions = self._network.functions
        return {
            Resource("site", switch.node, name)
            for name in chain.functions
            if functions[name].scale_out and members_for(chain, functions[name]) > 1
            for switch in self._switches.by_node.values()
            if switch.connected
            and not switch.max_groups
            and functions[name].limit(switch.node) != 0
        }

    def route(self, route: Chain) -> Placement | Rejection:
        """Place a neighbour route by the fewest hops. Its ends may be drained."""
        if self._routes_for != self._availability.topology_changes:
            self._routes_for = self._availability.topology_changes
            self._routes.forget()
        found = self._routes.between(route.source, route.destination)
        ends = (self._switches.by_node[node] for node in (route.source, route.destination))
        if found is None or not all(switch.in_step for switch in ends):
            return Rejection(route, "connectivity: no route", "connectivity")
        return Placement(route, *found, ())


def stay(chain: Chain, now: Placement, ledger: Ledger) -> Placement | Rejection | None:
    """Return a changed chain's placement if it fits where it is, or None if it may move."""
    kept = replace(now, chain=chain)
    faults = placement_faults(kept, ledger, new=False)
    if faults and chain.pinned and now.chain.pinned and job_of(chain) == job_of(now.chain):
        return Rejection(chain, f"capacity: it is pinned, and {faults[0]}")
    return None if faults else kept


def _named(names: set[str]) -> str:
    return ", ".join(sorted(names)[:MAX_NAMED]) + " and others" * (len(names) > MAX_NAMED)


def _bypass_choices(chain: Chain) -> list[frozenset[str]]:
    """Return some sets of functions to go around: the smallest first, and at last all of them."""
    sizes = range(1, len(chain.bypass) + 1)
    subsets = (subset for size in sizes for subset in combinations(chain.bypass, size))
    choices = map(frozenset, [*islice(subsets, MAX_BYPASS_TRIES), chain.bypass])
    return [choice for choice in dict.fromkeys(choices) if choice]

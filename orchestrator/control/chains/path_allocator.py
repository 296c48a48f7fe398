"""From a placement to its paths: the ports that it crosses, its labels, groups and meters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle

from orchestrator.control.chains.route_trees import Hop, RouteTrees
from orchestrator.control.messages.records import KeptStep
from orchestrator.control.network.availability import Availability, Exclusion
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links
from orchestrator.control.network.meters import MeterIds
from orchestrator.control.network.ports import End
from orchestrator.control.network.switches import Switches
from orchestrator.control.settings import Options
from orchestrator.model.chain import MAX_FUNCTIONS
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Resource
from orchestrator.model.plan import Placement, copies
from orchestrator.steering.frames import stamp
from orchestrator.steering.labels import Label, LabelPool
from orchestrator.steering.paths import (
    Passage,
    RenderedPath,
    Segment,
    meter_for,
    plain_segment,
    spread_over,
)
from orchestrator.steering.pipeline import UNTAGGED
from orchestrator.steering.rules import GROUP_IDS

SPARE_LABELS = 4
"""A port counts as full with this many left, since one route may cross it several times."""


Way = tuple[Segment, bool, tuple[int, ...]]
"""A forward segment, whether it needs a label, and the labels that a kept instance knows."""


@dataclass(eq=False)
class PathAllocator:
    """Owns the pool of labels of each port, and the group ids."""

    _options: Options
    _availability: Availability
    _switches: Switches
    _links: Links
    _instances: Instances

    def __post_init__(self) -> None:
        self.labels: dict[End, LabelPool] = {}
        self._full: dict[End, Resource] = {}
        self._nearly_full = self._options.labels_per_port - SPARE_LABELS
        self._groups: set[tuple[str, int]] = set()
        self._group_ids = cycle(GROUP_IDS[1:])  # The first is for the check of the hash.
        self.routes = RouteTrees(self._take, self.retain, self.release)

    def allocate(
        self, placement: Placement, rate: float, kept: Sequence[KeptStep] = ()
    ) -> tuple[RenderedPath, ...]:
        """Take labels, group ids and meter ids for a placement whose instances run.

        Kept instances go on seeing the labels that they know. It may raise FailedError.
        """
        self._require_in_step(placement)
        chain, route = placement.chain, self._route(placement, kept)
        taken: set[Label] = set()

        def label(segment: Segment, known: tuple[int, ...]) -> Segment:
            pool = segment.pool
            if known and (number := known[0]):
                self.retain({(pool, number)} - taken)
            else:
                number = self._take(pool)
            taken.add((pool, number))
            return segment.labelled(number)

        def reply(forward: Segment, way: Way) -> Segment:
            back = forward.backwards()
            is_ambiguous = back.is_tagged and back.in_port == back.out_port
            return label(back, way[2][1:]) if back.node != back.to or is_ambiguous else back

        try:
            forth = [
                [label(each, known) if needs_one else each for each, needs_one, known in ways]
                for ways in route
            ]
            directions = {False: forth}
            if chain.symmetric:
                pairs = reversed(list(zip(forth, route, strict=True)))
                directions[True] = [list(map(reply, *pair)) for pair in pairs]
            self._require_groups([parts for parts in forth if len(parts) > 1])
        except FailedError:
            self.release(taken)
            raise
        paths = []
        for back, steps in directions.items():
            segments = tuple([self._join(parts) if parts[1:] else parts[0] for parts in steps])
            paths.append(RenderedPath(chain.destination if back else chain.source, segments))
        return tuple([self._meter(path, rate) for path in paths])

    def allocate_route(self, placement: Placement, rate: float) -> tuple[RenderedPath, ...]:
        """Do the same for a neighbour route."""
        self._require_in_step(placement)
        route, hops = (
            placement.chain,
            [self._hop(placement, i) for i in range(len(placement.links))],
        )
        paths = [self.routes.grow(route.source, hops)]
        try:
            if route.symmetric:
                back = [(to, into, node, out) for node, out, to, into in reversed(hops)]
                paths.append(self.routes.grow(route.destination, back))
        except FailedError:
            self.routes.give_back(paths[0])
            raise
        return tuple(self._meter(path, rate) for path in paths)

    def _require_in_step(self, placement: Placement) -> None:
        for node in placement.path:
            if not self._switches.by_node[node].in_step:
                raise FailedError(f"switch {node} is not connected")

    def hold(
        self, paths: tuple[RenderedPath, ...], rate: float, is_route: bool
    ) -> tuple[RenderedPath, ...]:
        """Take the labels and ids of stored paths, and return them with today's bursts."""
        if not is_route:
            self.retain(_labels_of(paths))
        held = []
        for path in paths:
            if is_route:
                self.routes.hold(path)
            else:
                self._groups.update((s.node, s.group) for s in path.segments if s.group)
            self._meters(path).hold(_meter_id(path))
            meter = path.meter and meter_for(path.meter.id, rate)
            held.append(path if meter == path.meter else path._replace(meter=meter))
        return tuple(held)

    def give_back(self, paths: tuple[RenderedPath, ...], is_route: bool) -> None:
        if not is_route:
            self.release(_labels_of(paths))
        for path in paths:
            if is_route:
                self.routes.give_back(path)
            self._groups.difference_update((each.node, each.group) for each in path.segments)
            self._meters(path).give_back(_meter_id(path))

    def retain(self, labels: Iterable[Label]) -> None:
        """Count one more holder of some labels."""
        for end, number in labels:
            (pool := self._pool(end)).hold(number)
            if pool.count >= self._nearly_full:
                self._note_fullness(end, pool)

    def release(self, labels: Iterable[Label]) -> None:
        for end, number in labels:
            (pool := self._pool(end)).give_back(number)
            self._note_fullness(end, pool)

    def has_wrong_meter(self, path: RenderedPath) -> bool:
        """Tell whether a path's switch now has other meters than when the path was allocated."""
        in_step = self._switches.by_node[path.start].in_step
        return in_step and not self._meters(path).suits(_meter_id(path))

    def _meters(self, path: RenderedPath) -> MeterIds:
        return self._switches.by_node[path.start].meters

    def _pool(self, end: End) -> LabelPool:
        """Each port starts at a label of its own.

        So a packet that a wrong cable brings to another port is unlikely to mean anything there,
        even while no controller runs.
        """
        if (pool := self.labels.get(end)) is None:
            start = stamp(self._switches.by_node[end[0]].datapath_id, end[1])
            pool = self.labels[end] = LabelPool(start)
        return pool

    def _route(self, placement: Placement, kept: Iterable[KeptStep]) -> list[list[Way]]:
        """Return the ways of each forward segment. Only a spread step has several."""
        known = {
            (*step[:2], id): labels
            for step in kept
            for id, labels in zip(step.members, step.labels, strict=True)
        }
        which, hop = copies(placement) if known else (), 0
        route: list[list[Way]] = []
        for i, step in enumerate([*placement.steps, None]):
            while hop < (step.hop if step else len(placement.links)):
                route.append([(plain_segment(*self._hop(placement, hop), UNTAGGED), True, ())])
                hop += 1
            if step and which:
                route.append(
                    [self.through(id, known.get((*which[i], id), ())) for id in step.instances]
                )
            elif step:
                route.append(list(map(self.through, step.instances)))
        return route

    def _hop(self, placement: Placement, hop: int) -> Hop:
        ports = self._links.states[placement.links[hop]].ports
        if ports is None:
            raise FailedError(f"link {placement.links[hop]} is down")
        node, to = placement.path[hop], placement.path[hop + 1]
        return node, ports[node], to, ports[to]

    def through(self, id: str, known: tuple[int, ...] = ()) -> Way:
        """Return the way through an instance, or raise FailedError if it does not run."""
        state = self._instances.states[id]
        if state.numbers is None:
            raise FailedError(f"instance {id} does not run")
        node, mode, (first, second) = (
            state.instance.node,
            state.function.effective_mode,
            state.numbers,
        )
        if mode == "tagged" and not state.macs:
            return plain_segment(node, first, node, second, UNTAGGED), True, known
        passage: Passage = "label"
        if mode in ("routed", "tap"):
            passage, second = mode, first if mode == "tap" else second
        elif mode == "bridge" or (mode == "untagged" and first == second):
            passage = "mark"
        segment = Segment(node, first, node, second, passage=passage, macs=state.mac_pair)
        return segment, mode == "tagged" or passage == "mark", known

    def _take(self, end: End) -> int:
        pool = self._pool(end)
        label = pool.take(self._options.labels_per_port)
        if label is None:
            raise FailedError(f"port {end[1]} of {end[0]} has no label left")
        if pool.count >= self._nearly_full:
            self._note_fullness(end, pool)
        return label

    def _require_groups(self, spreads: Iterable[list[Segment]]) -> None:
        for node in (parts[0].node for parts in spreads):
            in_use = sum(at == node for at, _ in self._groups)
            if in_use + 2 * MAX_FUNCTIONS >= len(GROUP_IDS):
                raise FailedError(f"switch {node} has no group id left")

    def _join(self, parts: list[Segment]) -> Segment:
        node = parts[0].node
        group = next(id for id in self._group_ids if (node, id) not in self._groups)
        self._groups.add((node, group))
        return spread_over(parts, group)

    def _meter(self, path: RenderedPath, bandwidth: float) -> RenderedPath:
        id = self._meters(path).take()
        return path if id is None else RenderedPath(*path[:2], meter_for(id, bandwidth))

    def _note_fullness(self, end: End, pool: LabelPool) -> None:
        """A port with no label left is a full link, or a full instance."""
        if pool.count < self._nearly_full:
            if end in self._full:
                self._availability.exclude(
                    self._full.pop(end), Exclusion.NO_LABELS, excluded=False, part=end
                )
        elif end not in self._full:
            if link := self._links.at.get(end):
                self._full[end] = link.resource
            elif state := self._instances.at[end[0]].get(end[1]):
                self._full[end] = Resource("instance", state.instance.id)
            else:
                return
            self._availability.exclude(self._full[end], Exclusion.NO_LABELS, part=end)


def _meter_id(path: RenderedPath) -> int | None:
    return path.meter.id if path.meter else None


def _labels_of(paths: Iterable[RenderedPath]) -> dict[Label, None]:
    parts = [segment for path in paths for segment in path.segments]
    parts += [part for segment in parts for part in segment.members if part]
    return {(part.pool, part.label): None for part in parts if part.label}

"""From a placement to its paths: the ports that it crosses, its labels and its meters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from orchestrator.control.network.availability import Availability, Exclusion
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links
from orchestrator.control.network.meters import MeterIds
from orchestrator.control.network.ports import End
from orchestrator.control.network.switches import Switches
from orchestrator.control.settings import Options
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Resource
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement
from orchestrator.steering.frames import stamp
from orchestrator.steering.paths import RenderedPath, Segment, meter_for
from orchestrator.steering.labels import LabelPool

SPARE_LABELS = 4
"""A port counts as full with this many left, since one route may cross it several times."""


@dataclass(eq=False)
class PathAllocator:
    """Owns the pool of labels of each port."""

    _network: Network
    _options: Options
    _availability: Availability
    _switches: Switches
    _links: Links
    _instances: Instances

    def __post_init__(self) -> None:
        self.labels: dict[End, LabelPool] = {}
        self._full: dict[End, Resource] = {}

    def allocate(self, placement: Placement, rate: float) -> tuple[RenderedPath, ...]:
        """Take labels and meter ids for a placement whose instances run, or raise FailedError."""
        for node in placement.path:
            if not self._switches.by_node[node].in_step:
                raise FailedError(f"switch {node} is not connected")
        chain, route, taken = placement.chain, list(self._route(placement)), list[Segment]()

        def label(segment: Segment) -> Segment:
            taken.append(self._take_label(segment))
            return taken[-1]

        try:
            forward = [label(segment) if tagged else segment for segment, tagged in route]
            paths = [RenderedPath(chain.source, tuple(forward))]
            if chain.symmetric:
                back = [segment.backwards() for segment in reversed(forward)]
                reverse = tuple(each if each.node == each.to else label(each) for each in back)
                paths.append(RenderedPath(chain.destination, reverse))
        except FailedError:
            self._mark((RenderedPath(chain.source, tuple(taken)),), LabelPool.give_back)
            raise
        return tuple(self._meter(path, rate) for path in paths)

    def fits(self, placement: Placement, path: RenderedPath) -> bool:
        """Tell whether a stored forward path still crosses the ports of its links and instances."""
        through = [
            (each.out_port, each.in_port, bool(each.label))
            for each in path.segments
            if each.node == each.to
        ]
        for step, (*ports, tagged) in zip(placement.steps, through, strict=True):
            state = self._instances.states[step.instance or ""]
            function = self._network.functions[step.function]
            if state.numbers != tuple(ports) or function.tagged != tagged:
                return False
        over = (segment for segment in path.segments if segment.node != segment.to)
        return all(
            link is None or link.ports == {each.node: each.out_port, each.to: each.in_port}
            for link, each in zip(map(self._links.states.get, placement.links), over, strict=True)
        )

    def hold(self, paths: tuple[RenderedPath, ...], rate: float) -> tuple[RenderedPath, ...]:
        """Take the labels and meter ids of stored paths, and return them with today's bursts."""
        self._mark(paths, LabelPool.hold)
        for path in paths:
            self._meters(path).hold(_meter_id(path))
        return tuple(
            path._replace(meter=meter_for(path.meter.id, rate)) if path.meter else path
            for path in paths
        )

    def give_back(self, paths: tuple[RenderedPath, ...]) -> None:
        self._mark(paths, LabelPool.give_back)
        for path in paths:
            self._meters(path).give_back(_meter_id(path))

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
        if end not in self.labels:
            self.labels[end] = LabelPool(stamp(self._switches.by_node[end[0]].datapath_id, end[1]))
        return self.labels[end]

    def _mark(
        self, paths: tuple[RenderedPath, ...], mark: Callable[[LabelPool, int], None]
    ) -> None:
        for path in paths:
            for segment in path.segments:
                if segment.label:
                    mark(self._pool(segment.pool), segment.label)
                    self._note_fullness(segment.pool)

    def _route(self, placement: Placement) -> Iterator[tuple[Segment, bool]]:
        """Yield the forward segments, and whether each takes a label."""
        path, functions = placement.path, self._network.functions
        for hop, node in enumerate(path):
            for step in placement.steps:
                if step.hop == hop:
                    numbers = self._instances.states[step.instance or ""].numbers
                    if numbers is None:
                        raise FailedError(f"instance {step.instance} does not run")
                    segment = Segment(node, numbers[0], node, numbers[1])
                    yield segment, functions[step.function].tagged
            if hop < len(placement.links):
                ports, to = self._links.states[placement.links[hop]].ports, path[hop + 1]
                if ports is None:
                    raise FailedError(f"link {placement.links[hop]} is down")
                yield Segment(node, ports[node], to, ports[to]), True

    def _take_label(self, segment: Segment) -> Segment:
        node, port = end = segment.pool
        label = self._pool(end).take(self._options.labels_per_port)
        if label is None:
            raise FailedError(f"port {port} of {node} has no label left")
        self._note_fullness(end)
        return segment._replace(label=label)

    def _meter(self, path: RenderedPath, bandwidth: float) -> RenderedPath:
        id = self._meters(path).take()
        return path if id is None else path._replace(meter=meter_for(id, bandwidth))

    def _note_fullness(self, end: End) -> None:
        """A port with no label left is a full link, or a full instance."""
        if len(self.labels[end]) < self._options.labels_per_port - SPARE_LABELS:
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

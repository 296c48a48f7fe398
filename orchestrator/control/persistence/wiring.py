"""Whether a stored path still crosses the ports of its links and instances."""

from itertools import permutations

from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links
from orchestrator.model.plan import Placement
from orchestrator.steering.paths import RenderedPath


class Wiring:
    """The ways over each link and through each instance, as the store has them."""

    def __init__(self, links: Links, instances: Instances, allocator: PathAllocator) -> None:
        self._links = links.states.keys()
        self._hops = {
            (id, (*near, *far))
            for id, state in links.states.items()
            for near, far in permutations((state.ports or {}).items(), 2)
        }
        ways = ((id, allocator.through(id)) for id, s in instances.states.items() if s.numbers)
        self._ways = {id: (way[:4], way[5:], labelled) for id, (way, labelled, _) in ways}

    def fits(self, placement: Placement, forward: RenderedPath) -> bool:
        """A link that the scenario no longer has is left to the caller."""
        over = [segment[:4] for segment in forward.segments if segment.node != segment.to]
        unwired = set(zip(placement.links, over, strict=True)) - self._hops
        if unwired and any(link in self._links for link, _ in unwired):
            return False
        for step, segment in zip(placement.steps, forward.steps, strict=True):
            for id, part in zip(step.instances, segment.parts, strict=True):
                if self._ways.get(id) != (part[:4], part[5:], bool(part.label)):
                    return False
        return True

"""Which switches are dead, as far as their neighbours can tell."""

from dataclasses import dataclass

from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.network.links import Links
from orchestrator.control.network.switches import Switches


@dataclass(eq=False)
class Presence:
    """Owns `SwitchState.dead`.

    A switch without a control channel may be forwarding still. It counts as dead when links have
    gone down around it, and none that is left joins it to a connected switch. That only changes
    what users are told: a site that is cut off may still be carrying its local chains.
    """

    _events: EventLog
    _switches: Switches
    _links: Links

    def __post_init__(self) -> None:
        self._seen: tuple[int, int] | None = None
        self._linkless = [node for node in self._switches.by_node if not self._links.of(node)]

    def update(self) -> None:
        changes = self._links.falls, self._switches.changes
        if changes == self._seen:
            return
        self._seen, dead, visited = changes, set[str](), set[str]()
        fallen = (state.link for state in self._links.states.values() if state.alive is False)
        for node in [*self._linkless, *(end for link in fallen for end in link.ends)]:
            if not self._switches.by_node[node].connected and node not in visited:
                island, is_dead = self._island(node)
                visited |= island
                dead |= island if is_dead else set()
        for node, switch in self._switches.by_node.items():
            if node in dead and not switch.dead:
                self._events.add("switch", f"switch {node} is dead, or cut off from all others")
            switch.dead = node in dead

    def _island(self, start: str) -> tuple[set[str], bool]:
        """Return the unconnected switches that one is still joined to, and if they seem dead."""
        by_node, island, queue = self._switches.by_node, {start}, [start]
        cut = not self._links.of(start) and by_node[start].has_been_in_step
        joined = False
        for node in queue:
            for state in self._links.of(node):
                far = state.link.other_end(node)
                if state.alive is False:
                    cut = True
                elif state.in_use and by_node[far].connected:
                    joined = True
                elif state.in_use and far not in island:
                    island.add(far)
                    queue.append(far)
        return island, cut and not joined

"""The rules that copy a node's announcements along all of its neighbour routes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import RuleRef, Switches, claim, release
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.desired_table import Item
from orchestrator.steering.neighbours import NEIGHBOUR_RATE, spreading_rules
from orchestrator.steering.paths import RenderedPath, meter_for

FEW_ROUTES = 2
"""A node with no more has small rules, which are never postponed."""


@dataclass(eq=False)
class Announcements:
    """Owns those rules. They grow with the routes, so work on many chains writes them once."""

    _addresses: Addresses
    _switches: Switches

    def __post_init__(self) -> None:
        self._routes: dict[str, dict[str, RenderedPath]] = {n: {} for n in self._switches.by_node}
        self._claims: dict[str, list[RuleRef]] = {}
        self._behind: dict[SwitchState, None] = {}
        self._postponers = 0

    def set_route(self, node: str, far: str, path: RenderedPath | None) -> bool:
        """Take note of the route from one node to another, and tell whether that is news."""
        routes, switch = self._routes[node], self._switches.by_node[node]
        if (before := routes.get(far)) == path:
            return False
        if path:
            routes[far] = path
        else:
            del routes[far]
        # A label that goes must leave the rules at once. A switch that lacks a feature has no
        # other way to carry ARP.
        if self._postponers and len(routes) > FEW_ROUTES and not (before or switch.table.lacks):
            self._behind[switch] = None
        else:
            self.update(switch)
        return True

    @contextmanager
    def postponed(self) -> Iterator[None]:
        """Leave new routes out of the rules during a block. `catch_up` must follow."""
        self._postponers += 1
        try:
            yield
        finally:
            self._postponers -= 1

    def catch_up(self) -> Iterator[str]:
        """Bring the rules up to date, and yield each node after its turn."""
        for switch in list(self._behind):
            self.update(switch)
            yield switch.node

    def update(self, switch: SwitchState) -> None:
        self._behind.pop(switch, None)
        if not switch.connections:
            return  # The rules depend on its meters, and are written once it has connected.
        node, id = switch.node, switch.meters.for_announcements
        paths = (path for _, path in sorted(self._routes[node].items()))
        items: list[Item] = [*spreading_rules(node, paths, id, self._addresses, switch.table.lacks)]
        if items and id:
            items.append(meter_for(id, NEIGHBOUR_RATE))
        before, self._claims[node] = self._claims.get(node, []), claim((switch, i) for i in items)
        release(before)

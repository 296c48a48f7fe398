"""What an instance of each mode can do to the packets that pass through it.

Any function of a chain may be its NAT, except a bridge or a tap.
"""

from collections.abc import Iterator
from typing import NamedTuple

from orchestrator.model.network import EffectiveMode, Network
from orchestrator.watchdog.diagrams import intersection
from orchestrator.watchdog.flows import Crossing, Flow
from orchestrator.watchdog.headers import IP_PACKETS, ROUTERS_OWN, Macs
from orchestrator.watchdog.ownership import Ownership


def mode_of(network: Network, function: str) -> EffectiveMode:
    """An instance may outlive its function's place in the scenario. It then counts as tagged."""
    return network.functions[function].effective_mode if function in network.functions else "tagged"


class Functions(NamedTuple):
    """The functions as they treat the packets that entered the network at one node."""

    network: Network
    ownership: Ownership
    ingress: str

    def cross(self, flow: Flow, crossing: Crossing) -> Iterator[Flow]:
        """Yield a flow in each form in which it may come out of an instance that is no tap."""
        mode = mode_of(self.network, crossing.function)
        crossed = flow._replace(crossings=(*flow.crossings, crossing))
        if mode == "bridge":
            yield flow if flow.tags else crossed  # It passes a tag, but does not look inside.
        elif mode != "routed":
            yield from self._destinations(crossed, crossing)
        elif not flow.tags and (packets := intersection(flow.headers, IP_PACKETS)):
            routed = crossed._replace(headers=packets, macs=Macs(eth_src=ROUTERS_OWN))
            for each in self._destinations(routed, crossing):
                yield from self._sources(each)

    def _destinations(self, flow: Flow, crossing: Crossing) -> Iterator[Flow]:
        """Yield a flow as it is, and as a NAT that it has just crossed backwards may restore it."""
        yield flow
        if not (crossing.is_forward or flow.translated.destination):
            for headers in self.ownership.restored(self.ingress, flow.headers, crossing.function):
                translated = flow.translated._replace(destination=True)
                yield flow._replace(headers=headers, translated=translated)

    def _sources(self, flow: Flow) -> Iterator[Flow]:
        """Yield a flow as it is, and as any NAT that it has crossed forwards may have changed it.

        That is put off until a routed function, whose packets only their headers tell apart.
        """
        yield flow
        if not flow.translated.source:
            nats = {
                function
                for function, is_forward in flow.crossings
                if is_forward is not False
                and mode_of(self.network, function) not in ("bridge", "tap")
            }
            for headers in self.ownership.translated(self.ingress, flow.headers, nats):
                translated = flow.translated._replace(source=True)
                yield flow._replace(headers=headers, translated=translated)

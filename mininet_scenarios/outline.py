"""A Mininet network as plain data, which Mininet's Python can hand to ours.

That Python may be as old as 3.8, and has none of our dependencies.
"""

from __future__ import annotations

from typing import Any, Literal, TypedDict

Role = Literal["switch", "bridge", "host", "nat"]
"""A switch takes a controller's orders. A bridge forwards by itself."""


class OutlinedNode(TypedDict):
    role: Role
    datapath_id: int | None
    standalone: bool
    """It turns into a learning switch while it has no controller."""
    protocols: str | None
    """The OpenFlow versions that it is limited to, as Open vSwitch names them."""


class End(TypedDict):
    """One end of a link. Values are as the user gave them, and are yet to be checked."""

    node: str
    port: Any
    device: str
    addresses: list[str]
    mac: str | None
    bw: str | None
    delay: str | None


class Outline(TypedDict):
    nodes: dict[str, OutlinedNode]
    links: list[list[End]]
    notes: list[str]


def outline(net: Any) -> Outline:
    """Describe a `Mininet` that is built. A node's `stands_for`, if it has one, is its class."""
    nodes = {}
    for group in net.switches, net.hosts:
        for node in group:
            role = _role(getattr(node, "stands_for", type(node)), group is net.switches)
            nodes[node.name] = OutlinedNode(
                role=role,
                datapath_id=int(node.dpid, 16) if role == "switch" else None,
                standalone=node.params.get("failMode") == "standalone",
                protocols=str(node.params.get("protocols") or "") or None,
            )
    links = [
        [_end(link.intf1), _end(link.intf2)]
        for link in net.links
        if all(end and end.node.name in nodes for end in (link.intf1, link.intf2))
    ]
    return Outline(nodes=nodes, links=links, notes=[])


def _role(kind: type, added_as_switch: bool) -> Role:
    ancestors = {each.__name__ for each in kind.__mro__}
    if not added_as_switch:
        return "nat" if "NAT" in ancestors else "host"
    obeys = "Switch" in ancestors and not ancestors & {"LinuxBridge", "OVSBridge"}
    return "switch" if obeys else "bridge"


def _end(interface: Any) -> End:
    node = interface.node
    # Any other MAC address is random, or depends on `mn --mac`.
    has_stated_mac = node.params.get("mac") and interface is node.defaultIntf()
    bw, delay = interface.params.get("bw"), interface.params.get("delay")
    return End(
        node=node.name,
        port=node.ports[interface],
        device=interface.name,
        addresses=[interface.ip] if interface.ip else [],
        mac=str(interface.mac) if has_stated_mac else None,
        bw=None if bw is None else str(bw),
        delay=None if delay is None else str(delay),
    )

"""Instances in memory, each as strict as the real kind of its mode."""

import zlib
from dataclasses import dataclass, field
from ipaddress import ip_address

from orchestrator.model.network import Function
from orchestrator.model.plan import Instance
from orchestrator.steering.frames import NEXT_HOP
from orchestrator.steering.packets import Sample
from orchestrator.steering.samples import fits


@dataclass
class Box:
    """A running instance. One with a single port has it twice."""

    instance: Instance
    function: Function
    ports: tuple
    passes: bool = True
    passes_ip: bool = True
    keeps_tags: bool = True
    fails_open: bool = False
    translates_to: int | None = None
    """An IPv4 address, for a NAT that changes no port."""
    tags_seen: set = field(default_factory=set)
    _learnt: dict = field(default_factory=dict)
    _connections: dict = field(default_factory=dict)

    @property
    def mode(self):
        return self.function.effective_mode

    @property
    def macs(self):
        sides = (0, 0) if self.ports[0] == self.ports[1] else (0, 1)
        return tuple(
            0x0A << 40 | side << 32 | zlib.crc32(self.instance.id.encode()) for side in sides
        )

    def inspects(self, packet):
        """A bridge passes a tagged frame without a look inside."""
        return self.mode == "tagged" or "vlan_vid" not in packet

    def take(self, port, packet):
        """Return the packet as it comes out, or None."""
        side = self.ports.index(port)
        is_ip = packet["eth_type"] in (0x0800, 0x86DD)
        self.tags_seen.add(packet.get("vlan_vid") or packet.get("eth_src"))
        if not self.passes or (is_ip and not self.passes_ip):
            return None
        if is_ip and self.inspects(packet) and self._blocks(packet):
            return None
        if self.mode == "tagged":
            return {k: v for k, v in packet.items() if self.keeps_tags or k != "vlan_vid"}
        if self.mode == "bridge":
            self._learnt[packet.get("eth_src")] = port
            is_local = (
                self.ports[0] != self.ports[1] and self._learnt.get(packet.get("eth_dst")) == port
            )
            return None if is_local else packet
        if "vlan_vid" in packet:
            return None
        if self.mode != "routed":
            return packet
        if not is_ip or packet["eth_dst"] != self.macs[side]:
            return None
        return self._translated(
            side, packet | {"eth_src": self.macs[1 - side], "eth_dst": NEXT_HOP}
        )

    def _blocks(self, packet):
        if self.function.blocks is None or self.fails_open:
            return False
        version = 4 if "ipv4_src" in packet else 6
        ends = (
            ip_address(packet[f"ipv{version}_{end}"].to_bytes(4 if version == 4 else 16))
            for end in ("src", "dst")
        )
        ports = (packet.get(f"tcp_{end}") or packet.get(f"udp_{end}", 0) for end in ("src", "dst"))
        return fits(Sample(*ends, packet["ip_proto"], *ports), self.function.blocks)

    def _translated(self, side, packet):
        if self.translates_to is None or "ipv4_src" not in packet:
            return packet
        if side == 0:
            self._connections[packet["ipv4_dst"], packet.get("tcp_src")] = packet["ipv4_src"]
            body = packet.get("payload", bytes(20))
            body = body[:12] + self.translates_to.to_bytes(4) + body[16:]
            return packet | {"ipv4_src": self.translates_to, "payload": body}
        inside = self._connections.get((packet["ipv4_src"], packet.get("tcp_dst")))
        return inside and packet | {"ipv4_dst": inside}

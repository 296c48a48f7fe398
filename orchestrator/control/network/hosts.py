"""The hosts' MAC addresses, for delivering frames on which a switch has written its own."""

from collections import Counter
from dataclasses import dataclass

from orchestrator.control.kernel.journal import Journal
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.records import HostsRecord
from orchestrator.control.network.probe_sender import ProbeSender
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import RuleRef, Switches, claim, release
from orchestrator.model.errors import FailedError
from orchestrator.model.match import Prefix
from orchestrator.model.network import Network
from orchestrator.steering.addresses import Address, Addresses
from orchestrator.steering.desired_table import key_of
from orchestrator.steering.packets import answer, ask_for, read_claim
from orchestrator.steering.resolution import delivery_rules, nat_rules
from orchestrator.steering.samples import first_host

MAX_HOSTS = 1024
"""For one node. Past that, the one that was heard of first is forgotten."""
MAX_SCANNED = 256
"""A prefix of up to so many addresses is asked whole. Hosts in larger ones are known once they
ask or answer, which they do before any traffic."""
ASKED_PER_SECOND = 100
"""Half of the frames that the controller takes from a port."""
ANSWER_SECONDS = 0.5


@dataclass(eq=False)
class Hosts:
    """Owns what ARP and neighbour discovery have shown of each node's hosts, and its rules.

    It does nothing in a network whose functions leave MAC addresses alone.
    """

    _network: Network
    _addresses: Addresses
    _scheduler: Scheduler
    _journal: Journal
    _switches: Switches
    _probes: ProbeSender

    def __post_init__(self) -> None:
        nodes, functions = self._network.nodes, self._network.functions.values()
        # Only a spread tap has a frame's addresses rewritten before it has ever left the switch.
        self._hairpins = any(each.mode == "tap" and each.scale_out for each in functions)
        self._known: dict[str, dict[tuple[int, Address], int]] = {node: {} for node in nodes}
        self._translated: dict[str, Counter[Prefix]] = {node: Counter() for node in nodes}
        self._rules: dict[str, list[RuleRef]] = {}
        self._scans: dict[str, Future[None]] = {}

    def restore(self, node: str, record: HostsRecord) -> None:
        if node in self._known and self._network.rewrites_macs:
            self._known[node] = {(port, address): mac for port, address, mac in record.hosts}
        else:
            self._journal.put("hosts", node, None)

    def resolve(self, node: str) -> Future[None]:
        """Ask a node's hosts for their addresses, once, and wait a moment for the answers."""
        if node not in self._scans:
            self._scans[node] = self._scheduler.spawn(self._scan(self._switches.by_node[node]))
        return self._scans[node]

    def require_rules(self, node: str) -> None:
        """Raise FailedError if a node's switch cannot address frames to its hosts."""
        absent = self._switches.by_node[node].table.absent
        if absent and any(key_of(rule) in absent for _, rule in self._rules.get(node, ())):
            raise FailedError(f"switch {node} refuses the rules that restore hosts' MAC addresses")

    def welcome(self, switch: SwitchState) -> None:
        """A switch has come into step. Its hosts may have changed while nobody listened."""
        self._scans.pop(switch.node, None)
        if known := self._known[switch.node]:
            self._scheduler.spawn(self._ask(switch, list(known)))

    def stand_in(self, node: str, translated: Prefix, change: int) -> None:
        """Count one version more or less for whose NAT a node's switch answers."""
        counts = self._translated[node]
        counts[translated] += change
        self._translated[node] = +counts
        if counts[translated] in (0, change):
            self.update(self._switches.by_node[node])

    def hear(self, switch: SwitchState, port: int, frame: bytes) -> None:
        """Take a copy of a host's ARP or neighbour discovery."""
        said = read_claim(frame)
        if said is None or not self._belongs(switch, port, said.address):
            return
        if said.asks_for and any(said.asks_for in nat for nat in self._translated[switch.node]):
            self._probes.send_frame(switch, port, answer(said))
        known = self._known[switch.node]
        if known.get((port, said.address)) == said.mac:
            return
        if _is_link_local(said.address):  # It matters only as that of a port's one router.
            for old in [key for key in known if key[0] == port and _is_link_local(key[1])]:
                del known[old]
        known[port, said.address] = said.mac
        if len(known) > MAX_HOSTS:
            del known[next(iter(known))]
        record = HostsRecord(tuple((*key, mac) for key, mac in known.items()))
        self._journal.put("hosts", switch.node, record)
        self.update(switch)

    def update(self, switch: SwitchState) -> None:
        """Work out a switch's rules afresh."""
        if not self._network.rewrites_macs:
            return
        node = switch.node
        known = {key: mac for key, mac in self._known[node].items() if self._belongs(switch, *key)}
        rules = [*delivery_rules(node, switch.hosts, known, self._addresses, self._hairpins)]
        rules += nat_rules(self._translated[node], known)
        before, self._rules[node] = self._rules.get(node, []), claim((switch, r) for r in rules)
        release(before)

    def _belongs(self, switch: SwitchState, port: int, address: Address) -> bool:
        if _is_link_local(address):
            return port in switch.hosts
        return self._switches.port_of(address) == (switch.node, port)

    async def _scan(self, switch: SwitchState) -> None:
        known, asked, awaited = self._known[switch.node], [], set()
        for port, host in switch.hosts.items():
            for prefix in () if host.mac else host.addresses:
                is_small = prefix.num_addresses <= MAX_SCANNED
                asked += [(port, a) for a in (prefix.hosts() if is_small else [first_host(prefix)])]
                awaited.add(port)
        self._scheduler.spawn(self._ask(switch, [key for key in asked if key not in known]))
        await self._scheduler.until(lambda: awaited <= {port for port, _ in known}, ANSWER_SECONDS)
        await switch.confirm()

    async def _ask(self, switch: SwitchState, hosts: list[tuple[int, Address]]) -> None:
        for i, (port, address) in enumerate(hosts[:MAX_HOSTS], 1):
            if i % ASKED_PER_SECOND == 0:
                await self._scheduler.sleep(1)
            if switch.connected and self._belongs(switch, port, address):
                self._probes.send_frame(switch, port, ask_for(address))


def _is_link_local(address: Address) -> bool:
    return address.version == 6 and address.is_link_local

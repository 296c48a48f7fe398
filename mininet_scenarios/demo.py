"""The demo: chains arrive on GÉANT, carry packets, leave, are re-optimized and survive a cut.

Each claim that it prints is checked on the running lab, and one that fails ends the demo.
"""

import contextlib
import socket
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console

from mininet_scenarios import geant, hosts, instances, system
from mininet_scenarios.client import read_access
from mininet_scenarios.folder import Folder
from mininet_scenarios.lab import Lab
from mininet_scenarios.tables import counters_table
from orchestrator.drivers.namespace.kinds import TELNET
from orchestrator.model.errors import FailedError

_SOLVE_LIMIT = 60
"""Seconds. The solver ends far sooner, but the default is too short for a slow, busy machine."""
_SETTLE_LIMIT = 240
"""Seconds for a chain to become active or to move, with room for an emulated machine."""

_FORBIDDEN = "EICAR"
_FILTER = f"""
for tables in iptables ip6tables; do
    $tables -A FORWARD -m string --algo bm --string {_FORBIDDEN} -j DROP
done
ip link add br0 type bridge nf_call_iptables 1 nf_call_ip6tables 1
ip link set inside master br0
ip link set outside master br0
ip link set br0 up
"""
_REAL_FUNCTIONS: dict[str, dict[str, Any]] = {
    "filter": {"mode": "bridge", "driver": {"name": "namespace", "run": ["sh", "-ec", _FILTER]}},
    "guard": {"mode": "bridge", "stateful": True, "driver": {"kind": "conntrack"}},
}

_OFFICE: dict[str, Any] = {
    "id": "office",
    "source": "ie",
    "destination": "gr",
    "bandwidth": 200,
    "functions": ["proxy", "dpi", "firewall"],
    "order": [["firewall", "dpi"]],
    "symmetric": True,
}
_BACKUP: dict[str, Any] = {
    **_OFFICE,
    "id": "backup",
    "bandwidth": 300,
    "functions": ["firewall"],
    "order": [],
    "match": {"protocol": "tcp", "destination_port": 873},
    "priority": 1,
}
_MAIL: dict[str, Any] = {
    **_BACKUP,
    "id": "mail",
    "bandwidth": 100,
    "functions": ["firewall", "monitor"],
    "match": {"protocol": "tcp", "destination_port": 25},
}
_VOIP: dict[str, Any] = {
    "id": "voip",
    "source": "pt",
    "destination": "pl",
    "bandwidth": 20,
    "max_latency": 30,
    "functions": ["nat", "firewall", "monitor", "firewall", "nat"],
    "anti_affinity": [["nat", "monitor"]],
    "symmetric": True,
}
_SSH: dict[str, Any] = {
    **_BACKUP,
    "id": "ssh",
    "bandwidth": 10,
    "functions": ["guard"],
    "match": {"protocol": "tcp", "destination_port": 22},
}
_FILTERED: list[dict[str, Any]] = [
    {
        "id": id,
        "source": source,
        "destination": "se",
        "bandwidth": 50,
        "functions": ["filter"],
        "symmetric": True,
    }
    for id, source in (("campus", "nl"), ("guests", "be"))
]


def scenario() -> dict[str, Any]:
    """Return GÉANT, with a real payload filter and a stateful firewall among its functions."""
    document = geant.scenario()
    for name, keys in _REAL_FUNCTIONS.items():
        document["functions"][name] = {"rate": 1000, "cost": 400, **keys}
    return document


class Demo:
    """Drives a running lab through the demo's acts, by its API and its hosts."""

    def __init__(self, lab: Lab, out: Console) -> None:
        self.page = "{}/#token={}".format(*read_access(lab.directory))
        self._lab = Lab(lab.directory, _SETTLE_LIMIT)
        self._client = lab.client
        self._folder = Folder(lab.directory)
        self._out = out

    def run(self) -> None:
        steps: dict[str, Callable[[], None]] = {
            "Chains arrive over HTTP": self._add_chains,
            "Packets cross their functions": self._send_traffic,
            "Nothing else gets through": self._show_blocking,
            "Two chains share a Linux bridge, where iptables filters payloads": self._share_filter,
            "A chain leaves, and re-optimization lowers the cost": self._reoptimize,
            "A link is cut, under an open connection": self._cut_link,
        }
        for number, (title, step) in enumerate(steps.items(), 1):
            self._out.print(f"\n{number}. {title}\n", style="bold")
            step()

    def _add_chains(self) -> None:
        self._say("No chain may have its firewall and its dpi on one node.")
        for chain in _OFFICE, _BACKUP, _MAIL, _VOIP:
            self._add(chain)
        self._show_cost()

    def _add(self, chain: dict[str, Any]) -> dict[str, Any]:
        placement = self._lab.add_chain(chain)["placement"]
        self._say(_describe(chain))
        self._say(f"    {_route(placement)}")
        return placement

    def _send_traffic(self) -> None:
        lab = self._lab
        self._check("full-size ping from ie to gr", lab.ping("ie", "gr"))
        self._check("IPv6 ping from pt to pl", lab.ping("pt", "pl", version=6))
        for name, port in ("office", 443), ("backup", 873), ("mail", 25):
            arrived = lab.transfer("ie", "gr", port)
            self._check(f"TCP from ie to gr, port {port}, through {name}", arrived)
        self._say("Packets, as counted by nftables in each instance:")
        self._out.print(counters_table(instances.counters(self._folder)))

    def _show_blocking(self) -> None:
        def has_dropped() -> bool:
            return any(counts.dropped for counts in self._lab.counters().values())

        arrived = self._lab.transfer("ie", "gr", TELNET, wait=1)
        blocked = not arrived and system.wait_until(has_dropped, 10)
        self._check(f"the firewall drops telnet (port {TELNET}) from ie to gr", blocked)
        unanswered = not self._lab.ping("uk", "fr", wait=1)
        self._check("no chain joins uk and fr, so a ping goes unanswered", unanswered)

    def _share_filter(self) -> None:
        used = {id for chain in _FILTERED for id in _instances(self._add(chain))}
        self._check(f"both use {min(used)}", len(used) == 1)
        for chain in _FILTERED:
            ends = chain["source"], chain["destination"]
            with self._connection(*ends, 80) as (client, server):
                passed = _carries(client, server, b"GET /news")
                server.settimeout(1)
                blocked = not _carries(client, server, f"GET /{_FORBIDDEN}".encode())
            claim = f"from {ends[0]}, a request passes, and one that holds {_FORBIDDEN} does not"
            self._check(claim, passed and blocked)

    def _reoptimize(self) -> None:
        self._client.remove_chain("backup")
        self._say("Removed backup, which leaves room in the firewall that it shared with office.")
        answer = self._client.reoptimize(time_limit=_SOLVE_LIMIT)
        for id in answer["moved"]:
            self._say(f"Moved {id}: {_route(self._placement(id))}")
        before, after = answer["cost_before"], answer["cost_after"]
        self._check(f"the cost falls from {before:,.0f} to {after:,.0f}", after < before)
        self._check("mail still carries TCP", self._lab.transfer("ie", "gr", 25))

    def _cut_link(self) -> None:
        guards = _instances(self._add(_SSH))
        paths = {id: self._placement(id)["path"] for id in ("office", "ssh")}
        ends = paths["office"][:2]
        with self._connection("ie", "gr", 22) as (client, server):
            self._lab.cut_link(*ends)
            self._say(
                f"Opened a connection through ssh. Cut the link between {' and '.join(ends)}."
            )
            for id, path in paths.items():
                self._await_move(id, path)
            self._check("ping from ie to gr is answered again", self._lab.ping("ie", "gr"))
            # The server speaks first, which only a firewall that knows the connection allows.
            is_open = _carries(server, client, b"still there?") and _carries(client, server, b"yes")
            kept = _instances(self._placement("ssh")) == guards
            self._check(f"ssh keeps the stateful {guards[0]}, and its connection", kept and is_open)
        self._show_cost()
        self._lab.restore_link(*ends, wait=False)

    def _await_move(self, id: str, before: list[str]) -> None:
        moved = system.wait_until(lambda: self._placement(id)["path"] != before, _SETTLE_LIMIT)
        self._check(f"{id} moves to {_route(self._placement(id))}", moved)

    @contextlib.contextmanager
    def _connection(
        self, source: str, destination: str, port: int
    ) -> Iterator[tuple[socket.socket, socket.socket]]:
        try:
            with hosts.connection(self._folder, source, destination, port, 4, 30) as ends:
                yield ends
        except OSError as error:
            raise FailedError(f"no connection from {source} to {destination}: {error}") from None

    def _placement(self, id: str) -> dict[str, Any]:
        """Return a chain's placement, once the switches have confirmed it."""
        return self._lab.wait_for_chain(id)["placement"]

    def _show_cost(self) -> None:
        cost = self._client.plan()["cost"]
        self._say(
            f"Total cost {cost['total']:,.0f}: "
            f"{cost['routing']:,.0f} for links and {cost['functions']:,.0f} for instances."
        )

    def _check(self, claim: str, holds: object) -> None:
        if not holds:
            raise FailedError(f"expected, but did not see: {claim}")
        self._say(f"ok  {claim}")

    def _say(self, text: str) -> None:
        self._out.print(f" {text}")


def _carries(sender: socket.socket, receiver: socket.socket, data: bytes) -> bool:
    try:
        sender.sendall(data)
        return receiver.recv(len(data)) == data
    except OSError:
        return False


def _instances(placement: dict[str, Any]) -> list[str]:
    return [step["instance"] for step in placement["steps"]]


def _describe(chain: dict[str, Any]) -> str:
    notes = [" before ".join(sequence) for sequence in chain.get("order", ())]
    if not notes and len(chain["functions"]) > 1:
        notes.append("in any order" if "order" in chain else "in this order")
    notes += [" apart from ".join(pair) for pair in chain.get("anti_affinity", ())]
    return (
        f"{chain['id']}: {chain['source']} to {chain['destination']}, {chain['bandwidth']} Mbit/s "
        + "; ".join([f"through {', '.join(chain['functions'])}", *notes])
    )


def _route(placement: dict[str, Any]) -> str:
    hops = []
    for hop, node in enumerate(placement["path"]):
        met = [step["instance"] for step in placement["steps"] if step["hop"] == hop]
        hops.append(f"{node} [{', '.join(met)}]" if met else node)
    return " > ".join(hops)

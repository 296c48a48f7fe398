"""Which addresses to ask each port for, so that silent hosts show themselves."""

from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network, ip_network
from itertools import islice

from orchestrator.discovery.frames import Frames
from orchestrator.model.match import Prefix
from orchestrator.steering.addresses import Address

MAX_ADDRESSES = 1 << 16
"""In all the IPv4 subnets that the user names."""
MAX_HOSTS = 1024
"""Addresses that are kept for one port."""
MAX_HEARD_SUBNETS = 64
FEW_SUBNETS = 8
"""Up to this many, a subnet that is in use anywhere is swept on ports with hosts too."""

MININET = IPv4Network("10.0.0.0/24")
_LINK_LOCAL = IPv6Network("fe80::/64")
_USUAL = (MININET, _LINK_LOCAL, *map(ip_network, ["fd00::/64", "fc00::/64", "2001:db8::/64"]))
_LIKELY = tuple(
    IPv4Network(f"{start}.0/24")
    for start in ("10.0.1", "10.1.0", "192.168.0", "192.168.1", "172.16.0")
)
_FIRST_HOSTS = tuple(
    IPv4Network(f"{start}.{host}")
    for host in (1, 2, 10, 100)
    for start in (
        *(f"10.{second}.{third}" for second in range(11) for third in range(11)),
        *(f"192.168.{third}" for third in (*range(11), 20, 50, 56, 100, 122, 123, 200)),
        *(f"172.{second}.{third}" for second in range(16, 20) for third in range(4)),
    )
)
"""Where people start to number the hosts of other private subnets."""


def subnet_of(address: Address) -> Prefix:
    """Return the subnet to look for an address's neighbours in. No packet tells the real one."""
    return ip_network((address, 24 if address.version == 4 else 64), strict=False)


class Subnets:
    """The subnets that are worth a sweep on any port."""

    def __init__(self, named: Sequence[Prefix], guess: bool) -> None:
        self.named, self.guess = named, guess
        self.heard: dict[Prefix, None] = {}

    def note(self, address: Address) -> None:
        if len(self.heard) < MAX_HEARD_SUBNETS and is_usable(address):
            self.heard[subnet_of(address)] = None
            if address.version == 4 and int(address) & 0xFF == 0xFF:  # The subnet goes on.
                self.heard[subnet_of(address + 1)] = None


class PortSweep:
    """What one port has been asked, and who has answered."""

    def __init__(self, subnets: Subnets, frames: Frames) -> None:
        self.hosts: dict[Address, int] = {}
        """Each address with its MAC address, link-local ones too."""
        self._subnets, self._frames = subnets, frames
        self._asked: set[tuple[int, Prefix]] = set()
        self._questions: Iterator[bytes] = iter(())
        self._done_with: tuple[int, int] | None = None

    def note(self, address: Address, mac: int) -> None:
        if len(self.hosts) < MAX_HOSTS:
            self.hosts[address] = mac
            self._subnets.note(address)

    def next_frames(self, count: int) -> list[bytes]:
        """Return up to `count` frames to send. None means that the port needs no more for now."""
        frames = list(islice(self._questions, count))
        knowledge = len(self.hosts), len(self._subnets.heard)
        if len(frames) < count and knowledge != self._done_with:
            self._questions = self._ask()
            frames += islice(self._questions, count - len(frames))
            self._done_with = knowledge if len(frames) < count else None
        return frames

    def _ask(self) -> Iterator[bytes]:
        for turn in self._turns():
            if turn not in self._asked:
                self._asked.add(turn)
                subnet = turn[1]
                if isinstance(subnet, IPv6Network):
                    yield self._frames.ping_all_nodes(subnet)
                else:  # Its first and last address too, since the real subnet may be wider.
                    yield from map(self._frames.ask_for, subnet)

    def _turns(self) -> Iterator[tuple[int, Prefix]]:
        """Yield the subnets by urgency. One that comes with a 2 is asked again, in case of loss."""
        subnets = self._subnets
        first = (*subnets.named, *(_USUAL if subnets.guess else [_LINK_LOCAL]))
        yield from ((1, subnet) for subnet in first)
        if not subnets.guess:
            yield from ((2, subnet) for subnet in self._while_silent(first))
            return
        yield from ((1, subnet_of(address)) for address in list(self.hosts) if is_usable(address))
        heard = list(subnets.heard)
        anywhere = heard if len(heard) <= FEW_SUBNETS else self._while_silent(heard)
        yield from ((1, subnet) for subnet in anywhere)
        yield from ((1, subnet) for subnet in self._while_silent(_FIRST_HOSTS + _LIKELY))
        yield from ((2, subnet) for subnet in self._while_silent(first))

    def _while_silent(self, subnets: Iterable[Prefix]) -> Iterator[Prefix]:
        for subnet in subnets:
            if any(address.version == 4 and is_usable(address) for address in self.hosts):
                return
            yield subnet


def is_usable(address: Address) -> bool:
    """Tell whether a scenario could have an address on a port."""
    special = address.is_link_local or address.is_loopback or address.is_multicast
    return not (special or address.is_unspecified or address.is_reserved)

"""The rules for what comes out of a routed instance and fits no match: fragments and ICMP errors.

Such a packet may change chains at each router. It never gains a router by that, so it cannot go
round in a circle. A change works out again only the rules near it, from one exit of each kind.
"""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from orchestrator.model.match import Prefix
from orchestrator.steering.addresses import Addresses, within
from orchestrator.steering.exits import Exit, exit_rule
from orchestrator.steering.fields import FRAGMENT, ICMP, ICMPV6, TCP, TRANSPORTS, ip
from orchestrator.steering.flow_specs import FlowSpec
from orchestrator.steering.fragments import fragment_entry
from orchestrator.steering.pipeline import EXIT_ERRORS, EXIT_FRAGMENTS
from orchestrator.steering.regions import Region, RegionIndex
from orchestrator.steering.rules import SHARED, Rule, fields


class _Errors(NamedTuple):
    """The ICMP errors for one receiver."""

    end: str | Prefix
    """The node that they are bound for, or the address of a NAT."""
    far: str | None
    """For replies, the node that they come from. Each may have a carrier of its own."""
    receiver: Prefix


Slot = Region | _Errors
_Bringer = tuple[tuple[int, ...], Exit, FlowSpec]
"""An exit's flow spec, after its rank among those of its kind."""
_Kinds = dict[tuple[object, ...], list[_Bringer]]


@dataclass
class _End:
    carriers: list[tuple[tuple[int, ...], Exit]] = field(default_factory=list)
    """The best first."""
    slots: Counter[_Errors] = field(default_factory=Counter)


class SharedExits:
    """Owns the exits at one port, each under a number that is higher for a newer one."""

    def __init__(self, addresses: Addresses) -> None:
        self._addresses = addresses
        self._regions: RegionIndex[_Kinds] = RegionIndex()
        self._ends: dict[str | Prefix, _End] = {}
        self._stale: dict[Slot, None] = {}

    def add(self, number: int, exit: Exit) -> None:
        for region, kind, bringer in _fragments_of(number, exit):
            insort(self._regions.ensure(region, dict).setdefault(kind, []), bringer)
            self._touch(region)
        for slot, rank in _errors_of(number, exit):
            end = self._ends.setdefault(slot.end, _End())
            end.slots[slot] += 1
            self._stale[slot] = None
            if end.carriers and rank[:-1] < end.carriers[0][0][:-1]:
                self._stale |= dict.fromkeys(end.slots)
            insort(end.carriers, (rank, exit))

    def remove(self, number: int, exit: Exit) -> None:
        for region, kind, (rank, _, _) in _fragments_of(number, exit):
            self._touch(region)
            kinds = self._regions[region]
            del kinds[kind][bisect_left(kinds[kind], (rank,))]
            if not kinds[kind]:
                del kinds[kind]
            if not kinds:
                self._regions.remove(region)
        for slot, rank in _errors_of(number, exit):
            end = self._ends[slot.end]
            place = bisect_left(end.carriers, (rank,))
            del end.carriers[place]
            self._stale |= dict.fromkeys([slot] if place else end.slots)
            end.slots[slot] -= 1
            if not end.slots[slot]:
                del end.slots[slot]
            if not end.slots:
                del self._ends[slot.end]

    def take_changes(self) -> Iterator[tuple[Slot, list[Rule]]]:
        """Yield the rules of each slot that the exits added or removed since have a share in."""
        stale, self._stale = self._stale, {}
        for slot in stale:
            if isinstance(slot, Region):
                yield slot, list(self._fragment_rules(slot))
            else:
                yield slot, list(self._error_rules(slot))

    def _touch(self, region: Region) -> None:
        self._stale |= {other: None for other, _ in self._regions.overlapping(region)}

    def _error_rules(self, slot: _Errors) -> Iterator[Rule]:
        """ICMP errors are due no function, and may come from the instance itself."""
        end, receiver, is_host = self._ends.get(slot.end), slot.receiver, isinstance(slot.end, str)
        if end is None or slot not in end.slots:
            return
        protocol = ICMP if receiver.version == 4 else ICMPV6
        kinds = [(0, ip(dst=receiver))] if is_host else []
        senders = self._addresses.at(slot.far) if slot.far else []
        for sender in within(senders, None, receiver.version):
            kinds.append((1 if is_host else 2 + receiver.prefixlen, ip(src=sender, dst=receiver)))
        for level, kind in kinds:
            match = fields(**kind, ip_proto=protocol)
            yield exit_rule(end.carriers[0][1], EXIT_ERRORS + level, match)

    def _fragment_rules(self, region: Region) -> Iterator[Rule]:
        if self._regions.get(region) is None:
            return
        near = [
            each
            for _, kinds in self._regions.overlapping(region)
            for bringers in kinds.values()
            for each in _representatives(bringers)
        ]
        for shown in *TRANSPORTS, *([FRAGMENT] if region.version == 6 else []):
            fitting = [b for b in near if shown == FRAGMENT or b[2].protocol in (None, shown)]
            if not any(s.has_ports or s.protocol not in (None, shown) for _, _, s in fitting):
                continue  # Each chain's own rules match its fragments.
            exit = _carrier(fitting) or fitting[0][1]._replace(onward=None, cookie=SHARED)
            match = fragment_entry(region, shown).match
            yield exit_rule(exit, EXIT_FRAGMENTS + region.depth, match)


def _fragments_of(number: int, exit: Exit) -> Iterator[tuple[Region, tuple[object, ...], _Bringer]]:
    """Yield each flow spec with its region and its kind. Those of one kind are due the same."""
    way = exit.reply, exit.remaining, exit.routers, exit.onward is None, len(exit.chain.functions)
    for i, spec in enumerate(() if exit.takes_all else exit.specs):
        kind = *way, spec.protocol, spec.has_ports, spec.translated
        rank = exit.chain.priority, exit.cookie, -number, i
        yield Region.of("", spec.source, spec.destination), kind, (rank, exit, spec)


def _errors_of(number: int, exit: Exit) -> Iterator[tuple[_Errors, tuple[int, ...]]]:
    chain = exit.chain
    node, far = (chain.source, chain.destination) if exit.reply else (chain.destination, None)
    for i, spec in enumerate(exit.specs if chain.symmetric and exit.onward else ()):
        if not exit.takes_all:
            slot = _Errors(spec.destination if spec.translated else node, far, spec.destination)
            yield slot, (exit.routers, -len(exit.remaining), exit.cookie, -number, i)


def _representatives(bringers: list[_Bringer]) -> list[_Bringer]:
    """The best will do for its kind. Replies to a NAT suit one chain alone, so add a second."""
    _, exit, spec = first = bringers[0]
    others = (each for each in bringers if each[1].chain.id != exit.chain.id)
    return [first, *islice(others, spec.translated)]


def _carrier(bringers: list[_Bringer]) -> Exit | None:
    """Choose as the ingress does, so that a datagram's fragments keep together."""

    def merit(bringer: _Bringer) -> tuple[object, ...]:
        rank, exit, spec = bringer
        return -len(exit.chain.functions), spec.has_ports, spec.protocol == TCP, rank

    if len({exit.routers for _, exit, _ in bringers}) > 1:
        return None
    duties = {(e.reply, e.remaining, e.chain.id if s.translated else None) for _, e, s in bringers}
    for _, exit, _ in sorted(bringers, key=merit):
        if exit.onward and all(
            reply == exit.reply and nat in (None, exit.chain.id) and _holds(exit.remaining, due)
            for reply, due, nat in duties
        ):
            return exit
    return None


def _holds(functions: tuple[str, ...], due: tuple[str, ...]) -> bool:
    rest = iter(functions)
    return all(name in rest for name in due)

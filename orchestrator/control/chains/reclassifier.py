"""The rules that tell the chains apart as their packets come out of routed instances."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import count, islice

from orchestrator.control.chains.state import PathState, PathVersion
from orchestrator.control.network.hosts import Hosts
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.ports import End
from orchestrator.control.network.switches import RuleRef, Switches, claim, release
from orchestrator.model.boxes import Boxes, box_of
from orchestrator.model.errors import FailedError
from orchestrator.model.match import Prefix
from orchestrator.model.network import Network
from orchestrator.model.sharing import can_share, meets_own_replies
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.exits import Exit, exits_of, own_rules, poses_as
from orchestrator.steering.flow_specs import MAX_ENTRIES, count_entries
from orchestrator.steering.shared_exits import SharedExits, Slot

MAX_EXIT_RULES = 4 * MAX_ENTRIES

_Key = tuple[str, int, str | None]
"""A port, and the destination of the chains whose packets may be alike there."""


_Place = tuple[PathVersion, bool]
"""A version and a direction."""


class _Table:
    """The exits that must be told apart at one port, with their rules."""

    def __init__(self, addresses: Addresses) -> None:
        self.exits: dict[_Place, tuple[int, Exit, list[RuleRef]]] = {}
        """Each with a number that is higher for a newer one."""
        self.shared = SharedExits(addresses)
        self.slots: dict[Slot, list[RuleRef]] = {}
        self._numbers, self._boxes = count(), Boxes[_Place]()
        self._nats: dict[tuple[Prefix, str], dict[_Place, Exit]] = {}
        """By a NAT's address, and its chain's destination."""

    def put(self, place: _Place, exit: Exit, claims: list[RuleRef]) -> list[RuleRef]:
        """Add or replace an exit, and return the claims that it had."""
        if place in self.exits:
            number, old, before = self.exits[place]
            self.shared.remove(number, old)
        else:
            number, before = next(self._numbers), []
            self._boxes.add(place, box_of(exit.chain))
            if nat := _nat(exit):
                self._nats.setdefault(nat, {})[place] = exit
        self.exits[place] = number, exit, claims
        self.shared.add(number, exit)
        return before

    def pop(self, place: _Place) -> list[RuleRef]:
        number, exit, claims = self.exits.pop(place)
        self.shared.remove(number, exit)
        self._boxes.remove(place)
        if nat := _nat(exit):
            del self._nats[nat][place]
            if not self._nats[nat]:
                del self._nats[nat]
        return claims

    def suspects(self, exit: Exit) -> list[Exit]:
        """Return enough of the other chains' exits to show whether a new one may join."""
        nats = {nat: _of_two_chains(exits.values()) for nat, exits in self._nats.items()}
        # Every exit here has been checked against the address of one of two such chains.
        if (nat := _nat(exit)) and len(nats.get(nat, ())) < 2:
            found = [each for _, each, _ in self.exits.values()]
        else:
            boxes = [box_of(exit.chain, back) for back in (False, True)[: 1 + exit.one_port]]
            found = [self.exits[place][1] for box in boxes for place in self._boxes.meeting(box)]
            found += (each for few in nats.values() for each in few)
        return [each for each in found if each.chain.id != exit.chain.id]


@dataclass(eq=False)
class Reclassifier:
    """Owns the exits of the versions that have any. Only the `Installer` has it change them."""

    _network: Network
    _addresses: Addresses
    _switches: Switches
    _instances: Instances
    _hosts: Hosts

    def __post_init__(self) -> None:
        self._tables: dict[_Key, _Table] = {}
        self._exits: dict[PathVersion, list[Exit]] = {}

    def exits(self, state: PathState, version: PathVersion) -> list[Exit]:
        """Return the exits that a version with paths needs."""
        chain, placement = version.placement.chain, version.placement
        if not any(each.passage == "routed" for each in version.paths[0].segments):
            return []
        dedicated = [name for name in chain.functions if chain.is_dedicated(name, self._network)]
        found = exits_of(
            placement, version.paths, version.rank, state.cookie, dedicated, self._addresses
        )
        return list(found)

    def check(self, exits: Iterable[Exit]) -> None:
        """Raise FailedError if some cannot join those that are there.

        The ledger has ruled out most of that. It does not know of broken versions, of the hosts'
        addresses, or of a driver that gives one port.
        """
        for exit in exits:
            state = self._instances.at[exit.node][exit.port]
            if not exit.takes_all and (size := count_entries(exit.specs)) > MAX_EXIT_RULES:
                rules = f"{size} rules after {state.function.name}"
                raise FailedError(f"match: it takes {rules}; the limit is {MAX_EXIT_RULES}")
            if exit.one_port and meets_own_replies(exit.chain):
                raise FailedError(
                    f"instance {state.instance.id} has one port, and cannot tell the chain's "
                    "replies from its requests; give the two ends different hosts or prefixes"
                )
            function = replace(state.function, ports=1 if exit.one_port else 2)
            table = self._tables.get(_key(exit))
            for other in table.suspects(exit) if table else ():
                alike = (
                    f"instance {state.instance.id} cannot tell its packets from {other.chain.id}'s"
                )
                if address := poses_as(exit, other) or poses_as(other, exit):
                    raise FailedError(
                        f"{alike}: the NAT's {address} is also a host's; make it `dedicated`"
                    )
                if not can_share(function, exit.chain, other.chain):
                    advice = "; give the function `ports: 1`" * (
                        function.ports < state.function.ports
                    )
                    raise FailedError(alike + advice)

    def add(self, version: PathVersion, exits: Collection[Exit]) -> list[RuleRef]:
        """Claim some of a version's exits, and return all the rules that those depend on."""
        if exits and version not in self._exits:
            self._stand_in(version, +1)
        needed: list[RuleRef] = []
        for exit in exits:
            self._exits.setdefault(version, []).append(exit)
            needed += self._set(version, exit, exit)
        return needed

    def close(self, version: PathVersion) -> None:
        """Drop a version's packets, and do not leave them to another chain's rules."""
        for exit in self._exits.get(version, ()):
            self._set(version, exit, exit._replace(onward=None))

    def remove(self, version: PathVersion, only: Collection[End] | None = None) -> list[str]:
        """Release a version's exits, or those at some ports, and return their nodes."""
        exits = self._exits.get(version, [])
        gone = [exit for exit in exits if only is None or exit[:2] in only]
        for exit in gone:
            exits.remove(exit)
            self._set(version, exit, None)
        if gone and not exits:
            del self._exits[version]
            self._stand_in(version, -1)
        return [exit.node for exit in gone]

    def versions_at(self, end: End) -> list[PathVersion]:
        tables = (table for key, table in self._tables.items() if key[:2] == end)
        return list(dict.fromkeys(version for table in tables for version, _ in table.exits))

    def _set(self, version: PathVersion, exit: Exit, new: Exit | None) -> list[RuleRef]:
        if _key(exit) not in self._tables:
            self._tables[_key(exit)] = _Table(self._addresses)
        table, switch = self._tables[_key(exit)], self._switches.by_node[exit.node]
        place = version, exit.reply
        own = claim((switch, rule) for rule in own_rules(new)) if new else []
        before, needed = table.put(place, new, own) if new else table.pop(place), own.copy()
        for slot, rules in table.shared.take_changes():
            before += table.slots.pop(slot, [])
            if rules:
                table.slots[slot] = claim((switch, rule) for rule in rules)
                needed += table.slots[slot]
        release(before)
        if not table.exits:
            del self._tables[_key(exit)]
        return needed

    def _stand_in(self, version: PathVersion, change: int) -> None:
        """No question for a NAT's address could pass a router, so the switch answers it."""
        chain = version.chain
        if chain.symmetric and chain.translated_source:
            self._hosts.stand_in(chain.destination, chain.translated_source, change)


def _key(exit: Exit) -> _Key:
    return exit.node, exit.port, None if exit.one_port else exit.chain.destination


def _nat(exit: Exit) -> tuple[Prefix, str] | None:
    outside = exit.chain.translated_source
    return (outside, exit.chain.destination) if outside else None


def _of_two_chains(exits: Collection[Exit]) -> list[Exit]:
    first = next(iter(exits))
    return [first, *islice((each for each in exits if each.chain.id != first.chain.id), 1)]

"""The rules that tell the chains apart as their packets come out of routed instances."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

from orchestrator.control.chains.state import PathState, PathVersion
from orchestrator.control.network.hosts import Hosts
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.ports import End
from orchestrator.control.network.switches import RuleRef, Switches, claim, release
from orchestrator.model.errors import FailedError
from orchestrator.model.network import Network
from orchestrator.model.sharing import can_share, meets_own_replies
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.exits import Exit, exits_of, own_rules, poses_as, shared_rules
from orchestrator.steering.flow_specs import MAX_ENTRIES, count_entries

MAX_EXIT_RULES = 4 * MAX_ENTRIES

_Key = tuple[str, int, str | None]
"""A port, and the destination of the chains whose packets may be alike there."""


@dataclass
class _Table:
    exits: dict[tuple[PathVersion, bool], tuple[Exit, list[RuleRef]]] = field(default_factory=dict)
    """By version and direction, oldest first."""
    shared: list[RuleRef] = field(default_factory=list)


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
            if not exit.takes_all and (count := count_entries(exit.specs)) > MAX_EXIT_RULES:
                rules = f"{count} rules after {state.function.name}"
                raise FailedError(f"match: it takes {rules}; the limit is {MAX_EXIT_RULES}")
            if exit.one_port and meets_own_replies(exit.chain):
                raise FailedError(
                    f"instance {state.instance.id} has one port, and cannot tell the chain's "
                    "replies from its requests; give the two ends different hosts or prefixes"
                )
            function = replace(state.function, ports=1 if exit.one_port else 2)
            for other, _ in self._tables.get(_key(exit), _Table()).exits.values():
                if other.chain.id == exit.chain.id:
                    continue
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
        table, switch = (
            self._tables.setdefault(_key(exit), _Table()),
            self._switches.by_node[exit.node],
        )
        place, own = (version, exit.reply), list[RuleRef]()
        before = [*table.shared, *table.exits.get(place, (exit, []))[1]]
        if new is None:
            del table.exits[place]
        else:
            own = claim((switch, rule) for rule in own_rules(new))
            table.exits[place] = new, own
        rules = shared_rules([each for each, _ in table.exits.values()], self._addresses)
        table.shared = claim((switch, rule) for rule in rules)
        release(before)
        if not table.exits:
            del self._tables[_key(exit)]
        return [*own, *table.shared]

    def _stand_in(self, version: PathVersion, change: int) -> None:
        """No question for a NAT's address could pass a router, so the switch answers it."""
        chain = version.chain
        if chain.symmetric and chain.translated_source:
            self._hosts.stand_in(chain.destination, chain.translated_source, change)


def _key(exit: Exit) -> _Key:
    return exit.node, exit.port, None if exit.one_port else exit.chain.destination

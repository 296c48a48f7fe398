"""Chains: the traffic to take, and the functions that it must cross."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, pairwise
from math import fsum, inf
from typing import Any

from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Match, Prefix
from orchestrator.model.network import Network

MAX_FUNCTIONS = 32
MAX_PRIORITY = 1000


@dataclass(frozen=True)
class Chain:
    """A demand from one node's hosts to another's, through a partially ordered set of functions."""

    id: str
    source: str
    destination: str
    bandwidth: float
    functions: tuple[str, ...] = ()
    order: tuple[tuple[str, ...], ...] | None = None
    """Sequences that must hold. None: the functions run as listed."""
    max_latency: float | None = None
    anti_affinity: tuple[tuple[str, str], ...] = ()
    symmetric: bool = False
    match: Match = field(default_factory=Match)
    priority: int = 0
    """Where matches overlap on the live network, the higher priority takes the packet."""
    dedicated: tuple[str, ...] = ()
    """Functions whose steps each get an instance that serves nothing else."""
    pinned: bool = False
    """Only a failure moves the chain."""
    bypass: tuple[str, ...] = ()
    """Functions to go around while they are down."""
    translated_source: Prefix | None = None
    """What a NAT in the chain turns the source address into, so replies can be recognised."""
    source_host: str | None = None
    """The one host of the node `source` whose packets the chain takes. None: all of them."""
    destination_host: str | None = None

    def __post_init__(self) -> None:
        if len(self.functions) > MAX_FUNCTIONS:
            raise BadInputError(
                f"{len(self.functions)} functions; the limit is {MAX_FUNCTIONS}", ("functions",)
            )
        for key, names in ("dedicated", self.dedicated), ("bypass", self.bypass):
            for i, name in enumerate(names):
                self._require_own(name, key, i)
        for i, sequence in enumerate(self.order or ()):
            for j, name in enumerate(sequence):
                self._require_own(name, "order", i, j)
                if self.functions.count(name) > 1:
                    raise BadInputError(
                        f"{name!r} repeats in the chain, so `order` cannot name it", ("order", i, j)
                    )
        before = self.predecessors if self.order else ()
        if cycle := [self.functions[i] for i, bits in enumerate(before) if bits >> i & 1]:
            raise BadInputError(f"a cycle through {', '.join(map(repr, cycle))}", ("order",))

    def __hash__(self) -> int:
        return hash(self.id)  # Each admission asks several caches, and one id has few forms.

    def _require_own(self, name: str, *field: str | int) -> None:
        if name not in self.functions:
            raise BadInputError(f"{name!r} is not among the chain's functions", field)

    @cached_property
    def predecessors(self) -> tuple[int, ...]:
        """For each entry of `functions`, a bit for every entry that must come before it.

        The relation is transitive. Copies of one function are interchangeable, so they are
        ordered as listed.
        """
        count = len(self.functions)
        if self.order is None:
            return tuple((1 << i) - 1 for i in range(count))
        before = [0] * count
        last: dict[str, int] = {}
        for i, name in enumerate(self.functions):
            if name in last:
                before[i] = 1 << last[name]
            last[name] = i
        for sequence in self.order:
            for first, second in pairwise(sequence):
                before[last[second]] |= 1 << last[first]
        for via in range(count):
            for i in range(count) if before[via] else ():
                if before[i] >> via & 1:
                    before[i] |= before[via]
        return tuple(before)

    @property
    def load(self) -> float:
        """What one step puts on its instance."""
        return self.bandwidth * 2 if self.symmetric else self.bandwidth

    @property
    def ends(self) -> tuple[str, str]:
        """The source and destination as users name them: a host, or else a node."""
        return self.source_host or self.source, self.destination_host or self.destination

    def at_its_hosts(self, network: Network) -> "Chain":
        """Return the chain with each end that names a host at that host's node."""
        changes: dict[str, Any] = {}
        for key, name in zip(("source", "destination"), self.ends, strict=True):
            node = network.host_nodes.get(name)
            if node is not None:
                changes |= {key: node, f"{key}_host": name}
        return replace(self, **changes) if changes else self

    def is_dedicated(self, function: str, network: Network) -> bool:
        """Tell whether the chain's steps through this function need instances to themselves."""
        return function in self.dedicated or not network.functions[function].tagged

    def check(self, network: Network) -> None:
        """Raise BadInputError if the chain names something that the network lacks."""
        network.require_end(self.source, self.source_host, "source")
        network.require_end(self.destination, self.destination_host, "destination")
        for i, name in enumerate(self.functions):
            if name not in network.functions:
                network.require_function(name, "functions", i)
        for i, pair in enumerate(self.anti_affinity):
            for side, name in enumerate(pair):
                network.require_function(name, "anti_affinity", i, side)

    def without(self, functions: frozenset[str]) -> "Chain":
        """Return the chain less some functions. What their place implied for the rest holds."""

        def kept(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(name for name in names if name not in functions)

        order = self.order and tuple(
            (first, second)
            for j, second in enumerate(self.functions)
            for i, first in enumerate(self.functions)
            if self.predecessors[j] >> i & 1 and first != second and not {first, second} & functions
        )
        return replace(
            self,
            functions=kept(self.functions),
            order=order,
            dedicated=kept(self.dedicated),
            bypass=kept(self.bypass),
        )


# A position is an index into `Chain.functions`.


def topological_order(chain: Chain) -> list[int]:
    """Return the positions, each after all that must precede it."""
    return sorted(range(len(chain.functions)), key=lambda i: chain.predecessors[i].bit_count())


def precedence_pairs(chain: Chain) -> list[tuple[int, int]]:
    """Return the order's transitive reduction: the pairs of positions that imply all others."""
    pairs = []
    for second, before in enumerate(chain.predecessors):
        earlier = [i for i in range(len(chain.functions)) if before >> i & 1]
        for first in earlier:
            if not any(chain.predecessors[via] >> first & 1 for via in earlier):
                pairs.append((first, second))
    return pairs


def anti_affinity_pairs(chain: Chain, network: Network) -> list[tuple[int, int]]:
    """Return the pairs of positions that the network's or the chain's rules keep off one node."""
    if not (apart := {*network.anti_affinity, *chain.anti_affinity}):
        return []
    return [
        (i, j)
        for (i, one), (j, other) in combinations(enumerate(chain.functions), 2)
        if (one, other) in apart or (other, one) in apart
    ]


def latency_for_links(chain: Chain, network: Network) -> float:
    """Return the chain's latency limit less its functions' delays. Infinite if it has none."""
    if chain.max_latency is None:
        return inf
    return chain.max_latency - fsum(network.functions[name].delay for name in chain.functions)

"""What a chain does to packets, and when one chain's treatment is good enough for another's."""

from functools import lru_cache
from typing import NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.steering.flow_specs import traffic_of


class Treatment(NamedTuple):
    """The functions that one direction of a chain crosses, and their partial order."""

    functions: tuple[str, ...]
    predecessors: tuple[int, ...]
    reply: bool
    owner: str | None = None
    """The chain's id, if its instances are dedicated or translate, and so suit no other."""
    translated: bool = False
    """These are replies that only the chain's own NAT knows."""

    @classmethod
    def of(cls, chain: Chain, reply: bool = False, translated: bool = False) -> "Treatment":
        owner = chain.id if chain.dedicated or chain.translated_source else None
        return cls(chain.functions, chain.predecessors, reply, owner, translated)

    def can_take(self, other: "Treatment") -> bool:
        """Tell whether packets that are due the other treatment may be sent this way."""
        private = self.owner is not None or other.translated
        return (not private or self.owner == other.owner) and includes(self, other)


def fulfils(given: Chain, due: Chain) -> bool:
    """Tell whether one form of a chain takes another's packets, through all of its functions."""
    if given is due or given == due:
        return True
    certain = given.without(frozenset(given.bypass) - frozenset(due.bypass))
    same_traffic = traffic_of(given) == traffic_of(due)
    return same_traffic and includes(Treatment.of(certain), Treatment.of(due))


@lru_cache(1 << 14)
def includes(given: Treatment, due: Treatment) -> bool:
    """Tell whether one treatment has all of another's functions, in its order and direction.

    Direction counts, since a firewall trusts its two sides differently. Copies of a function are
    paired off in order, which may miss another way to pair them, and so errs toward no.
    """
    if not due.functions:
        return True
    places = []
    for i, name in enumerate(due.functions):
        copies = [j for j, each in enumerate(given.functions) if each == name]
        if (earlier := due.functions[:i].count(name)) >= len(copies):
            return False
        places.append(copies[earlier])
    return given.reply == due.reply and all(
        given.predecessors[places[i]] >> places[j] & 1
        for i, before in enumerate(due.predecessors)
        for j in range(len(places))
        if before >> j & 1
    )

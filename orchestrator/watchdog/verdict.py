"""Whether a delivery is right, given the claims to its packets."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.watchdog.flows import Crossing
from orchestrator.watchdog.ownership import Candidates, Claim, Rivals, highest

Forms = Mapping[str, Sequence[tuple[Claim, ...]]]
"""For each chain id, the claims of each form that the chain may have."""


class Delivery(NamedTuple):
    """All that a chain cares to know of how a packet left the network."""

    crossings: tuple[Crossing, ...]
    node: str
    is_at_destination: bool
    """Whether its port has the address that the packet was sent to."""
    is_tagged: bool

    def missed(self, claim: Claim) -> tuple[str, ...]:
        """Return the functions that it did not cross in their turn and in the right direction."""
        if claim.kind == "error":
            return ()
        return _missed(claim, self.crossings)

    def is_astray(self, claim: Claim) -> bool:
        if claim.is_translated:
            return self.node != claim.chain.source
        return not self.is_at_destination

    def satisfies(self, claim: Claim) -> bool:
        return not (self.is_tagged or self.is_astray(claim) or self.missed(claim))


def is_right(delivery: Delivery, candidates: Candidates, policies: Iterable[Forms]) -> bool:
    """Tell whether some policy, with some choice of its chains' forms, allows a delivery."""
    claims = frozenset[Claim]().union(*candidates)
    satisfied = frozenset(filter(delivery.satisfies, claims))
    if not satisfied:
        return False
    ids = sorted({claim.chain.id for claim in claims})
    for policy in policies:
        options = {id: list({claims.intersection(f) for f in policy.get(id) or [()]}) for id in ids}
        if _Choice(candidates, satisfied).exists(options):
            return True
    return False


def wronged(delivery: Delivery | None, candidates: Candidates) -> list[Claim]:
    """Return the owners to name for a wrong delivery, or for packets that were never delivered."""
    failed: set[Claim] = set()
    lesser: set[Claim] = set()
    for rivals in candidates:
        satisfied = frozenset(filter(delivery.satisfies, rivals) if delivery else ())
        owners = [claim for claim in highest(rivals - satisfied) if claim.kind != "error"]
        (lesser if _may_allow(rivals, rivals, satisfied) else failed).update(owners)
    return sorted(failed or lesser, key=lambda c: (c.chain.id, c.kind, c.is_translated))


class _Choice:
    """A backtracking search, with forward checking, for forms under which a delivery is right.

    An option is what one form of a chain claims of the packets. Nearly every chain has just one.
    """

    def __init__(self, candidates: Candidates, satisfied: Rivals) -> None:
        self._candidates, self._satisfied = candidates, satisfied

    def exists(self, options: Mapping[str, list[Rivals]]) -> bool:
        pending = [dict(options)]
        while pending:
            options = pending.pop()
            if self._may_be_right({id: each[:1] for id, each in options.items()}):
                return True
            options = self._pruned(options)
            if not (all(options.values()) and self._may_be_right(options)):
                continue
            if open_ids := [id for id, each in options.items() if each[1:]]:
                pending += [{**options, open_ids[0]: [each]} for each in options[open_ids[0]]]
            else:
                return True
        return False

    def _may_be_right(self, options: Mapping[str, list[Rivals]]) -> bool:
        """Every datagram that is owned must allow the delivery, and at least one must be."""
        sure, possible = _bounds(options)
        is_allowed = False
        for rivals in self._candidates:
            if _may_allow(rivals & sure, rivals & possible, self._satisfied):
                is_allowed = True
            elif _has_owner(rivals & sure):
                return False
        return is_allowed

    def _pruned(self, options: Mapping[str, list[Rivals]]) -> dict[str, list[Rivals]]:
        """Drop each option that forbids the delivery whatever forms the other chains have."""
        sure, possible = _bounds(options)
        contested = defaultdict(list)
        for rivals in self._candidates:
            for claim in rivals:
                contested[claim].append(rivals)

        def forbids(option: Rivals, others: Rivals) -> bool:
            return any(
                not _may_allow(
                    (rivals & sure) | (rivals & option),
                    (rivals & possible) - others,
                    self._satisfied,
                )
                for claim in option
                if claim.kind != "error"
                for rivals in contested[claim]
            )

        return {
            id: [one for one in each if not forbids(one, frozenset[Claim]().union(*each) - one)]
            for id, each in options.items()
        }


def _bounds(options: Mapping[str, list[Rivals]]) -> tuple[Rivals, Rivals]:
    """Return the claims that hold under every choice of options, and those under some."""
    sure = frozenset(claim for each in options.values() if not each[1:] for claim in each[0])
    return sure, frozenset(claim for each in options.values() for one in each for claim in one)


def _may_allow(sure: Rivals, possible: Rivals, satisfied: Collection[Claim]) -> bool:
    """Tell whether one datagram's claims may allow a delivery. It is exact if all are sure."""
    met = [claim for claim in possible if claim in satisfied]
    if not _has_owner(sure) and any(claim.kind == "error" for claim in met):
        return True
    unmet = (claim for claim in sure if claim not in satisfied)
    if _top(met, translated=False) > _top(unmet, translated=False):
        return True
    # Only a NAT knows whose reply it is, so any chain that translates to the address will do.
    is_nat_reply = _top(possible, translated=True) >= _top(sure, translated=False)
    return is_nat_reply and _top(met, translated=True) >= 0


def _has_owner(claims: Rivals) -> bool:
    return any(claim.kind != "error" for claim in claims)


def _top(claims: Iterable[Claim], translated: bool) -> int:
    return max((claim.rank for claim in claims if claim.is_translated == translated), default=-1)


@lru_cache(1 << 12)
def _missed(claim: Claim, crossings: tuple[Crossing, ...]) -> tuple[str, ...]:
    is_forward = claim.kind == "forward"
    met = [function for function, way in crossings if way in (is_forward, None)]
    return _left_over(claim.chain, met if is_forward else met[::-1])


def _left_over(chain: Chain, met: Iterable[str]) -> tuple[str, ...]:
    """Tick off each function as soon as its predecessors are done, which never loses a match."""
    done = sum(1 << i for i, name in enumerate(chain.functions) if name in chain.bypass)
    for function in met:
        for i, name in enumerate(chain.functions):
            if name == function and not (done >> i & 1 or chain.predecessors[i] & ~done):
                done |= 1 << i
                break
    return tuple(name for i, name in enumerate(chain.functions) if not done >> i & 1)

"""Leaks: the outcomes that no policy allows, and how to tell an operator of them."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

from orchestrator.model.network import Network
from orchestrator.watchdog.addresses import addresses_of
from orchestrator.watchdog.dataplane import Dataplane, Port
from orchestrator.watchdog.diagrams import Headers, difference, partition
from orchestrator.watchdog.flows import PRIORITY_TAG
from orchestrator.watchdog.functions import Functions
from orchestrator.watchdog.headers import DESTINATION, NEIGHBOUR_DISCOVERY, SOURCE, describe
from orchestrator.watchdog.ownership import Candidates, Claim, Ownership, Policy
from orchestrator.watchdog.reachability import Outcome, Reachability
from orchestrator.watchdog.verdict import Delivery, is_right, wronged


class Leak(NamedTuple):
    """Packets that skip a function, go astray or loop."""

    chain: str | None
    """The chain that owns them, if any does."""
    node: str
    """Where they enter."""
    message: str
    """One such packet, what it crosses and where it leaves."""


class Violation(NamedTuple):
    """A set of headers that all go wrong in the same way."""

    ingress: Port
    headers: Headers
    outcome: Outcome
    candidates: Candidates
    delivery: Delivery | None = None


def find_leaks(
    network: Network, policies: Sequence[Policy], dataplane: Dataplane, limit: int = 100
) -> list[Leak]:
    """Follow every frame that can enter by a host port, and return those that go wrong.

    A delivery is a leak only if it is wrong under every policy, for every choice of forms. A drop
    is never one, and a loop always is. There is at most one leak for each chain and node, and the
    search stops at `limit`.
    """
    leaks: dict[tuple[str | None, str], Leak] = {}
    for violation in violations(network, policies, dataplane, repeats=False):
        node = violation.ingress[0]
        owners: Sequence[Claim | None] = wronged(violation.delivery, violation.candidates)
        for claim in owners or [None]:
            id = claim.chain.id if claim else None
            if len(leaks) < limit and (id, node) not in leaks:
                leaks[id, node] = Leak(id, node, _explain(violation, claim))
        if len(leaks) >= limit:
            break
    return list(leaks.values())


def violations(
    network: Network, policies: Sequence[Policy], dataplane: Dataplane, repeats: bool = True
) -> Iterator[Violation]:
    """Yield every set of headers that goes wrong. `repeats` is as for `Reachability.outcomes`."""
    addresses = addresses_of(network)
    ownership, reachability = Ownership(addresses, policies), Reachability(network, dataplane)

    def behind(field: int, port: Port) -> Headers:
        return addresses.behind(field, port[0], dataplane.hosts[port].port)

    allows = cache(partial(is_right, policies=ownership.policies))
    for ingress in dataplane.hosts:
        node = ingress[0]
        for outcome in reachability.outcomes(ingress, Functions(network, ownership, node), repeats):
            flow, headers = outcome.flow, outcome.flow.headers
            if flow.entered_tagged:
                yield Violation(ingress, headers, outcome, frozenset())
                continue
            if outcome.kind != "loop":
                headers = difference(headers, NEIGHBOUR_DISCOVERY)
            by_source = partition(headers, behind(SOURCE, ingress))
            if forged := by_source.get(None):
                yield Violation(ingress, forged, outcome, frozenset())
            for candidates, claimed in ownership.split(node, by_source.get(True)):
                if outcome.kind != "delivered":
                    yield Violation(ingress, claimed, outcome, candidates)
                    continue
                for is_home, part in partition(claimed, behind(DESTINATION, outcome.port)).items():
                    egress = outcome.port[0]
                    delivery = Delivery(flow.crossings, egress, bool(is_home), bool(flow.tags))
                    if not allows(delivery, candidates):
                        yield Violation(ingress, part, outcome, candidates, delivery)


def _explain(violation: Violation, claim: Claim | None) -> str:
    outcome = violation.outcome
    crossed = ", then ".join(
        f"{function} backwards" if is_forward is False else function
        for function, is_forward in outcome.flow.crossings
    )
    tag = " with a priority tag" if outcome.flow.entry_tags == (PRIORITY_TAG,) else ""
    story = (
        f"{describe(violation.headers)}{tag} enters at {_place(violation.ingress)}, "
        f"crosses {crossed or 'no function'}, and "
    )
    if outcome.kind == "loop":
        return f"{story}goes round a loop through {_place(outcome.port)}"
    if outcome.kind == "unfollowed":
        return f"{story}cannot be followed, since a rule at {outcome.port[0]} {outcome.cause}"
    return f"{story}leaves at {_place(outcome.port)}: {_fault(violation, claim)}"


def _fault(violation: Violation, claim: Claim | None) -> str:
    delivery = violation.delivery
    if violation.outcome.flow.entered_tagged:
        return "no chain carries a host's own tags"
    if claim is None or delivery is None:
        return "no chain owns it"
    faults = []
    if missed := delivery.missed(claim):
        direction = "" if claim.kind == "forward" else " backwards"
        faults.append(f"still has to cross {', '.join(missed)}{direction}")
    if delivery.is_astray(claim):
        faults.append("leaves by the wrong port")
    if delivery.is_tagged:
        faults.append("still has a VLAN tag")
    role = "a packet" if claim.kind == "forward" else "a reply"
    return f"as {role} of chain {claim.chain.id!r}, it {' and '.join(faults)}"


def _place(port: Port) -> str:
    return f"{port[0]} port {port[1]}"

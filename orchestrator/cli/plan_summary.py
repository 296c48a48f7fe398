"""A plan in a few lines, for people."""

from collections import Counter
from collections.abc import Iterator, Sequence
from math import fsum

from orchestrator.cli.common import out
from orchestrator.experiments.load import Load
from orchestrator.formats.plans import route_text
from orchestrator.model.chain import Chain
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, Plan, Rejection

MAX_LISTED = 20
"""Placements, and rejections. The JSON form has them all."""
MAX_FULLEST = 3
_ENDINGS = {
    "done": "",
    "optimal": ", optimal",
    "time_limit": ", stopped at the time limit",
    "interrupted": ", interrupted",
}


def print_summary(plan: Plan, network: Network, chain: str | None = None) -> None:
    """Print the totals, then the first placements and rejections, or those of one chain."""
    placements = [each for each in plan.placements if chain in (None, each.chain.id)]
    rejected = [each for each in plan.rejected if chain in (None, each.chain.id)]
    lines = [f"{label:<11}{text}" for label, text in _totals(plan, network)]
    lines += _section("Placements", [_placement(each, network) for each in placements])
    lines += _section("Rejected", [_rejection(each) for each in rejected])
    if plan.notes:
        lines += ["", "Notes", *(f"  {note}" for note in plan.notes)]
    for line in lines:
        # Names come from a file, and must not be able to send commands to the terminal.
        out.print("".join(c if c.isprintable() else repr(c)[1:-1] for c in line))


def _totals(plan: Plan, network: Network) -> Iterator[tuple[str, str]]:
    seconds = f"{plan.seconds:.3f}" if plan.seconds < 1 else f"{plan.seconds:.1f}"
    yield "Method", f"{plan.method}, {plan.rules} rules, {seconds} s{_ENDINGS[plan.status]}"
    chains = f"{len(plan.placements):,} placed, {len(plan.rejected):,} rejected"
    if plan.rejected:
        chains += f" ({_mbits(fsum(each.chain.bandwidth for each in plan.rejected))} Mbit/s)"
    yield "Chains", chains
    if plan.rejected and plan.bandwidth_bound is not None:
        carried = _mbits(fsum(each.chain.bandwidth for each in plan.placements))
        yield "Carried", f"{carried} Mbit/s; no plan carries over {plan.bandwidth_bound:,.7g}"
    if plan.moves:
        yield "Moves", f"{plan.moves:,}"
    routing, functions = plan.cost
    yield "Cost", f"{plan.cost.total:,.2f} = routing {routing:,.2f} + functions {functions:,.2f}"
    if plan.lower_bound is not None:
        gap = "" if plan.gap is None else f", gap {plan.gap:.3%}"
        yield "Bound", f"{plan.lower_bound:,.2f}{gap}"
    if plan.instances:
        counts = Counter(instance.function for instance in plan.instances)
        each = ", ".join(f"{name} {counts[name]}" for name in network.functions if counts[name])
        yield "Instances", f"{len(plan.instances):,}: {each}"
    yield from _fullest(Load.of(plan, network), network)


def _fullest(load: Load, network: Network) -> Iterator[tuple[str, str]]:
    nodes = [(used, network.nodes[node].cores, node) for node, used in load.cores.items()]
    links = [(used, network.links[link].bandwidth, link) for link, used in load.links.items()]
    for label, unit, rows in ("Nodes", "cores", nodes), ("Links", "Mbit/s", links):
        in_use = sorted((row for row in rows if row[0] and row[1]), key=lambda r: -r[0] / r[1])
        fullest = "; ".join(
            f"{name} {_mbits(used)} of {_mbits(limit)}"
            for used, limit, name in in_use[:MAX_FULLEST]
        )
        if in_use:
            yield label, f"fullest, in {unit}: {fullest}"


def _section(title: str, lines: Sequence[str]) -> Iterator[str]:
    if lines:
        yield from ("", title)
    yield from (f"  {line}" for line in lines[:MAX_LISTED])
    if len(lines) > MAX_LISTED:
        yield f"  and {len(lines) - MAX_LISTED:,} more: see --json, or --chain ID"


def _placement(placement: Placement, network: Network) -> str:
    figures = f"{_mbits(placement.chain.bandwidth)} Mbit/s, {placement.latency(network):.4g} ms"
    return f"{placement.chain.id} ({_hosts(placement.chain)}{figures}): {route_text(placement)}"


def _rejection(rejection: Rejection) -> str:
    chain = rejection.chain
    return f"{chain.id} ({_hosts(chain)}{_mbits(chain.bandwidth)} Mbit/s): {rejection.reason}"


def _hosts(chain: Chain) -> str:
    """Name the ends if one is a host, since a route shows only nodes."""
    return f"{' to '.join(chain.ends)}, " if chain.source_host or chain.destination_host else ""


def _mbits(value: float) -> str:
    return f"{value:,.10g}"

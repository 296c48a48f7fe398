"""The judge of placements and plans. It shares only the model with the searches that it checks."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations, filterfalse, pairwise
from math import isclose

from orchestrator.model.chain import Chain
from orchestrator.model.cost import Cost
from orchestrator.model.ledger import Ledger, Pool, instances_for
from orchestrator.model.network import Network
from orchestrator.model.plan import MAX_MEMBERS, Placement, Plan, Step
from orchestrator.model.rule_set import RULE_SETS, Rules
from orchestrator.model.sharing import shares_freely

SLACK = 1e-6


def placement_faults(placement: Placement, ledger: Ledger, *, new: bool = True) -> list[str]:
    """Return every reason not to add a placement to the ledger.

    What the chain already holds counts as free, since a packet follows only one placement.
    Only a `new` placement has to keep off what is barred.
    """
    faults = list(shape_faults(placement, ledger.network, ledger.rules))
    if faults:
        return faults
    return [
        *(_barred_faults(placement, ledger) if new else ()),
        *_bandwidth_faults(placement, ledger),
        *_instance_faults(placement, ledger),
    ]


def shape_faults(placement: Placement, network: Network, rules: Rules) -> Iterator[str]:
    """Yield what is wrong with a placement even on an empty network."""
    chain, path, steps = placement.chain, placement.path, placement.steps
    if not path or (path[0], path[-1]) != (chain.source, chain.destination):
        yield f"the path does not run from {chain.source} to {chain.destination}"
        return
    if len(placement.links) != len(path) - 1:
        yield f"a path of {len(path)} nodes cannot have {len(placement.links)} links"
        return
    crossed = zip(placement.links, path, path[1:], strict=False)
    if stray := next(filterfalse(network.hops.__contains__, crossed), None):
        yield "no link {} joins {} and {}".format(*stray)
        return
    names, hops = [step.function for step in steps], [step.hop for step in steps]
    if sorted(names) != sorted(chain.functions):
        yield "the steps are not the chain's functions"
        return
    if hops != sorted(hops) or any(not 0 <= hop < len(path) for hop in hops):
        yield "the steps do not follow the path"
        return

    simple_paths, functions_on_source, pooled = RULE_SETS[rules]
    is_simple = 1 < len(set(path)) == len(path)
    if (simple_paths and not is_simple) or (0 in hops and not functions_on_source):
        yield "the paper's rules allow no node twice and no function on the source"
    if not pooled and any(step.instance is None for step in steps):
        yield "a step names no instance"
    for step in () if pooled else steps:
        if len(step.instances) > 1:
            yield from _spread_faults(step, network)
    if chain.order is None and tuple(names) != chain.functions:
        yield "the functions do not run as listed"
    for sequence in chain.order or ():
        for first, second in pairwise(sequence):
            if names.index(first) > names.index(second):
                yield f"{second} runs before {first}"
    apart = {*network.anti_affinity, *chain.anti_affinity}
    for one, other in combinations(steps if apart else (), 2):
        pair = one.function, other.function
        if path[one.hop] == path[other.hop] and (pair in apart or pair[::-1] in apart):
            yield f"{pair[0]} and {pair[1]} share node {path[one.hop]}"
    if chain.max_latency is not None:
        latency = placement.latency(network)
        if latency > chain.max_latency + SLACK:
            yield f"the latency is {latency:g} ms; the limit is {chain.max_latency:g} ms"


def _spread_faults(step: Step, network: Network) -> Iterator[str]:
    name, count = step.function, len(step.instances)
    if not network.functions[name].scale_out:
        yield f"{name} is spread over {count} instances, but has no `scale_out`"
    if count > MAX_MEMBERS:
        yield f"{name} is spread over {count} instances; the limit is {MAX_MEMBERS}"
    if len(set(step.instances)) < count:
        yield f"{name} is spread over one instance twice"


def _barred_faults(placement: Placement, ledger: Ledger) -> Iterator[str]:
    if not ledger.barred:
        return
    used = [("node", node, "") for node in placement.path]
    used += [("link", link, "") for link in placement.links]
    for step in placement.steps:
        node = placement.path[step.hop]
        used += [("compute", node, ""), ("site", node, step.function)]
        used += [("instance", id, "") for id in step.instances]
    for kind, name, function in dict.fromkeys(used):
        if (kind, name, function) in ledger.barred:
            yield f"{kind} {name} {function}".rstrip() + " is not available"


def _bandwidth_faults(placement: Placement, ledger: Ledger) -> Iterator[str]:
    chain, network = placement.chain, ledger.network
    crossings: dict[tuple[str, str], int] = {}
    for tails in (placement.path, placement.path[1:])[: 1 + chain.symmetric]:
        for crossing in zip(placement.links, tails, strict=False):
            crossings[crossing] = crossings.get(crossing, 0) + 1
    for (link, tail), count in crossings.items():
        arc, limit = network.arc(link, tail), network.links[link].bandwidth
        if ledger.load(arc) + count * chain.bandwidth <= limit:
            continue
        load = ledger.load(arc) - ledger.held(chain.id, arc) + count * chain.bandwidth
        if load > limit + SLACK:
            yield f"link {link} would carry {load:g} of {limit:g} Mbit/s from {tail}"


def _instance_faults(placement: Placement, ledger: Ledger) -> Iterator[str]:
    chain, network = placement.chain, ledger.network
    pooled, whole = ledger.rule_set.pooled, chain.load
    uses: dict[tuple[str, str, str | None], list[float]] = {}
    for step in placement.steps:
        members = (None,) if pooled else step.instances
        for id in members:
            use = placement.path[step.hop], step.function, id
            uses.setdefault(use, []).append(whole / len(members))
    if not pooled and len({instance for _, _, instance in uses}) < len(uses):
        yield "one instance id is used for two nodes or functions"
    opened: dict[tuple[str, str], int] = defaultdict(int)
    for (node, function, name), shares in uses.items():
        count, rate = len(shares), network.functions[function].rate
        owner = chain.id if chain.is_dedicated(function, network) else None
        target = Pool(node, function, owner) if name is None else name
        load = ledger.load(target) - ledger.held(chain.id, target) + sum(shares)
        if name is None:
            running = sum(i.owner == owner for i in ledger.instances_at(node, function))
            needed = count * instances_for(chain.load, rate) if owner else instances_for(load, rate)
            opened[node, function] += max(0, needed - running)
            continue
        instance = ledger.instances.get(name)
        if instance is None:
            opened[node, function] += 1
        elif (instance.node, instance.function) != (node, function):
            yield f"instance {name} is not a {function} on {node}"
        elif instance.owner != owner:
            yield f"instance {name} is " + (
                f"dedicated to {instance.owner}" if instance.owner else "shared"
            )
        if owner and count > 1:
            yield f"instance {name} is dedicated, but serves {count} steps"
        elif count > 1 and not shares_freely(network.functions[function]):
            yield f"instance {name} serves {count} steps of the chain, and cannot tell them apart"
        if not owner and (tenant := ledger.conflicts(chain, function).get(name)):
            yield f"instance {name} serves {tenant}, and cannot tell the two chains' packets apart"
        if load > rate + SLACK:
            yield f"instance {name} would carry {load:g} of {rate:g} Mbit/s"
    if opened:
        yield from _opening_faults(+Counter(opened), ledger)


def _opening_faults(opened: Counter[tuple[str, str]], ledger: Ledger) -> Iterator[str]:
    network = ledger.network
    cores: Counter[str] = Counter()
    for (node, function), count in opened.items():
        cores[node] += count * network.functions[function].cores
        limit = network.functions[function].limit(node)
        if limit is not None and len(ledger.instances_at(node, function)) + count > limit:
            yield f"node {node} can run at most {limit} of {function}"
    for node, needed in cores.items():
        left = ledger.cores_left[network.node_index[node]]
        if needed > max(left, 0):
            yield f"node {node} has {left} cores left, and {needed} are needed"


def plan_faults(plan: Plan, network: Network, chains: Iterable[Chain]) -> list[str]:
    """Return every way in which a plan breaks a rule or misstates its cost."""
    mentions = Counter(placement.chain.id for placement in plan.placements)
    mentions.update(rejection.chain.id for rejection in plan.rejected)
    wanted = dict.fromkeys(chain.id for chain in chains)
    faults = [f"{c}: placed or rejected {mentions[c]} times" for c in wanted if mentions[c] != 1]
    faults += [f"{c}: not in the scenario" for c in mentions if c not in wanted]
    faults += [
        f"instance {i.id}: no function {i.function} or no node {i.node}"
        for i in plan.instances
        if i.function not in network.functions or i.node not in network.nodes
    ]
    ids = Counter(instance.id for instance in plan.instances)
    faults += [f"instance {name}: listed {n} times" for name, n in ids.items() if n > 1]
    if faults:
        return faults

    ledger = Ledger(network, plan.rules)
    listed = Counter((instance.node, instance.function) for instance in plan.instances)
    faults += _opening_faults(listed, ledger)
    for placement in plan.placements:
        broken = placement_faults(placement, ledger)
        faults += (f"{placement.chain.id}: {fault}" for fault in broken)
        if not broken:
            ledger.add(placement)
    faults += _listing_faults(plan, ledger)
    return faults or list(_cost_faults(plan, network))


def _listing_faults(plan: Plan, ledger: Ledger) -> Iterator[str]:
    """Yield the instances that the placements need and the plan does not list."""
    if not ledger.rule_set.pooled:
        listed = {instance[:3] for instance in plan.instances}
        for needed in ledger.instances.values():
            if needed[:3] not in listed:
                yield f"instance {needed.id}: not listed as a {needed.function} on {needed.node}"
        return
    missing = Counter((i.node, i.function) for i in ledger.instances.values())
    missing.subtract((i.node, i.function) for i in plan.instances)
    for (node, function), count in (+missing).items():
        yield f"node {node} needs {count} more of {function}"


def _cost_faults(plan: Plan, network: Network) -> Iterator[str]:
    cost = Cost.of(network, plan.placements, plan.instances)
    for part, actual, stated in zip(Cost._fields, cost, plan.cost, strict=True):
        if not isclose(actual, stated, rel_tol=1e-9, abs_tol=0.01):
            yield f"the {part} cost is {actual:.2f}, not {stated:.2f}"
    if (plan.lower_bound or 0) > cost.total * (1 + 1e-9) + 0.01:
        yield "the lower bound exceeds the cost"

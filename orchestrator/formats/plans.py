"""Plans as JSON."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from math import isclose
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, WithJsonSchema

from orchestrator.formats.documents import reading
from orchestrator.formats.text import FilePath
from orchestrator.formats.validation import Document, Many, inside, naming_fields, present, validate
from orchestrator.formats.values import Count, LongName, Name, read_by, to_total
from orchestrator.model.chain import Chain
from orchestrator.model.cost import Cost
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.network import Network
from orchestrator.model.plan import Instance, Placement, Plan, Rejection, Step, step_on
from orchestrator.model.rule_set import Rules

_Total = Annotated[float, read_by(to_total), WithJsonSchema({"type": "number"})]


class _Open(Document):
    """Plans come from other programs and later releases too, so extra keys do no harm."""

    model_config = ConfigDict(extra="ignore")

    @classmethod
    def ignores(cls, key: str) -> bool:
        return True


class CostDocument(_Open):
    total: _Total
    routing: _Total
    functions: _Total


class InstanceDocument(_Open):
    id: LongName
    node: Name
    function: Name
    owner: Name | None = None
    """The only chain that may use the instance, if it is dedicated."""


class StepDocument(_Open):
    function: Name
    hop: Count
    """The position in `path` of the node that runs the function."""
    instance: LongName | None = None
    instances: Many[LongName] | None = None
    """All the instances of a step that is spread, each with an equal share. `instance` is first."""


class PlacementDocument(_Open):
    """A chain's route, and its steps in the order that packets meet them."""

    chain: Name
    path: Many[Name]
    links: Many[LongName] | None = None
    """The link from each node of the path to the next, on networks with parallel links."""
    steps: Many[StepDocument]


class RejectionDocument(_Open):
    chain: Name
    reason: str = ""


class PlanDocument(_Open):
    """A placement or a rejection for every chain, and the instances that they need."""

    rules: Rules
    method: Name = "unknown"
    seconds: _Total = 0.0
    status: Literal["done", "optimal", "time_limit", "interrupted"] = "done"
    cost: CostDocument
    lower_bound: _Total | None = None
    """Proven: no plan that carries at least as much bandwidth costs less."""
    gap: _Total | None = None
    """How far the cost is above the lower bound, as a share of the bound."""
    bandwidth_bound: _Total | None = None
    """Proven: no plan carries more Mbit/s."""
    moves: Count = 0
    """How often an online method moved a running chain."""
    instances: Many[InstanceDocument] = ()
    placements: Many[PlacementDocument] = ()
    rejected: Many[RejectionDocument] = ()
    notes: Many[str] = ()


def plan_to_document(plan: Plan, network: Network) -> dict[str, Any]:
    return {
        "rules": plan.rules,
        "method": plan.method,
        "seconds": plan.seconds,
        "status": plan.status,
        "cost": {"total": plan.cost.total, **plan.cost._asdict()},
        "lower_bound": plan.lower_bound,
        "gap": plan.gap,
        "bandwidth_bound": plan.bandwidth_bound,
        "moves": plan.moves,
        "instances": [present(**instance._asdict()) for instance in plan.instances],
        "placements": [placement_to_document(each, network) for each in plan.placements],
        "rejected": [{"chain": each.chain.id, "reason": each.reason} for each in plan.rejected],
        "notes": list(plan.notes),
    }


def route_text(placement: Placement) -> str:
    """Return the path for people, with each step's instances, or else its function, by its node."""
    stops = []
    for hop, node in enumerate(placement.path):
        here = [" + ".join(s.instances) or s.function for s in placement.steps if s.hop == hop]
        stops.append(f"{node} [{', '.join(here)}]" if here else node)
    return " > ".join(stops)


def placement_to_document(placement: Placement, network: Network) -> dict[str, Any]:
    return present(
        chain=placement.chain.id,
        path=list(placement.path),
        links=list(placement.links) if network.has_parallel_links else None,
        steps=[_step_to_document(step) for step in placement.steps],
    )


def _step_to_document(step: Step) -> dict[str, Any]:
    document: dict[str, Any] = {"function": step.function, "hop": step.hop}
    if step.instance is not None:
        document["instance"] = step.instance
        if step.instances[1:]:
            document["instances"] = list(step.instances)
    return document


def read_plan(path: FilePath, network: Network, chains: Iterable[Chain]) -> Plan:
    """Read a plan for a scenario. Whether the plan holds is for the verifier to say.

    A `Plan` cannot hold a total cost that is not the sum of its parts, so that raises FailedError.
    """
    with reading(path) as document:
        return plan_from_document(document, network, chains)


def plan_from_document(document: Any, network: Network, chains: Iterable[Chain]) -> Plan:
    by_id = {chain.id: chain for chain in chains}
    with naming_fields():
        given = validate(PlanDocument, document)
        placements = []
        for i, placement in enumerate(given.placements):
            with inside("placements", i):
                placements.append(_to_placement(placement, network, by_id))
        rejected = []
        for i, rejection in enumerate(given.rejected):
            with inside("rejected", i):
                rejected.append(Rejection(_chain(rejection.chain, by_id), rejection.reason))
        cost = _to_cost(given.cost)
    instances = tuple(Instance(**instance.__dict__) for instance in given.instances)
    return Plan(
        *(given.rules, given.method, cost, instances, tuple(placements), tuple(rejected)),
        *(given.lower_bound, given.seconds, given.status, given.notes),
        *(given.bandwidth_bound, given.moves),
    )


def _to_cost(given: CostDocument) -> Cost:
    cost = Cost(given.routing, given.functions)
    if not isclose(cost.total, given.total, rel_tol=1e-9, abs_tol=0.02):
        raise FailedError(f"the cost's parts add up to {cost.total:.2f}, not {given.total:.2f}")
    return cost


def _chain(name: str, chains: Mapping[str, Chain]) -> Chain:
    if name not in chains:
        raise BadInputError(f"the scenario has no chain {name!r}", ("chain",))
    return chains[name]


def _to_placement(
    given: PlacementDocument, network: Network, chains: Mapping[str, Chain]
) -> Placement:
    for i, node in enumerate(given.path):
        network.require_node(node, "path", i)
    links = given.links
    if links is None:
        links = tuple(_only_link(network, *ends) for ends in pairwise(given.path))
    steps = []
    for i, step in enumerate(given.steps):
        with inside("steps", i):
            steps.append(_to_step(step))
    return Placement(_chain(given.chain, chains), given.path, links, tuple(steps))


def _to_step(given: StepDocument) -> Step:
    if given.instances is None:
        return Step(given.function, given.hop, given.instance)
    if not given.instances:
        raise BadInputError("name at least one instance, or leave this key out", ("instances",))
    if given.instance not in (None, given.instances[0]):
        raise BadInputError(f"{given.instance!r} is not the first of `instances`", ("instance",))
    return step_on(given.function, given.hop, given.instances)


def _only_link(network: Network, one: str, other: str) -> str:
    links = network.between(one, other)
    if len(links) > 1:
        message = f"this key is required, since {len(links)} links join {one!r} and {other!r}"
        raise BadInputError(message, ("links",))
    # A hop without a link is a fault of the plan and not of its file, so the verifier reports it.
    return links[0].id if links else "at all"

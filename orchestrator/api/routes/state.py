"""The routes that tell of the whole network: status, topology, plan, events and findings."""

from bisect import bisect_right
from collections import Counter
from operator import attrgetter
from typing import Literal, NotRequired, get_args

from pydantic import Field
from typing_extensions import TypedDict

from orchestrator.api.http import (
    HttpRequest,
    HttpResponse,
    HttpRoutes,
    Paged,
    Parameters,
    Problem,
    json_response,
    list_of,
    paged_response,
)
from orchestrator.api.limits import WATCHDOG_SECONDS
from orchestrator.api.map.layout import positions
from orchestrator.control.messages.views import (
    ChainStatus,
    Event,
    Finding,
    InstanceView,
    LinkView,
    NodeView,
    Snapshot,
)
from orchestrator.formats.plans import PlanDocument, plan_to_document
from orchestrator.model.network import Network
from orchestrator.service.threads import RENDERING

route = HttpRoutes()


class Costs(TypedDict):
    total: float
    routing: float
    functions: float


class Status(TypedDict):
    """The controller in brief.

    `reason` says why it is not `ready`, `leader` is the API address of the controller that leads,
    and `access` is what the request's token allows. `gap` is the one that the last re-optimization
    with `reroute` proved. `without_meters` names the connected switches that cannot hold chains
    to their bandwidth.
    """

    ready: bool
    reason: str | None
    role: Literal["leader", "standby"]
    leader: str | None
    access: str | None
    method: str
    chains: dict[ChainStatus, int]
    switches: dict[Literal["total", "connected", "in_step"], int]
    links: dict[Literal["total", "up"], int]
    cores: dict[Literal["total", "used"], int]
    instances: int
    cost: Costs
    gap: float | None
    without_meters: list[str]


class LiveNode(TypedDict):
    """A switch and the compute beside it. It can be `up` while its control channel is lost."""

    name: str
    up: bool
    connected: bool
    in_step: bool
    compute_up: bool
    drained: bool
    cores: int
    residual_cores: int
    datapath_id: str
    meters: bool
    rules: int
    hosts: NotRequired[list[str]]
    """The names of its hosts, if any has one."""


class LiveLink(TypedDict):
    """Pairs are by direction: from the first end, then from the second. All in Mbit/s and ms.

    A link that is `damped` has flapped, and takes no chains until it has been steady for a while.
    """

    id: str
    ends: tuple[str, str]
    up: bool
    drained: bool
    damped: bool
    bandwidth: float
    reserved: tuple[float, float]
    residual: tuple[float, float]
    measured: tuple[float, float]
    latency: float
    cost: float
    ports: tuple[int, int] | None


class LiveInstance(TypedDict):
    """`load` is reserved, in Mbit/s. `probed` tells that health probes have come through.

    An instance with one port has the same number twice in `ports`.
    """

    id: str
    node: str
    function: str
    owner: str | None
    state: str
    load: float
    rate: float | None
    ports: tuple[int, int] | None
    probed: bool


class FunctionKind(TypedDict):
    name: str
    rate: float
    cost: float
    cores: int
    delay: float


class Topology(TypedDict):
    nodes: list[LiveNode]
    links: list[LiveLink]
    instances: list[LiveInstance]
    functions: list[FunctionKind]


class EventQuery(Paged):
    after: int | None = Field(None, ge=0)
    """Start after the event with this number."""
    last: int | None = Field(None, ge=1)
    """Only so many of the newest events."""
    chain: str | None = None
    kind: str | None = None


class DoctorQuery(Parameters):
    tables: bool = True
    """Read the switches' tables and look for leaks, which takes long in a large network."""


@route("GET", "/v1/status", {200: Status})
async def show_status(request: HttpRequest) -> HttpResponse:
    """Sum up the controller, its switches and its chains."""
    return await RENDERING.run(_status, await request.service.snapshot(), request.access)


def _status(snapshot: Snapshot, access: str | None) -> HttpResponse:
    nodes, links, cost = snapshot.nodes.values(), snapshot.links.values(), snapshot.cost
    states = Counter(view.state for view in snapshot.chains.values())
    status = Status(
        ready=snapshot.not_ready is None,
        reason=snapshot.not_ready,
        role="leader" if snapshot.leading else "standby",
        leader=snapshot.leader,
        access=access,
        method=snapshot.method,
        chains={state: states[state] for state in get_args(ChainStatus)},
        switches={
            "total": len(nodes),
            "connected": sum(view.connected for view in nodes),
            "in_step": sum(view.in_step for view in nodes),
        },
        links={"total": len(links), "up": sum(view.up for view in links)},
        cores={
            "total": sum(view.node.cores for view in nodes),
            "used": sum(view.cores_used for view in nodes),
        },
        instances=len(snapshot.instances),
        cost=Costs(total=cost.total, routing=cost.routing, functions=cost.functions),
        gap=snapshot.metrics.gap,
        without_meters=[view.node.name for view in nodes if view.connected and not view.meters],
    )
    return json_response(status)


@route("GET", "/v1/topology", {200: Topology})
async def show_topology(request: HttpRequest) -> HttpResponse:
    """List the nodes and links, up or down, with their residual capacities, and what runs there."""
    return await RENDERING.run(_topology, await request.service.snapshot())


def _topology(snapshot: Snapshot) -> HttpResponse:
    network = snapshot.network
    topology = Topology(
        nodes=[_node(view) for view in snapshot.nodes.values()],
        links=[_link(view) for view in snapshot.links.values()],
        instances=[_instance(view, network) for view in snapshot.instances.values()],
        # A driver's options stay out: they may hold credentials.
        functions=[
            FunctionKind(name=f.name, rate=f.rate, cost=f.cost, cores=f.cores, delay=f.delay)
            for f in network.functions.values()
        ],
    )
    return json_response(topology)


@route("GET", "/v1/layout", {200: dict[str, tuple[float, float]]})
async def show_layout(request: HttpRequest) -> HttpResponse:
    """Give each node an x and a y for drawing. No two nodes are closer than about 1."""
    return json_response(await positions(request.service.network))


@route("GET", "/v1/plan", {200: PlanDocument})
async def show_plan(request: HttpRequest) -> HttpResponse:
    """Give the live state as a plan. Chains that are down are under `rejected`."""
    return await RENDERING.run(_plan, await request.service.snapshot())


def _plan(snapshot: Snapshot) -> HttpResponse:
    return json_response(plan_to_document(snapshot.plan(), snapshot.network))


@route("GET", "/v1/events", {200: list_of(Event)}, query=EventQuery)
async def list_events(request: HttpRequest, query: EventQuery) -> HttpResponse:
    """List what happened and why, oldest first."""
    return await RENDERING.run(_events, request, query, await request.service.events())


def _events(request: HttpRequest, query: EventQuery, log: list[Event]) -> HttpResponse:
    events = [
        event
        for event in log
        if query.chain in (None, event.chain) and query.kind in (None, event.kind)
    ]
    number = attrgetter("number")
    start = 0 if query.after is None else bisect_right(events, query.after, key=number)
    if query.last is not None:
        start = max(start, len(events) - query.last)
    page = events[start:][: query.limit]
    after = page[-1].number if start + len(page) < len(events) else None
    return paged_response(request, [event._asdict() for event in page], len(events), after)


@route("GET", "/v1/doctor", {200: list_of(Finding), 307: Problem}, query=DoctorQuery)
async def list_findings(request: HttpRequest, query: DoctorQuery) -> HttpResponse:
    """List the mismatches between the scenario and the network, and the leaks in its tables."""
    await request.require_leader()
    leaks = await request.service.leaks(WATCHDOG_SECONDS) if query.tables else []
    findings = *await request.service.doctor(), *leaks
    return json_response([finding._asdict() for finding in findings])


def _node(view: NodeView) -> LiveNode:
    node = LiveNode(
        name=view.node.name,
        up=view.up,
        connected=view.connected,
        in_step=view.in_step,
        compute_up=view.compute_up,
        drained=view.drained,
        cores=view.node.cores,
        residual_cores=view.node.cores - view.cores_used,
        datapath_id=f"{view.datapath_id:016x}",
        meters=view.meters,
        rules=view.rules,
    )
    if names := [host.name for host in view.node.hosts or () if host.name]:
        node["hosts"] = names
    return node


def _link(view: LinkView) -> LiveLink:
    link = view.link
    return LiveLink(
        id=link.id,
        ends=link.ends,
        up=view.up,
        drained=view.drained,
        damped=view.damped,
        bandwidth=link.bandwidth,
        reserved=view.reserved,
        residual=(link.bandwidth - view.reserved[0], link.bandwidth - view.reserved[1]),
        measured=view.measured,
        latency=link.latency,
        cost=link.cost,
        ports=view.ports,
    )


def _instance(view: InstanceView, network: Network) -> LiveInstance:
    instance = view.instance
    function = network.functions.get(instance.function)  # a reload may have taken it away
    return LiveInstance(
        id=instance.id,
        node=instance.node,
        function=instance.function,
        owner=instance.owner,
        state=view.state,
        load=view.load,
        rate=function.rate if function else None,
        ports=view.ports,
        probed=view.probed,
    )

"""Snapshots made up without a controller, and metrics parsed back into numbers."""

from prometheus_client.parser import text_string_to_metric_families

from orchestrator.control.messages.metrics import Histogram, Metrics, Traffic
from orchestrator.control.messages.views import (
    ChainView,
    InstanceView,
    LinkView,
    NodeView,
    Snapshot,
)
from orchestrator.model.chain import Chain
from orchestrator.model.cost import Cost
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.model.plan import Instance


def made_up_snapshot(chains=("web", "voice", "video"), nodes=("a", "b")):
    """Two nodes, one link and one firewall. The last chain is down."""
    link = Link("--".join(nodes), nodes, bandwidth=1000, latency=1, cost=1)
    network = Network([Node(name, 8) for name in nodes], [link], [Function("firewall", 400, 10)])
    views = {id: ChainView(Chain(id, *nodes, 100), "active", None, None) for id in chains}
    views[chains[-1]] = ChainView(views[chains[-1]].chain, "down", "no room", None)
    seconds = Histogram()
    for duration in 0.001, 0.099, 4.4:
        seconds.add(duration)
    metrics = Metrics(
        admissions=3,
        rejections={"latency": 2, "overloaded": 1},
        moves={"drain": 4},
        reoptimizations=1,
        savings=50.0,
        gap=0.02,
        switch_connections=2,
        repaired_rules=5,
        openflow_errors=6,
        instance_failures=7,
        store_failures=8,
        seconds=dict.fromkeys(["place", "install", "recover"], seconds),
        traffic={(id, "forward"): Traffic(10, 15_000, 9) for id in chains},
    )
    instance = Instance("firewall-1", nodes[0], "firewall")
    return Snapshot(
        network,
        leading=True,
        leader="http://here:8470",
        not_ready=None,
        chains=views,
        nodes={
            name: NodeView(node, 1, True, True, True, True, False, 1, True, 9)
            for name, node in network.nodes.items()
        },
        links={link.id: LinkView(link, True, False, False, (2, 2), (200, 0), (8, 0.5))},
        instances={instance.id: InstanceView(instance, "running", 200, (3, 4), True)},
        cost=Cost(200, 10),
        method="greedy",
        metrics=metrics,
        counts_traffic=True,
    )


def parse_metrics(text):
    """Return each series' value, by its name and then its label values in their names' order."""
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }

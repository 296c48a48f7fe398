"""A snapshot in Prometheus's text format, in base units: seconds, bytes and ratios."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from orchestrator.control.messages.metrics import Metrics, Traffic
from orchestrator.control.messages.views import ChainStatus, Snapshot
from orchestrator.model.plan import Constraint

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BYTES_PER_MBIT = 125_000
_MOVE_CAUSES = ("update", "failure", "drain", "reoptimize", "room", "spare", "undo")
_INSTANCE_STATES = ("starting", "running", "failed", "stopping")
_DURATIONS = {
    "place": "Time to find a chain's placement.",
    "install": "Time from a chain's admission until the switches confirmed it.",
    "recover": "Time from a failure until an affected chain was active again.",
}
_TRAFFIC = {
    "packets": "Packets that entered the chain.",
    "bytes": "Bytes that entered the chain.",
    "delivered_packets": "Packets that came through the chain to its far end.",
}
"""In the order of the fields of `Traffic`."""

Rows = Iterable[tuple[Iterable[str], float]]
"""Label values, and the value of the series that has them."""


def render_metrics(snapshot: Snapshot) -> bytes:
    """Return the body of `/metrics`.

    A standby reports only on itself, so that a sum over controllers counts nothing twice.
    """
    text = generate_latest(_SnapshotCollector(snapshot))
    return text + _chain_traffic(snapshot.metrics.traffic) if snapshot.leading else text


class _SnapshotCollector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        snapshot = self._snapshot
        yield from _controller(snapshot)
        if snapshot.leading:
            for families in (_chains, _links, _nodes, _instances):
                yield from families(snapshot)
            yield from _totals(snapshot.metrics)
            yield from _durations(snapshot.metrics)


def _controller(snapshot: Snapshot) -> Iterator[Metric]:
    yield _gauge("leader", "1 if this controller leads.", snapshot.leading)
    ready = snapshot.not_ready is None
    yield _gauge("ready", "1 if this controller leads and its switches are in step.", ready)
    known = [([snapshot.leader], 1)] if snapshot.leader else []
    yield _gauges("leader_info", "The leader's API address, if known.", ["address"], known)
    yield _gauge(
        "writer_delay_seconds",
        "The longest that an event or a request waited for the writer in the last minute.",
        snapshot.writer_delay,
    )


def _chains(snapshot: Snapshot) -> Iterator[Metric]:
    views = snapshot.chains.values()
    states = Counter[str](view.state for view in views)
    yield _gauges("chains", "Chains by state.", ["state"], _by_label(states, get_args(ChainStatus)))
    bypassing = sum(1 for view in views if view.bypassed)
    yield _gauge("chains_bypassing", "Chains that go around a function that is down.", bypassing)
    parts = _by_label(snapshot.cost._asdict())
    yield _gauges("cost", "Cost of the live plan, in the scenario's units.", ["part"], parts)
    gap = snapshot.metrics.gap
    yield _gauge(
        "reoptimization_gap_ratio",
        "How far above its proven bound the last re-optimization with reroute ended, or NaN.",
        math.nan if gap is None else gap,
    )


def _links(snapshot: Snapshot) -> Iterator[Metric]:
    views = snapshot.links.values()
    for flag, help in (
        ("up", "1 if the link is up."),
        ("drained", "1 if the link is drained."),
        ("damped", "1 if the link takes no chains because it flapped."),
    ):
        flags = (([view.link.id], getattr(view, flag)) for view in views)
        yield _gauges(f"link_{flag}", help, ["link"], flags)
    for kind, help, pairs in (
        ("capacity", "Bandwidth of the link.", [(v.link.bandwidth,) * 2 for v in views]),
        ("reserved", "Bandwidth that chains hold on the link.", [v.reserved for v in views]),
        ("measured", "Traffic on the link, from port counters.", [v.measured for v in views]),
    ):
        rows = (
            ([link.id, link.ends[side], link.ends[1 - side]], pair[side] * _BYTES_PER_MBIT)
            for link, pair in zip((view.link for view in views), pairs, strict=True)
            for side in (0, 1)
        )
        yield _gauges(f"link_{kind}_bytes_per_second", help, ["link", "from", "to"], rows)


def _nodes(snapshot: Snapshot) -> Iterator[Metric]:
    cores = (([name], view.node.cores) for name, view in snapshot.nodes.items())
    yield _gauges("node_cores", "Cores of the node.", ["node"], cores)
    for name, attribute, help in (
        ("node_cores_used", "cores_used", "Cores that instances take on the node."),
        ("node_up", "up", "1 if the node's switch forwards, with or without its control channel."),
        ("node_compute_up", "compute_up", "1 if the node can run instances."),
        ("node_drained", "drained", "1 if the node is drained."),
        ("switch_connected", "connected", "1 if the switch's control channel is open."),
        ("switch_in_step", "in_step", "1 if the switch has the rules that it should have."),
        ("switch_unguarded", "unguarded", "1 if the switch will not take a chain's drop rules."),
        ("switch_rules", "rules", "Our rules on the switch."),
    ):
        rows = (([node], getattr(view, attribute)) for node, view in snapshot.nodes.items())
        yield _gauges(name, help, ["node"], rows)


def _instances(snapshot: Snapshot) -> Iterator[Metric]:
    views = snapshot.instances.values()
    states = _by_label(Counter[str](view.state for view in views), _INSTANCE_STATES)
    yield _gauges("instances", "Instances by state.", ["state"], states)
    functions = snapshot.network.functions
    loads, rates = [], []
    for view in views:
        values = [view.instance.id, view.instance.function, view.instance.node]
        loads.append((values, view.load * _BYTES_PER_MBIT))
        # An instance may still be stopping after a reload has removed its function.
        if function := functions.get(view.instance.function):
            rates.append((values, function.rate * _BYTES_PER_MBIT))
    labels = ["instance_id", "function", "node"]  # Prometheus keeps `instance` for its targets
    yield _gauges("instance_load_bytes_per_second", "Bandwidth that chains hold.", labels, loads)
    yield _gauges("instance_rate_bytes_per_second", "The most that it can take.", labels, rates)


def _totals(metrics: Metrics) -> Iterator[Metric]:
    for name, help, value in (
        ("admissions", "Chains admitted.", metrics.admissions),
        ("reoptimizations", "Re-optimizations carried out.", metrics.reoptimizations),
        ("reoptimization_savings", "Cost saved by re-optimizations.", metrics.savings),
        ("switch_connections", "Times that a switch connected.", metrics.switch_connections),
        ("repaired_rules", "Missing, altered or stray rules put right.", metrics.repaired_rules),
        ("openflow_errors", "Messages that a switch refused.", metrics.openflow_errors),
        ("instance_failures", "Instances that failed.", metrics.instance_failures),
        ("store_failures", "Writes to the store that failed.", metrics.store_failures),
    ):
        yield CounterMetricFamily(f"sfc_{name}", help, value)
    reasons = (*get_args(Constraint), "match", "id")
    for name, help, label, counts, known in (
        ("rejections", "Chains refused, by reason.", "reason", metrics.rejections, reasons),
        ("moves", "Chains moved, by cause.", "cause", metrics.moves, _MOVE_CAUSES),
    ):
        family = CounterMetricFamily(f"sfc_{name}", help, labels=[label])
        yield _filled(family, _by_label(counts, known))


def _durations(metrics: Metrics) -> Iterator[Metric]:
    for name, help in _DURATIONS.items():
        if histogram := metrics.seconds.get(name):
            buckets = [(floatToGoString(bound), count) for bound, count in histogram.buckets]
            yield HistogramMetricFamily(f"sfc_{name}_seconds", help, buckets, histogram.total)


def _chain_traffic(traffic: Mapping[tuple[str, str], Traffic]) -> bytes:
    """Write the only families that grow with the chains.

    The client library takes several times as long for each series, and holds the interpreter
    that the controller needs.
    """
    if not traffic:
        return b""
    labels = [f'{{chain="{_escaped(chain)}",direction="{way}"}}' for chain, way in traffic]
    lines = []
    for column, (unit, help) in enumerate(_TRAFFIC.items()):
        name = f"sfc_chain_{unit}_total"
        lines.append(f"# HELP {name} {help}\n")
        lines.append(f"# TYPE {name} counter\n")
        counts = zip(labels, traffic.values(), strict=True)
        lines += [f"{name}{label} {count[column]}\n" for label, count in counts]
    return "".join(lines).encode()


def _by_label(counts: Mapping[str, float], known: Iterable[str] = ()) -> Rows:
    """Known labels start at 0, since Prometheus sees no increase in a series' first sample."""
    return [([label], count) for label, count in {**dict.fromkeys(known, 0), **counts}.items()]


def _gauge(name: str, help: str, value: float) -> Metric:
    return GaugeMetricFamily(f"sfc_{name}", help, value)


def _gauges(name: str, help: str, labels: list[str], rows: Rows) -> Metric:
    return _filled(GaugeMetricFamily(f"sfc_{name}", help, labels=labels), rows)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, rows: Rows) -> Metric:
    for values, value in rows:
        family.add_metric([_encodable(text) for text in values], value)
    return family


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot. One would fail every scrape."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _escaped(text: str) -> str:
    return _encodable(text).replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")

import math
from dataclasses import replace

import pytest

from orchestrator.api.metrics import render_metrics
from orchestrator.model.network import Network
from tests.support.serve.prometheus import promtool
from tests.support.serve.snapshots import made_up_snapshot, parse_metrics

HOSTILE = ['"} 1\nsfc_leader 0\n#', "<script>{{x}}</script>", "back\\slash\\n", "東京\r\t"]


def metrics(snapshot):
    return parse_metrics(render_metrics(snapshot).decode())


def with_totals(**changes):
    snapshot = made_up_snapshot()
    return replace(snapshot, metrics=replace(snapshot.metrics, **changes))


@pytest.mark.parametrize(
    ("series", "value"),
    [
        (("sfc_leader",), 1),
        (("sfc_ready",), 1),
        (("sfc_chains", "active"), 2),
        (("sfc_chains", "down"), 1),
        (("sfc_chains", "installing"), 0),
        (("sfc_cost", "routing"), 200),
        (("sfc_reoptimization_gap_ratio",), 0.02),
        (("sfc_link_capacity_bytes_per_second", "b", "a--b", "a"), 125e6),
        (("sfc_link_reserved_bytes_per_second", "a", "a--b", "b"), 25e6),
        (("sfc_link_reserved_bytes_per_second", "b", "a--b", "a"), 0),
        (("sfc_link_measured_bytes_per_second", "a", "a--b", "b"), 1e6),
        (("sfc_node_cores", "a"), 8),
        (("sfc_node_cores_used", "a"), 1),
        (("sfc_instance_load_bytes_per_second", "firewall", "firewall-1", "a"), 25e6),
        (("sfc_instance_rate_bytes_per_second", "firewall", "firewall-1", "a"), 50e6),
        (("sfc_rejections_total", "latency"), 2),
        (("sfc_rejections_total", "overloaded"), 1),
        (("sfc_rejections_total", "cores"), 0),
        (("sfc_moves_total", "drain"), 4),
        (("sfc_repaired_rules_total",), 5),
        (("sfc_openflow_errors_total",), 6),
        (("sfc_instance_failures_total",), 7),
        (("sfc_store_failures_total",), 8),
        (("sfc_recover_seconds_bucket", "0.1"), 2),
        (("sfc_recover_seconds_count",), 3),
        (("sfc_recover_seconds_sum",), 4.5),
        (("sfc_chain_packets_total", "web", "forward"), 10),
        (("sfc_chain_bytes_total", "web", "forward"), 15_000),
        (("sfc_chain_delivered_packets_total", "web", "forward"), 9),
    ],
    ids=str,
)
def test_values_are_in_base_units(series, value):
    assert metrics(made_up_snapshot())[series] == value


def test_a_standby_reports_only_on_itself():
    standby = replace(made_up_snapshot(), leading=False, not_ready="standby", leader="http://b")
    expected = {("sfc_leader",): 0, ("sfc_ready",): 0, ("sfc_leader_info", "http://b"): 1}
    assert metrics(standby) == expected | {("sfc_writer_delay_seconds",): 0}


def test_an_unknown_gap_is_not_a_gap_of_zero():
    assert math.isnan(metrics(with_totals(gap=None))["sfc_reoptimization_gap_ratio",])


def test_without_chain_traffic_no_series_names_a_chain():
    assert b"chain=" not in render_metrics(with_totals(traffic={}))


def test_an_instance_may_outlast_its_function():
    snapshot = made_up_snapshot()
    bare = Network(snapshot.network.nodes.values(), snapshot.network.links.values(), [])
    assert metrics(replace(snapshot, network=bare))["sfc_instances", "running"] == 1


def test_hostile_names_stay_text_and_promtool_has_no_complaint():
    snapshot = made_up_snapshot(chains=[*HOSTILE, "\ud800"], nodes=(HOSTILE[0], "\udc00"))
    promtool("check", "metrics", input=render_metrics(snapshot))
    parsed = metrics(snapshot)
    assert parsed["sfc_leader",] == 1
    assert parsed["sfc_node_cores", HOSTILE[0]] == 8
    chains = [series[1] for series in parsed if series[0] == "sfc_chain_bytes_total"]
    assert chains == [*HOSTILE, "\\ud800"]

"""A function's mode, state and scale-out, in scenarios and in plans."""

import json

import pytest

from orchestrator.formats.cautions import cautions
from orchestrator.formats.plans import plan_from_document, plan_to_document
from orchestrator.formats.scenario import (
    Scenario,
    read_scenario,
    scenario_from_document,
    scenario_to_document,
)
from orchestrator.model.match import Match
from orchestrator.model.network import Function, Network, Node

SITE = """\
functions:
  fw: {rate: 600, cost: 1, %s}
nodes: {ash: {cores: 0}, elm: {cores: 0}, rack: {cores: 8}}
links:
  - {ends: [ash, elm], bandwidth: 10G, latency: 1, cost: 1}
  - {ends: [ash, rack], bandwidth: 10G, latency: 0.1, cost: 1}
chains: [{id: video, source: ash, destination: elm, functions: [fw], %s}]
"""
NAT = "bandwidth: 400, symmetric: true, translated_source: 192.0.2.1"


def site(function, chain="bandwidth: 100"):
    return SITE % (function, chain)


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("mode: bridge, ports: 1", {"mode": "bridge", "ports": 1}),
        ("mode: routed, tagged: false", {"mode": "routed", "tagged": False}),
        ("tagged: true", {"mode": "tagged"}),
        ("tagged: no", {"tagged": False}),
        ("mode: tap, scale_out: yes", {"mode": "tap", "scale_out": True}),
        ("stateful: true, startup: 90 s", {"stateful": True, "startup": 90_000}),
        ("blocks: {protocol: udp}", {"blocks": Match(protocol=17)}),
        ("blocks: {}", {"blocks": Match()}),
        ("mode: , ports: , stateful: , startup: , blocks: , scale_out: ", {}),
    ],
)
def test_the_keys_are_read_and_written_back(save, text, fields):
    scenario = read_scenario(save(site(text)))
    again = scenario_from_document(scenario_to_document(*scenario))
    expected = Function("fw", 600, 1, **fields)
    assert scenario.network.functions["fw"] == again.network.functions["fw"] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mode: router", "mode: expected tagged, bridge, routed or tap, not 'router'"),
        ("mode: [tap]", "mode: expected tagged, bridge, routed or tap"),
        ("mode: bridge, tagged: true", "tagged: this contradicts `mode: bridge`"),
        ("mode: tagged, tagged: false", "tagged: this contradicts `mode: tagged`"),
        ("ports: 3", "ports: "),
        ("stateful: sometimes", "stateful: "),
        ("scale_out: 4", "scale_out: "),
        ("scaleout: true", "scaleout: unknown key; did you mean 'scale_out'?"),
        ("startup: -1", "startup: "),
        ("startup: soon", "startup: "),
        ("blocks: telnet", "blocks: "),
        ("blocks: {destination_port: 23}", "blocks.destination_port: "),
        ("mode: tap, blocks: {protocol: tcp}", "blocks: a tap gets only copies"),
    ],
)
def test_a_wrong_value_is_refused_with_its_place(sfc, save, text, message):
    run = sfc("check", save(site(text)))
    assert run.status == 2
    assert f"line 2: functions.fw.{message}" in " ".join(run.err.split())


@pytest.mark.parametrize(
    ("function", "chain", "warning"),
    [
        ("", "bandwidth: 1000", "exceed the 600 of one 'fw': give the function `scale_out: true`"),
        ("scale_out: true", "bandwidth: 4800", None),
        ("scale_out: true", "bandwidth: 4801", "exceed the 4800 of 8 'fw'"),
        ("scale_out: true, nodes: {rack: 2}", "bandwidth: 1300", "exceed the 1200 of 2 'fw'"),
        ("scale_out: true, cores: 0", "bandwidth: 40G", "exceed the 38400 of 64 'fw'"),
        ("scale_out: true, mode: routed", NAT, "two directions hash differently"),
        ("scale_out: true, tagged: false", NAT, "two directions hash differently"),
        ("scale_out: true, mode: bridge", NAT, None),
        ("scale_out: true, mode: routed", NAT.replace("400", "300"), None),
        ("scale_out: true, mode: routed", "bandwidth: 400, symmetric: true", None),
    ],
)
def test_check_warns_of_loads_above_the_rate(sfc, save, function, chain, warning):
    warnings = json.loads(sfc("check", save(site(function, chain)), "--json").out)["warnings"]
    assert [warning in each for each in warnings] == [True] if warning else warnings == []


@pytest.mark.parametrize(
    ("function", "warns"),
    [
        ({"driver": {"name": "pool"}}, True),
        ({"driver": {"name": "command"}}, True),
        ({"driver": {"name": "namespace", "run": ["up"]}}, True),
        ({"driver": {"name": "mine:Driver"}}, True),
        ({"driver": {"name": "namespace", "kind": "nat"}}, False),
        ({"driver": {"name": "lab"}}, False),
        ({}, False),
        ({"driver": {"name": "pool"}, "mode": "tagged"}, False),
        ({"driver": {"name": "pool"}, "tagged": False}, False),
    ],
)
def test_check_asks_for_the_mode_of_a_users_own_function(function, warns):
    network = Network([Node("a", 1)], [], [Function("fw", 1, 1, **function)])
    warnings = cautions(Scenario(network, ()))
    assert ["function 'fw' states no `mode`" in each for each in warnings] == [True] * warns


@pytest.mark.parametrize(("startup", "warns"), [("30", True), ("30 s", False)])
def test_check_warns_of_a_startup_that_was_probably_meant_in_seconds(sfc, save, startup, warns):
    run = sfc("check", save(site(f"startup: {startup}")))
    assert ("write `30 s`" in " ".join((run.out + run.err).split())) == warns


def test_a_spread_step_is_shown_written_and_read_back(sfc, save):
    path = save(site("scale_out: true", "bandwidth: 1000"))
    assert "ash > rack [fw-1 + fw-2] > ash > elm" in sfc("plan", path).out
    plan, scenario = json.loads(sfc("plan", path, "--json").out), read_scenario(path)
    (step,) = plan["placements"][0]["steps"]
    assert step == {"function": "fw", "hop": 1, "instance": "fw-1", "instances": ["fw-1", "fw-2"]}
    assert plan_to_document(plan_from_document(plan, *scenario), scenario.network) == plan

    for change, status, message in (
        ({"instance": None}, 0, "the plan holds"),
        ({"instances": ["fw-1"]}, 1, "fw-1 would carry 1000 of 600"),
        ({"instances": ["fw-1", "fw-3"]}, 1, "instance fw-3: not listed"),
        ({"instance": "fw-2"}, 2, "steps[0].instance: 'fw-2' is not the first of `instances`"),
        ({"instances": []}, 2, "steps[0].instances: name at least one instance"),
    ):
        plan["placements"][0]["steps"] = [step | change]
        run = sfc("check", path, "--plan", save(json.dumps(plan), "plan.json"))
        assert run.status == status
        assert message in " ".join((run.out + run.err).split())

import json

import pytest

from orchestrator.control.messages.commands import Drain, Drained
from tests.support.serve.api import send
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.waiting import wait_for


@pytest.fixture
def detoured(controller):
    """The chain runs a, b, c, and could run a, c for 10 less."""
    controller.add(CHAIN)
    assert controller.ask("PUT", "/v1/links/a--c/drain") == {"moved": ["web"], "remaining": []}
    controller.ask("DELETE", "/v1/links/a--c/drain")
    assert path_of(controller) == ["a", "b", "c"]
    return controller


def path_of(controller):
    return controller.settled("web")["placement"]["path"]


def test_an_empty_body_means_the_defaults(detoured):
    result = detoured.ask("POST", "/v1/reoptimize")
    assert (result["cost_before"], result["cost_after"], result["moved"]) == (40, 40, [])
    assert result["gap"] is None


def test_a_dry_run_shows_the_moves_that_applying_makes(detoured):
    preview = detoured.ask("POST", "/v1/reoptimize", {"reroute": True, "dry_run": True})
    assert path_of(detoured) == ["a", "b", "c"]
    result = detoured.ask("POST", "/v1/reoptimize", {"reroute": True})
    for answer in preview, result:
        assert (answer["cost_before"], answer["cost_after"], answer["moved"]) == (40, 30, ["web"])
        assert answer["moves"][0]["after"]["path"] == ["a", "c"]
        assert answer["gap"] == pytest.approx(30 / answer["lower_bound"] - 1, abs=1e-6)
    assert path_of(detoured) == ["a", "c"]


@pytest.mark.parametrize("limit", [{"max_moves": 0}, {"min_saving": 11}])
def test_limits_on_moves_reach_the_controller(detoured, limit):
    assert detoured.ask("POST", "/v1/reoptimize", {"reroute": True, **limit})["moved"] == []


def test_a_reoptimization_goes_on_when_nobody_waits(detoured):
    answer = detoured.call("POST", "/v1/reoptimize", {"reroute": True, "wait": False})
    assert answer == (202, {"state": "running"})
    wait_for(lambda: path_of(detoured) == ["a", "c"], 120, "the move")


def test_a_drain_names_the_chains_that_cannot_leave(controller):
    controller.add(CHAIN)
    (stayer,) = controller.ask("PUT", "/v1/nodes/a/drain")["remaining"]
    assert stayer["chain"] == "web"
    assert stayer["reason"]
    nodes = controller.ask("GET", "/v1/topology")["nodes"]
    assert [node["drained"] for node in nodes] == [True, False, False]


@pytest.mark.parametrize("path", ["nodes/z/drain", "links/z/drain", "nodes/z/compute"])
def test_an_unknown_node_or_link_is_not_found(controller, path):
    status, problem = controller.call("PUT", f"/v1/{path}", {"up": True} if "com" in path else None)
    assert (status, problem["field"]) == (404, path[:4])
    assert problem["detail"] == f"unknown {path[:4]} 'z'"


def test_a_chain_without_compute_is_down_with_a_reason_and_rejected_in_the_plan(controller):
    controller.add(CHAIN)
    for node in "abc":
        assert controller.call("PUT", f"/v1/nodes/{node}/compute", {"up": False})[0] == 204
    chain = controller.settled("web", "down")
    assert chain["placement"] is None
    rejected = controller.ask("GET", "/v1/plan")["rejected"]
    assert rejected == [{"chain": "web", "reason": chain["reason"]}]
    controller.ask("PUT", "/v1/nodes/b/compute", {"up": True})
    assert path_of(controller) == ["a", "b", "c"]


def test_topology_and_status_show_what_is_left(controller):
    controller.add({**CHAIN, "source": "c", "destination": "a"})
    topology, status = (controller.ask("GET", f"/v1/{name}") for name in ("topology", "status"))
    residual = {link["id"]: link["residual"] for link in topology["links"]}
    assert residual == {"a--b": [1000, 1000], "b--c": [1000, 1000], "a--c": [1000, 990]}
    assert sum(node["residual_cores"] for node in topology["nodes"]) == 10
    assert status["chains"] == {"installing": 0, "active": 1, "down": 0}
    assert status["switches"] == {"total": 3, "connected": 3, "in_step": 3}
    assert status["cost"] == {"total": 30, "routing": 10, "functions": 20}
    assert (status["role"], status["leader"]) == ("leader", controller.api)


def test_events_tell_why_a_chain_moved(detoured):
    events = detoured.ask("GET", "/v1/events?chain=web")
    assert {event["chain"] for event in events} == {"web"}
    assert "drain" in events[-1]["message"]
    assert detoured.ask("GET", "/v1/events?chain=web&last=1") == events[-1:]
    assert detoured.ask("GET", f"/v1/events?chain=web&after={events[0]['number']}") == events[1:]
    page = send(detoured, "GET", "/v1/events?chain=web&last=2&limit=1")
    following = detoured.ask("GET", page.headers["Link"][1:].partition(">")[0])
    assert page.body + following == events[-2:]


def test_a_reload_applies_the_file_and_refuses_a_broken_one(controller):
    try:
        controller.scenario.write_text(json.dumps({**TRIANGLE, "chains": [CHAIN]}))
        assert controller.ask("POST", "/v1/reload")["added"] == ["web"]
        controller.settled("web")
        controller.scenario.write_text(json.dumps({**TRIANGLE, "chains": [{**CHAIN, "source": 7}]}))
        status, problem = controller.call("POST", "/v1/reload")
        assert (status, problem["field"]) == (422, "chains[0].source")
    finally:
        controller.scenario.write_text(json.dumps(TRIANGLE))
    assert controller.ask("POST", "/v1/reload") == {"added": [], "changed": [], "removed": ["web"]}


@pytest.mark.parametrize(("kind", "name"), [("node", "a"), ("link", "a--c")])
def test_a_drain_is_forced_only_if_asked(scripted, kind, name):
    scripted.script.answer, path = Drained((), ()), f"/v1/{kind}s/{name}/drain"
    statuses = [send(scripted, "PUT", path + query).status for query in ("", "?force=true")]
    assert statuses == [200, 200]
    assert scripted.script.commands == [Drain(kind, name), Drain(kind, name, force=True)]
    for method, query in ("PUT", "?force=very"), ("DELETE", "?force=true"):
        assert send(scripted, method, path + query).body["field"] == "force"

"""`POST /v1/batch`, as a client sees it."""

import json

import pytest

from orchestrator import RefusedError
from orchestrator.api import limits
from orchestrator.control.messages.commands import NOT_STORED_YET, BatchAnswers, Deferred
from tests.support.serve.api import HOSTILE_NAMES, send
from tests.support.serve.scenario import CHAIN
from tests.support.serve.snapshots import made_up_snapshot


def on_port(id, port, **fields):
    return {**CHAIN, "id": id, "match": {"protocol": "tcp", "destination_port": port}, **fields}


def statuses(results):
    return [(result["id"], result["status"]) for result in results]


def test_each_entry_has_the_status_and_the_body_of_its_single_request(controller):
    old, gone = controller.add(on_port("old", 1)), controller.add(on_port("Zürich", 2))
    wide, wrong = on_port("wide", 4, bandwidth=1e6), on_port("wrong", 5, source="z")
    puts = [old | {"bandwidth": 20}, on_port("new", 2), wide, wrong, 7, {}]
    results = controller.client.batch(puts, ["Zu\u0308rich", "nobody"])
    assert statuses(results) == [
        *(("old", 200), ("new", 201), ("wide", 409), ("wrong", 422), (None, 422), (None, 422)),
        *((gone["id"], 204), ("nobody", 404)),
    ]
    assert results[0]["chain"]["bandwidth"] == 20
    assert results[1]["chain"] == controller.client.chain("new")
    for chain, result in (wide, results[2]), (wrong, results[3]):
        single = controller.call("POST", "/v1/chains", chain)[1]
        assert single == result["error"] | {"request_id": single["request_id"]}


@pytest.mark.parametrize(
    ("culprit", "field"),
    [
        ({"put": [on_port("a", 1), on_port("b", 2, bandwidth=1e6)]}, "put[1]"),
        ({"put": [on_port("a", 1), on_port("b", 2, source="z")]}, "put[1]"),
        ({"put": [on_port("a", 1)], "delete": ["web", "nobody"]}, "delete[1]"),
    ],
)
def test_an_atomic_batch_that_cannot_be_carried_out_names_its_culprit(controller, culprit, field):
    before = [controller.add(on_port("web", 80))]
    status, problem = controller.call("POST", "/v1/batch", culprit | {"atomic": True})
    assert (status, problem["field"]) == (409, field)
    assert controller.ask("GET", "/v1/chains") == before
    with pytest.raises(RefusedError):
        controller.client.batch(**culprit, atomic=True)


def test_any_name_goes_in_and_out_by_batch(controller):
    puts = [on_port(name, port) for port, name in enumerate(HOSTILE_NAMES, 1)]
    assert statuses(controller.client.batch(puts, atomic=True)) == [(n, 201) for n in HOSTILE_NAMES]
    results = controller.client.batch(delete=HOSTILE_NAMES, atomic=True)
    assert statuses(results) == [(name, 204) for name in HOSTILE_NAMES]
    assert controller.client.batch() == controller.client.chains() == []


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"put": [CHAIN, CHAIN]}, "put[1]: the chain 'web' appears twice"),
        ({"put": [CHAIN], "delete": ["web"]}, "delete[0]: the chain 'web' appears twice"),
        ({"delete": list(map(str, range(10_001)))}, "10001 entries; the limit is 10000"),
        ({"delete": [{}]}, "delete[0]"),
        ({"put": CHAIN}, "put"),
        ({"atomic": "yes"}, "atomic"),
        ({"puts": []}, "puts: unknown key"),
    ],
)
def test_a_malformed_batch_is_refused_whole(scripted, body, words):
    status, _, problem = send(scripted, "POST", "/v1/batch", body)
    assert status == 422 and words in problem["detail"] and not scripted.script.commands


def test_only_a_batch_with_the_token_may_be_large(scripted):
    scripted.script.answer = BatchAnswers({}, frozenset())
    large = json.dumps({"put": []}).ljust(limits.MAX_BODY_BYTES + 1)
    assert send(scripted, "POST", "/v1/batch", large).status == 200
    assert send(scripted, "POST", "/v1/batch", large, token="").status == 401
    assert send(scripted, "POST", "/v1/chains", large).status == 413
    assert (
        send(scripted, "POST", "/v1/batch", large.ljust(limits.MAX_BATCH_BYTES + 1)).status == 413
    )


def test_a_batch_that_is_still_at_work_gets_202(scripted):
    body = {"put": [on_port("a", 1), on_port("b", 2)], "delete": ["c"]}
    answers = {"a": Deferred(), "b": NOT_STORED_YET, "c": None}
    scripted.script.snapshot = made_up_snapshot
    scripted.script.answer = BatchAnswers(answers, frozenset(), is_overdue=True)
    status, _, answer = send(scripted, "POST", "/v1/batch", body)
    assert (status, statuses(answer["results"])) == (202, [("a", 202), ("b", 503), ("c", 202)])
    scripted.script.answer = None
    status, _, answer = send(scripted, "POST", "/v1/batch", body | {"atomic": True})
    assert (status, statuses(answer["results"])) == (202, [(id, 202) for id in "abc"])

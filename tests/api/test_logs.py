import contextvars
import io
import json
import logging
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from orchestrator.api.logs import configure_logging, finish_logging, log_also_to, request_id
from tests.support.serve.api import HOSTILE_NAMES, send
from tests.support.serve.scenario import CHAIN
from tests.support.waiting import wait_for

FORGERY = "x\n2026-01-01T00:00:00.000Z INFO sfc: forged \x1b[2J\u2028"


@pytest.fixture
def logged(capfd, monkeypatch):
    def lines(format, handlers):
        monkeypatch.setattr(logging.root, "handlers", [])
        monkeypatch.setattr(logging.root, "level", logging.root.level)
        monkeypatch.setattr(logging, "captureWarnings", lambda capture: None)
        configure_logging(format)
        for handler in handlers:
            log_also_to(handler)
        request_id.set("r1")
        log = logging.getLogger("sfc.test")
        log.error("chain %s", FORGERY, exc_info=ValueError(FORGERY), extra={"status": 7})
        finish_logging()
        return capfd.readouterr().err.splitlines()

    return lambda format, *handlers: contextvars.copy_context().run(lines, format, handlers)


def test_a_message_cannot_forge_a_line_of_text(logged):
    first, *rest = logged("text")
    assert first.endswith(" ERROR sfc.test [r1]: chain " + ascii(FORGERY)[1:-1])
    assert all(line.startswith("    ") and line.isprintable() for line in rest)


@pytest.mark.parametrize("format", ["text", "json"])
def test_nor_a_line_of_the_managers_log_file(logged, format):
    logged(format, logging.StreamHandler(file := io.StringIO()))
    first, *rest = file.getvalue().splitlines()
    assert first == "chain " + ascii(FORGERY)[1:-1]
    assert rest and all(line.startswith("    ") and line.isprintable() for line in rest)


def test_a_record_is_one_line_of_json(logged):
    (record,) = map(json.loads, logged("json"))
    expected = {"message": f"chain {FORGERY}", "request_id": "r1", "status": 7, "level": "ERROR"}
    assert record.items() >= expected.items()
    assert record["exception"].startswith("ValueError")


@pytest.mark.parametrize(("offered", "kept"), [("deploy-17", True), ("{no} good", False)])
def test_the_request_id_joins_the_answer_to_the_log(controller, offered, kept):
    answer = send(controller, "POST", "/v1/chains", {}, headers={"X-Request-Id": offered})
    id = answer.headers["X-Request-Id"]
    assert (id == offered, answer.body["request_id"]) == (kept, id)
    wait_for(lambda: id in controller.log(), what="the record")
    records = map(json.loads, controller.log().splitlines())
    (record,) = [each for each in records if each.get("request_id") == id]
    assert (record["method"], record["path"], record["status"]) == ("POST", "/v1/chains", 422)


def test_a_token_is_never_logged_wherever_a_client_puts_it(controller):
    token = controller.token
    send(controller, "POST", "/v1/chains", CHAIN)
    send(controller, "GET", f"/v1/chains?access_token={token}", token="")
    send(controller, "GET", "/v1/chains", token=token + "x")
    with socket.create_connection(("127.0.0.1", controller.settings["api_port"]), 30) as client:
        client.sendall(f"GET / HTTP/1.1\r\nAuthorization: Bearer {token}\x01\r\n\r\n".encode())
        assert client.recv(100).startswith(b"HTTP/1.1 400")
    send(controller, "POST", "/v1/chains", {}, headers={"X-Request-Id": "the-last"})
    wait_for(lambda: "the-last" in controller.log(), what="the last record")
    assert token not in controller.log()


def test_awkward_names_stay_text_in_the_metrics_and_the_log(controller):
    for port, id in enumerate(HOSTILE_NAMES, 1):
        controller.add({**CHAIN, "id": id, "match": {"protocol": "udp", "source_port": port}})

    def labelled():
        families = text_string_to_metric_families(controller.ask("GET", "/metrics"))
        return {sample.labels.get("chain") for family in families for sample in family.samples}

    wait_for(lambda: labelled() >= set(HOSTILE_NAMES), what="each chain's traffic", every=0.3)
    assert all("message" in json.loads(line) for line in controller.log().splitlines())

"""The HTTP API as clients see it: the OpenAPI document, and the answers of every route.

The controller is a script, so that the answers depend on the API alone.
"""

import contextlib
import http.client
import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

from orchestrator import api as api_package
from orchestrator.api import limits
from orchestrator.api.dispatch import ROUTES
from orchestrator.api.tokens import load_tokens
from orchestrator.control.messages.commands import (
    Accepted,
    BatchAnswers,
    Deferred,
    Done,
    Drained,
    Preview,
    Refusal,
    Reloaded,
    Reoptimized,
)
from orchestrator.control.messages.views import ChainView, Event, Finding, TraceHop
from orchestrator.formats.chains import chain_from_document
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.plan import Placement, Step
from tests.support.serve.api import Script, scripted_api, send
from tests.support.serve.snapshots import made_up_snapshot

STATIC = Path(api_package.__file__).with_name("static")
WEB = {"id": "web", "source": "a", "destination": "b", "bandwidth": 10, "functions": ["firewall"]}
CHAIN = chain_from_document(WEB)
PLACED = Placement(CHAIN, ("a", "b"), ("a--b",), (Step("firewall", 0, "firewall-1"),))
MOVED = replace(PLACED, steps=(Step("firewall", 1, "firewall-2"),))
ACTIVE = ChainView(CHAIN, "active", None, PLACED, metered=True)
LEADER = "http://127.0.0.1:1"
STANDBY = Refusal("standby", "this is a standby")

NEWER_PHRASES = {
    "Unprocessable Content": "Unprocessable Entity",
    "Content Too Large": "Request Entity Too Large",
    "Range Not Satisfiable": "Requested Range Not Satisfiable",
}
"""Python 3.13 words these statuses differently."""
VARYING_HEADERS = ("date", "etag", "last-modified")


def full_script():
    script, snapshot = Script(), made_up_snapshot(chains=("c10", "c2", "a/b", "Zürich"))
    script.state = replace(snapshot, chains={**snapshot.chains, "web": ACTIVE})
    script.network, script.snapshot = snapshot.network, lambda: script.state
    script.views.update(script.state.chains)
    hops = [TraceHop("forward", "a", 1, ("table 0: to firewall-1",), 3, "firewall-1")]
    script.trace = {"web": hops, "c2": []}.get
    script.doctor = lambda: [Finding("error", "link a--b", "it is not cabled")]
    script.found_leaks = [Finding("warning", "node a", "a leak")]
    script.log += [Event(1, 1.5, "switch", "a connected")]
    script.log += [Event(number, 2.5, "added", "placed", "web") for number in (2, 3, 4)]
    return script


class Recorder:
    """Sends requests, and writes down each with its answer."""

    def __init__(self, api):
        self.api, self.script, self.lines = api, api.script, []

    def __call__(self, line, body=None, *, answer=None, token="admin", headers=None):
        self.script.answer = answer
        data = json.dumps(body) if isinstance(body, dict) else body
        asked = [line, data and data[:200], headers and ", ".join(headers)]
        self.lines += ["", "> " + " ".join(filter(None, asked)) + f" (token: {token})"]
        fields = {"X-Request-Id": "golden", **(headers or {})}
        if token:
            secret = getattr(load_tokens(self.api.state_dir), token, token)
            fields["Authorization"] = f"Bearer {secret}"
        connection = http.client.HTTPConnection("127.0.0.1", self.api.port, timeout=150)
        with contextlib.closing(connection):
            connection.request(*line.split(), data, fields)
            response = connection.getresponse()
            self._write_down(line.split()[0], response, response.read())
        return response.headers

    def _write_down(self, method, response, content):
        headers = {name.lower(): value for name, value in response.headers.items()}
        headers |= {name: "(varies)" for name in VARYING_HEADERS if name in headers}
        if "content-length" in headers:
            length = int(headers["content-length"])
            assert length > 0 if method == "HEAD" else length == len(content)
            headers["content-length"] = "(the body's)"
        files = {path.read_bytes(): f"(the file {path.name})" for path in STATIC.iterdir()}
        self.lines.append(str(response.status))
        self.lines += [f"{name}: {value}" for name, value in sorted(headers.items())]
        self.lines += (files.get(content) or in_older_words(content.decode())).splitlines()


def in_older_words(text):
    return re.sub(r'(?<=": ")[\w ]+(?=")', lambda said: NEWER_PHRASES.get(said[0], said[0]), text)


@pytest.fixture
def api(tmp_path):
    with scripted_api(full_script(), tmp_path) as running:
        yield running


def chains(ask):
    ask("POST /v1/chains", WEB, answer=Accepted(ACTIVE))
    ask("POST /v1/chains", WEB, answer=Accepted(ACTIVE, warnings=("drops fragments",)))
    ask("POST /v1/chains", {**WEB, "id": "new/é?"}, answer=Deferred(("drops fragments",)))
    ask("POST /v1/chains", WEB)
    ask("POST /v1/chains?dry_run=true", WEB, answer=Preview(PLACED, 20.0, ("firewall-1",)))
    ask("POST /v1/chains?dry_run=true", WEB)
    ask("GET /v1/chains")
    ask("GET /v1/chains?limit=2&source=a")
    ask("GET /v1/chains?after=c2&link=a--b&search=E")
    for id in "web", "a%2Fb", "Z%C3%BCrich", "Zu%CC%88rich", "nobody":
        ask(f"GET /v1/chains/{id}")
    ask("PUT /v1/chains/web", {**WEB, "state": "down"}, answer=Accepted(ACTIVE))
    ask("PUT /v1/chains/web", WEB)
    ask("DELETE /v1/chains/web", answer=Done())
    ask("DELETE /v1/chains/web")
    ask("DELETE /v1/chains/nobody")
    for id in "web", "c2", "nobody":
        ask(f"GET /v1/chains/{id}/trace")
    full = Refusal("conflict", "no room", constraint="bandwidth")
    batch = {"put": [WEB, {**WEB, "id": "wide"}, {"id": "wrong"}], "delete": ["c2"]}
    answers = {"web": Accepted(ACTIVE), "wide": full, "c2": Done()}
    ask("POST /v1/batch", batch, answer=BatchAnswers(answers, frozenset({"web"}), False))
    ask("POST /v1/batch", {"put": [WEB], "atomic": True}, answer=full)
    ask("POST /v1/batch", {"put": [WEB], "atomic": True})


def operations(ask):
    for bound in None, 0.0, 16.0, 20.0:
        result = Reoptimized(30.0, 20.0, ((PLACED, MOVED),), 0.5, bound)
        ask("POST /v1/reoptimize", {"reroute": bound is not None}, answer=result)
    ask("POST /v1/reoptimize")
    ask("POST /v1/reoptimize", {"wait": False})
    for path in "/v1/nodes/a/drain", "/v1/links/a--b/drain":
        ask(f"PUT {path}", answer=Drained(("web",), (("c2", "it is pinned"),)))
        ask(f"DELETE {path}", answer=Drained((), ()))
        ask(f"PUT {path}")
    ask("PUT /v1/nodes/a/compute", {"up": False}, answer=Done())
    ask("PUT /v1/nodes/a/compute", {"up": True})
    ask("POST /v1/reload", answer=Reloaded(("new",), ("web",), ("old",)))
    ask("POST /v1/reload")


def state(ask):
    for path in "status", "topology", "plan", "events", "doctor", "doctor?tables=false":
        ask(f"GET /v1/{path}")
    ask("GET /v1/status", token="read")
    ask("GET /v1/events?chain=web&last=2&limit=1")
    for path in "/healthz", "/readyz?verbose", "/metrics":
        ask(f"GET {path}", token=None)
    ask("HEAD /openapi.json", token=None)
    ask.script.network = type(ask.script.network)([ask.script.network.nodes["a"]], [], [])
    ask("GET /v1/layout")


def standby(ask):
    ask.script.state = replace(ask.script.state, leading=False, not_ready=STANDBY.reason)
    ask.script.not_ready = lambda: STANDBY.reason
    for leader in None, LEADER:
        ask.script.leader = lambda leader=leader: leader
        ask("PUT /v1/links/a%2Fb{c}/drain", answer=STANDBY)
        ask("GET /v1/doctor?tables=false")
        ask("GET /v1/chains/c2/trace")
    for path in "/readyz", "/healthz", "/metrics", "/v1/status":
        ask(f"GET {path}")


def errors(ask):
    def raising(error):
        def answer():
            raise error

        return answer

    for token in None, "wrong", "read":
        ask("POST /v1/chains", WEB, token=token)
    for kind in "not_found", "failed", "unavailable", "overloaded":
        ask("PUT /v1/chains/web", WEB, answer=Refusal(kind, "the cause"))
    ask("POST /v1/chains", WEB, answer=Refusal("conflict", "too slow", constraint="latency"))
    ask("POST /v1/chains", WEB, answer=Refusal("invalid", "match: no host", field="match"))
    missing = Refusal("not_found", "no such thing")
    ask("PUT /v1/links/a-b/drain", answer=missing)
    ask("PUT /v1/nodes/z/compute", {"up": True}, answer=missing)
    for body in "", "{", "[]", '{"id": 1, "id": 2}', "[" * 17, {**WEB, "functions": ["firewal"]}:
        ask("POST /v1/chains", body)
    ask("POST /v1/chains", {**WEB, "id": ".."})
    ask("POST /v1/chains", " " * (limits.MAX_BODY_BYTES + 1))
    ask("POST /v1/chains", " " * (limits.MAX_BODY_BYTES + 1), token=None)
    ask("PUT /v1/chains/other", WEB)
    ask("PUT /v1/nodes/a/drain", {"dry_run": True})
    ask("POST /v1/reoptimize", {"time_limit": 601})
    ask("POST /v1/reoptimize", {"dry_run": True, "wait": False})
    for query in "limit=0", "limit=", "limit=1&limit=2", "node=z+z", "colour=red", "a%20b":
        ask(f"GET /v1/chains?{query}")
    in_file = BadInputError("s.yaml:3: nodes.a: is wrong", ("nodes", "a"))
    for error in in_file, BadInputError("x" * 2001), FailedError("no disk"), KeyError("secret"):
        ask("POST /v1/reload", answer=raising(error))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "MAX_WAITING_WRITES", 0)
        with scripted_api(full_script(), ask.api.state_dir) as ask.api:
            ask("DELETE /v1/chains/web")


def paths(ask):
    for path in "/", "/static/page.js", "/static/page.css", "/static/icon.svg?v=1":
        ask(f"GET {path}", token=None)
    for path in "/", "/healthz", "/v1/chains", "/v1/chains/nobody":
        ask(f"HEAD {path}")
    known = ask("HEAD /static/page.js")
    ask("GET /static/page.js", headers={"If-None-Match": known["ETag"]})
    ask("GET /static/page.js", headers={"If-None-Match": '"another"'})
    ask("GET /static/page.js", headers={"If-Modified-Since": known["Last-Modified"]})
    for path in "/", "/static/none.js", "/healthz", "/v1/chains", "/v1/nodes/a/drain", "*":
        ask(f"OPTIONS {path}")
    ask("PATCH /v1/chains/web")
    ask("HEAD /v1/reload")
    ask("GET /v1/reload", token="read")
    for path in "/v1", "/v1/nothing", "//v1/status", "/v1x", "/%761/status":
        ask(f"GET {path}", token=None)
    for path in "/v1/chains/", "/v1//chains", "//v1/chains/web", "/v1/chains/a/b", "/healthz/":
        ask(f"GET {path}")
    for path in "/static", "/static/", "/static/none.js", "/static/../limits.py", "/openapi_json":
        ask(f"GET {path}")
    ask("GET http://127.0.0.1/v1/events?limit=1")


GROUPS = [chains, operations, state, standby, errors, paths]


@pytest.mark.parametrize("group", GROUPS)
def test_answers(golden, api, group):
    recorder = Recorder(api)
    group(recorder)
    golden(f"api/{group.__name__}.txt", "\n".join(recorder.lines[1:]) + "\n")


def test_every_route_has_a_recorded_answer():
    recorded = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("api/*.txt"))
    for route in ROUTES:
        method = "(GET|HEAD)" if route.method == "GET" else route.method
        path = re.sub(r"{\w+}", "[^/ ]+", route.path)
        assert re.search(f"^> {method} {path}[ ?]", recorded, re.MULTILINE), route


def test_the_openapi_document(golden, api):
    document = send(api, "GET", "/openapi.json").body
    document["info"]["version"] = "(the package's)"
    golden(
        "api/openapi.json", in_older_words(json.dumps(document, indent=1, sort_keys=True)) + "\n"
    )

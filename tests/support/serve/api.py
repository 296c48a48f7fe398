"""Raw HTTP requests, and an API whose controller answers from a script.

The script is for answers that a real controller gives only under faults or after a long wait.
"""

import asyncio
import contextlib
import http.client
import json
import subprocess
from concurrent.futures import Future
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

from orchestrator.api.server import start_api
from orchestrator.api.tokens import load_tokens
from orchestrator.control.chains.chain_ids import ChainIds
from orchestrator.formats.scenario import scenario_from_document
from orchestrator.service.settings import Settings
from tests.support.serve.scenario import TRIANGLE

HOSTILE_NAMES = [
    "<img src=x onerror=alert(1)>",
    "\"quoted\" 'twice' \\",
    "{braces} {0} %s ${HOME}",
    "[bold red]rich[/]",
    "a/b/trace?x=1#y%2F",
    "__proto__",
    "Zürich 東京",
]


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: Any


def send(api, method, path, body=None, *, token=None, headers=None, tls=None, timeout=60):
    """Ask something with `api` and `token`. A dict is sent as JSON, and any other body as it is."""
    address = urlsplit(api.api)
    token = api.token if token is None else token
    fields = ({"Authorization": f"Bearer {token}"} if token else {}) | (headers or {})
    if tls:
        connection = http.client.HTTPSConnection(address.netloc, timeout=timeout, context=tls)
    else:
        connection = http.client.HTTPConnection(address.netloc, timeout=timeout)
    with contextlib.closing(connection):
        connection.request(method, path, json.dumps(body) if type(body) is dict else body, fields)
        response = connection.getresponse()
        content = response.read()
    is_json = content and "json" in response.headers.get("Content-Type", "")
    return Response(response.status, response.headers, json.loads(content) if is_json else content)


def exchange(api, method, path, body=None, **options):
    """Send any body as JSON. Return the status, and the answer as JSON or else as text."""
    data = None if body is None else json.dumps(body)
    headers = {"Content-Type": "application/json"}
    status, _, answer = send(api, method, path, data, headers=headers, **options)
    return status, answer.decode() if isinstance(answer, bytes) else answer


def try_call(api, method, path, body=None, timeout=5):
    """Return the same, or None twice if there is no answer."""
    try:
        return exchange(api, method, path, body, timeout=timeout)
    except (OSError, http.client.HTTPException):
        return None, None


def chain_path(id):
    return f"/v1/chains/{quote(id, safe='')}"


def clear(controller):
    """Return a controller that several tests share to how it started."""
    client = controller.client
    for chain in client.chains():
        client.remove_chain(chain["id"])
    topology = client.topology()
    for node in topology["nodes"]:
        if node["drained"]:
            client.drain_node(node["name"], undo=True)
        if not node["compute_up"]:
            client.set_compute(node["name"], up=True)
    for link in topology["links"]:
        if link["drained"]:
            client.drain_link(link["id"], undo=True)


def loopback_certificate(folder):
    """Return the settings of a new self-signed certificate for 127.0.0.1."""
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
    command += "-subj /CN=sfc -addext subjectAltName=IP:127.0.0.1 -keyout api.key -out api.pem"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return {"api_cert": folder / "api.pem", "api_key": folder / "api.key"}


class Script:
    """Answers every command with `answer`, or with what it returns if it is a function.

    A `Future` is waited for.
    """

    network = scenario_from_document(TRIANGLE).network

    def __init__(self, answer=None, leader=None, not_ready=None):
        self.answer = answer
        self.commands, self.views, self.log, self.found_leaks = [], {}, [], []
        self.leader = lambda: leader
        self.not_ready = lambda: not_ready
        self.chain = self.views.get
        self.events = self.log.copy

    def leads(self):
        return self.not_ready() is None

    def page(self, after, limit):
        ids, snapshot = ChainIds(), self.snapshot()
        for id in snapshot.chains:
            ids.add(id)
        return ids.page(after, limit, lambda id: snapshot.with_traffic(snapshot.chains[id]))

    async def request(self, command, wait):
        self.commands.append(command)
        answer = self.answer() if callable(self.answer) else self.answer
        return await asyncio.wrap_future(answer) if isinstance(answer, Future) else answer

    async def reload(self, wait):
        return await self.request("reload", wait)

    async def leaks(self, wait):
        return self.found_leaks


class _Awaited:
    """Lets a script give its reads as plain functions, which may block."""

    READS = "not_ready", "leads", "snapshot", "chain", "page", "trace", "events", "doctor"

    def __init__(self, script):
        self._script = script

    def __getattr__(self, name):
        found = getattr(self._script, name)
        return partial(asyncio.to_thread, found) if name in self.READS else found


@contextlib.contextmanager
def scripted_api(script, state_dir, **settings):
    settings = Settings(scenario="unused", state_dir=state_dir, **{"api_port": 0, **settings})
    server = start_api(_Awaited(script), settings)
    try:
        yield SimpleNamespace(
            api=settings.model_copy(update={"api_port": server.port}).api_address,
            port=server.port,
            token=load_tokens(state_dir).admin,
            state_dir=state_dir,
            script=script,
        )
    finally:
        server.close()

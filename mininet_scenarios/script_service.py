"""The process behind `mininet_scenarios.script.Orchestrator`, under the Python that has our code.

It reads requests on standard input and answers on standard output, a line of JSON each. When its
input ends or it gets SIGTERM, it undoes all that it did, so even a killed script leaves nothing.
"""

import contextlib
import json
import os
import queue
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mininet_scenarios import processes, system
from mininet_scenarios.borrowed_switches import BorrowedSwitches, port_numbers
from mininet_scenarios.conversion import to_scenario
from mininet_scenarios.outline import Outline
from mininet_scenarios.script import ERRORS
from mininet_scenarios.services import free_ports
from orchestrator.api.tokens import load_tokens
from orchestrator.client import Client, UnavailableError
from orchestrator.drivers.loading import with_supply
from orchestrator.drivers.namespace.driver import stop_all
from orchestrator.formats.documents import to_yaml
from orchestrator.formats.ready_made import READY_MADE
from orchestrator.formats.scenario import scenario_from_document, scenario_to_document
from orchestrator.formats.services import Mix
from orchestrator.formats.topologies import Defaults
from orchestrator.formats.validation import naming_fields
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.network import Network

_LINK_SECONDS = 10.0
"""How long a ready controller gets to see the last link, which the script may have taken down."""


class _Service:
    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self._cleanup = cleanup
        self._folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sfc-")))
        self._scenario = self._folder / "scenario.yaml"
        self._log = self._folder / "controller.log"
        self._controller = processes.Daemon(self._folder / "controller", self._log)
        self._client: Client | None = None

    def handle(self, method: str, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
        if self._client is None:
            return self._start(*arguments, **keywords)
        try:
            return getattr(self._client, method)(*arguments, **keywords)
        except FailedError:
            if not self._controller.is_alive():
                raise self._controller.failure("ended") from None
            raise

    def _start(
        self,
        outline: Outline,
        functions: Mapping[str, Any],
        cores: int,
        options: Sequence[str],
        timeout: float,
    ) -> dict[str, Any]:
        system.require()
        if isinstance(options, str):
            raise BadInputError("options must be a list, such as ['--method', 'scarcity']")
        _use_real_ports(outline)
        (network, _), notes = to_scenario(outline, Defaults(cores=cores))
        document = {**scenario_to_document(network), "functions": _with_ready_made(functions)}
        scenario = scenario_from_document(document)
        _check_drivers(scenario.network, options)
        self._scenario.write_text(to_yaml(scenario_to_document(*scenario)), "utf-8")
        switches = BorrowedSwitches(network.nodes)
        if switches.rebuilt:
            notes.append("the kernel has no openvswitch module, so the switches run in userspace")

        ports, state = free_ports(), self._folder / "state"
        api_port, openflow_port = next(ports), next(ports)
        api, token = f"http://127.0.0.1:{api_port}", load_tokens(state).admin
        self._client = client = Client(api, token)
        # Each undoing is listed before its step, which a signal may cut short.
        self._cleanup.callback(switches.give_back)
        self._cleanup.callback(stop_all, state)
        self._cleanup.callback(processes.stop, [self._controller])
        self._serve(options, STATE_DIR=state, API_PORT=api_port, OPENFLOW_PORT=openflow_port)
        deadline = time.monotonic() + timeout
        self._await(client, lambda _: None, deadline)  # If it cannot start, the rules stay.
        switches.take(openflow_port, {node: network.datapath_id(node) for node in network.nodes})
        self._await(client, _not_ready, deadline)
        links = len(network.links)
        system.wait_until(lambda: client.status()["links"]["up"] == links, _LINK_SECONDS, every=0.1)
        return {
            "api": api,
            "token": token,
            "scenario": str(self._scenario),
            "log": str(self._log),
            "notes": notes,
            "userspace": switches.userspace,
            "rebuilt": switches.rebuilt,
        }

    def _serve(self, options: Sequence[str], **settings: object) -> None:
        # The user's own variables may name a real store, which this must never touch.
        variables = {k: v for k, v in system.environment().items() if not k.startswith("SFC_")}
        variables |= {f"SFC_{name}": str(value) for name, value in settings.items()}
        command = [sys.executable, "-P", "-m", "orchestrator", "serve", str(self._scenario)]
        self._controller.start([*command, *map(str, options)], variables, Path.cwd())

    def _await(self, client: Client, lack: Callable[[Any], str | None], deadline: float) -> None:
        """Wait until the controller answers with a status in which `lack` finds nothing."""
        while True:
            try:
                why = lack(client.status())
            except UnavailableError:
                why = "it does not answer"
            if why is None:
                return
            if not self._controller.is_alive():
                raise self._controller.failure("ended")
            if time.monotonic() > deadline:
                raise self._controller.failure(f"is not ready in time, since {why}")
            time.sleep(0.1)


def _not_ready(status: Mapping[str, Any]) -> str | None:
    if not status["ready"]:
        return status["reason"] or "it is starting"
    behind = status["switches"]["total"] - status["switches"]["in_step"]
    return f"{behind} of the switches are not in step" if behind else None


def _use_real_ports(outline: Outline) -> None:
    """A link that was attached after the start has whichever port Open vSwitch chose."""
    numbers = port_numbers()
    for end in (end for ends in outline["links"] for end in ends):
        if outline["nodes"][end["node"]]["role"] == "switch":
            end["port"] = numbers.get(end["device"], end["port"])
            outline["nodes"][end["node"]]["standalone"] = False  # Taking it makes it secure.


def _with_ready_made(functions: Mapping[str, Any]) -> dict[str, Any]:
    """Return the script's functions and the ready-made ones, each with a rate and a cost."""
    mix, result = Mix(), {}
    for name in {**READY_MADE, **functions}:
        given = functions.get(name, {})
        if not isinstance(given, Mapping):
            raise BadInputError(f"functions.{name}: expected a mapping, as in a scenario")
        entry = _merged(READY_MADE[name], given) if name in READY_MADE else given
        result[name] = {"rate": mix.function_rate, "cost": mix.function_cost, **entry}
    return result


def _merged(ready: Mapping[str, Any], given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Lay a script's keys over a ready-made function, unless they ask for another program."""
    ours, theirs = ready["driver"], given.get("driver") or {}
    if not isinstance(theirs, Mapping):
        return given
    if "run" in theirs or any(theirs.get(key, value) != value for key, value in ours.items()):
        return {**given, "driver": {"name": ours["name"], **theirs}}
    return {**ready, **given, "driver": {**ours, **theirs}}


def _check_drivers(network: Network, options: Sequence[str]) -> None:
    """Refuse a function that could not run, before any switch is touched."""
    has_default = any(str(each).startswith("--default-driver") for each in options)
    for name, function in network.functions.items():
        if "name" not in function.driver and not has_default:
            raise BadInputError(
                f"functions.{name}: it is not ready-made, so it needs a driver with a name, such "
                "as {'driver': {'name': 'namespace', 'kind': 'pass'}}"
            )
    with naming_fields():
        with_supply(network)


def _read_requests(requests: "queue.SimpleQueue[str]") -> None:
    # Not sys.stdin, whose lock Python needs when it exits.
    with open(0, closefd=False) as lines:
        for line in lines:
            requests.put(line)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _end(*_: object) -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # Nothing may interrupt the undoing.
    sys.exit()


def _main() -> None:
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # A driver's module may print.
    signal.signal(signal.SIGTERM, _end)
    threading.Thread(target=_read_requests, args=[requests], daemon=True).start()
    with contextlib.ExitStack() as cleanup:
        service = _Service(cleanup)
        while True:
            number, *request = json.loads(requests.get())
            try:
                answer = [number, None, service.handle(*request)]
            except ERRORS as error:
                kind = next(each for each in ERRORS if isinstance(error, each))
                answer = [number, kind.__name__, str(error)]
            with contextlib.suppress(BrokenPipeError):  # The script is gone, and SIGTERM is near.
                print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    _main()

"""What a lab runs on the machine's loopback: controllers, their relay, etcd and Prometheus."""

import http.client
import json
import math
import os
import random
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from mininet_scenarios import ovs, supervisor, system
from mininet_scenarios.folder import Folder, write_json
from mininet_scenarios.processes import Daemon
from orchestrator.api.tokens import load_tokens
from orchestrator.drivers.namespace.driver import LAB_VARIABLE
from orchestrator.model.errors import BadInputError
from orchestrator.service.settings import Settings

MONITORING = Path(__file__).with_name("monitoring")

_PYTHON = sys.executable, "-P", "-m"
_PORTS = range(20000, 32000)
"""Below the ports of outgoing connections, which could take a dead controller's place."""


def free_ports() -> Iterator[int]:
    for port in random.SystemRandom().sample(_PORTS, len(_PORTS)):
        with socket.socket() as trial:
            try:
                trial.bind(("127.0.0.1", port))
            except OSError:
                continue
        yield port


def start(folder: Folder, report: Callable[[str], None]) -> int:
    """Start whatever is not running, wait until a controller is ready, and count those started."""
    _start_relay(folder)
    _start_etcd(folder)
    _start_prometheus(folder)
    load_tokens(folder.state)
    apis = [ports["api"] for ports in folder.setup["controllers"]]
    daemons = [folder.controller(i) for i in range(len(apis))]
    dead = [i for i, daemon in enumerate(daemons) if not _answers(daemon, apis[i])]
    for i in dead:
        if daemons[i].pid:
            report(f"{daemons[i].name} had ended ({daemons[i].outcome()})")
        _start_controller(folder, i, daemons[i], _scenario(folder, report))
    write_summary(folder)
    for i in dead:
        _await(daemons[i], apis[i], "/healthz")
    _await_ready(daemons, apis, report)
    for i in dead if len(apis) > 1 else ():
        # A standby can take over only once it has warmed up and found the leader.
        _await(daemons[i], apis[i], "/metrics", b"\nsfc_leader_info{")
    if port := folder.setup["prometheus"]:
        # It is ready some 5 s before its first scrape, and would miss the traffic until then.
        _await(folder.daemon("prometheus"), port, "/api/v1/query?query=up", b'"value"')
    return len(dead)


def write_summary(folder: Folder) -> None:
    """Bring lab.json up to date."""
    setup = folder.setup
    hosts: dict[str, Any] = {}
    for host in setup["wiring"]["hosts"]:
        ipv4 = [address for address in host["addresses"] if ":" not in address]
        ipv6 = [address for address in host["addresses"] if ":" in address]
        entry = {
            "ip": next(iter(ipv4 + ipv6), None),
            "ip6": next(iter(ipv6), None),
            "mac": host["mac"],
        }
        hosts.setdefault(host["node"], entry)
        if name := host.get("given_name"):
            hosts[name] = entry
    summary = {
        "token": load_tokens(folder.state).admin,
        "hosts": hosts,
        "controllers": [
            {"api": _url(ports["api"]), "pid": folder.controller(i).pid}
            for i, ports in enumerate(setup["controllers"])
        ],
        "prometheus": setup["prometheus"] and _url(setup["prometheus"]),
        "etcd": setup["etcd"] and _url(setup["etcd"][0]),
        "shape": setup.get("shape", False),
        "ovs_rundir": ovs.variables(folder)["OVS_RUNDIR"],
    }
    write_json(folder.summary, summary)
    system.give_to_user(folder.summary)


def _scenario(folder: Folder, report: Callable[[str], None]) -> Path:
    original = Path(folder.setup["scenario"])
    if original.exists():
        return original
    report(f"{original} is gone, so the controller reads its copy, {folder.scenario_copy}")
    return folder.scenario_copy


def _start_controller(folder: Folder, index: int, daemon: Daemon, scenario: Path) -> None:
    setup = folder.setup
    ports = setup["controllers"][index]
    given: dict[str, Any] = {"default_driver": "lab", **setup["settings"]}
    if setup["etcd"]:
        given.setdefault("store", f"etcd://127.0.0.1:{setup['etcd'][0]}/lab")
    settings = Settings(
        scenario=scenario,
        state_dir=folder.state,
        api_port=ports["api"],
        openflow_port=ports["openflow"],
        **given,
    )
    variables = _environment_without("SFC_") | settings.to_environment() | ovs.variables(folder)
    variables[LAB_VARIABLE] = str(folder.directory)
    if ":" in settings.method and "started_in" in setup:
        places = setup["started_in"], variables.get("PYTHONPATH")
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, places))
    command = [*_PYTHON, "orchestrator", "serve", str(scenario), "--runtime", setup["runtime"]]
    home = Path(setup.get("working_directory", scenario.parent))
    daemon.start(command, variables, home if home.is_dir() else scenario.parent)


def _start_relay(folder: Folder) -> None:
    relay = folder.daemon("relay")
    if not relay.is_alive():
        ports = [str(ports["openflow"]) for ports in folder.setup["controllers"]]
        command = [*_PYTHON, "mininet_scenarios.relay", folder.fabric, *ports]
        relay.start(command, system.environment())


def _start_etcd(folder: Folder) -> None:
    etcd = folder.daemon("etcd")
    if not folder.setup["etcd"] or etcd.is_alive():
        return
    port, peer_port = folder.setup["etcd"]
    client, peer = _url(port), _url(peer_port)
    command = [
        "etcd",
        "--name=lab",
        f"--data-dir={folder.files / 'etcd'}",
        f"--listen-client-urls={client}",
        f"--advertise-client-urls={client}",
        f"--listen-peer-urls={peer}",
        f"--initial-advertise-peer-urls={peer}",
        f"--initial-cluster=lab={peer}",
        "--auto-compaction-retention=1",
        # The shortest lease follows from the election timeout, and one member needs no patience.
        "--heartbeat-interval=50",
        "--election-timeout=500",
    ]
    etcd.start(command, _environment_without("ETCD_"))
    _await(etcd, port, "/health")


def _start_prometheus(folder: Folder) -> None:
    prometheus, port = folder.daemon("prometheus"), folder.setup["prometheus"]
    if not port or prometheus.is_alive():
        return
    config = yaml.safe_load((MONITORING / "prometheus.yml").read_bytes())
    config["rule_files"] = [str(MONITORING / name) for name in config["rule_files"]]
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    targets = [f"127.0.0.1:{ports['api']}" for ports in folder.setup["controllers"]]
    for job in config["scrape_configs"]:
        job["static_configs"] = [{"targets": targets}]
    (folder.files / "prometheus.yml").write_text(yaml.safe_dump(config))
    command = [
        "prometheus",
        f"--config.file={folder.files / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder.files / 'prometheus'}",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    prometheus.start(command, system.environment())
    _await(prometheus, port, "/-/ready")


def _environment_without(prefix: str) -> dict[str, str]:
    """The user's own variables may name a real store, which a lab must never touch."""
    return {k: v for k, v in system.environment().items() if not k.startswith(prefix)}


def _answers(controller: Daemon, api: int) -> bool:
    """Tell whether a controller runs, giving one that is on its way out time to end."""
    _answers_or_ends(controller, api, "/healthz", 10)
    return controller.is_alive()


def _await(daemon: Daemon, port: int, path: str, text: bytes = b"") -> None:
    if not (_answers_or_ends(daemon, port, path, math.inf, text) and daemon.is_alive()):
        raise _failure(daemon, "did not start")


def _failure(daemon: Daemon, what: str) -> Exception:
    """A controller that refuses its input makes the lab's input wrong too."""
    failure = daemon.failure(what)
    refuses = daemon.name.startswith("controller") and daemon.outcome() == supervisor.outcome(2)
    return BadInputError(str(failure)) if refuses else failure


def _answers_or_ends(
    daemon: Daemon, port: int, path: str, timeout: float, text: bytes = b""
) -> bool:
    def answers() -> bool:
        status, body = _get(port, path)
        return status == 200 and text in body

    return system.wait_until(lambda: not daemon.is_alive() or answers(), timeout, 0.05, daemon.name)


def _await_ready(
    controllers: Sequence[Daemon],
    apis: Sequence[int],
    report: Callable[[str], None],
) -> None:
    reported = time.monotonic()
    while True:
        answers = [_get(api, "/readyz") for api in apis]
        if any(status == 200 for status, _ in answers):
            return
        for controller in controllers:
            if not controller.is_alive():
                raise _failure(controller, "ended")
        now, why = time.monotonic(), "; ".join(_detail(body) for _, body in answers)
        system.time_left(f"a ready controller: {why}")
        if now - reported > 10:
            report(f"Still waiting: {why}")
            reported = now
        time.sleep(0.1)


def _detail(problem: bytes) -> str:
    try:
        return json.loads(problem)["detail"]
    except (ValueError, KeyError, TypeError):
        return "no answer"


def _get(port: int, path: str) -> tuple[int | None, bytes]:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=2)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read()
    except (OSError, http.client.HTTPException):
        return None, b""
    finally:
        connection.close()


def _url(port: int) -> str:
    return f"http://127.0.0.1:{port}"

"""Real `sfc serve` processes on simulated switches.

with running_controller(scenario, tmp_path) as controller:
    controller.add({"id": "web", "source": "a", "destination": "c", ...})
    assert controller.switches.trace("a", "c").functions == ["firewall"]
"""

import contextlib
import http.client
import importlib.util
import json
import os
import random
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from orchestrator.client import Client
from orchestrator.formats.scenario import read_scenario
from tests.support.serve.api import exchange
from tests.support.switches import driver as switches_driver
from tests.support.switches.simulated import SimulatedNetwork
from tests.support.waiting import SLOWDOWN, wait_for

ROOT = Path(__file__).parents[3]
_NO_RYU = importlib.util.find_spec("ryu") is None and not os.environ.get("CI")
needs_ryu = pytest.mark.skipif(_NO_RYU, reason="Ryu is not installed")
RUNTIMES = ["os-ken", pytest.param("ryu", marks=needs_ryu)]

_PORTS = range(10_000, 20_000)
"""Below the labs' ports, and those of outgoing connections."""
_ports_given = set()


def free_port():
    """Return a loopback port that no client, lab or parallel worker can take meanwhile."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = _PORTS[worker :: int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))]
    while True:
        port = random.SystemRandom().choice(ports)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            if port not in _ports_given:
                _ports_given.add(port)
                return port


def scenario_file(scenario, folder):
    """Return the path of a scenario that is given as a path or as a document."""
    if not isinstance(scenario, dict):
        return Path(scenario)
    path = Path(folder) / "scenario.json"
    path.write_text(json.dumps(scenario))
    return path


class Controller:
    """One `sfc serve`, which may be started many times on the same ports and state.

    Controllers with the same folder share their tokens. `settings` are fields of `Settings`.
    """

    def __init__(self, scenario, switches, folder, runtime="os-ken", arguments=(), **settings):
        self.scenario = scenario_file(scenario, folder)
        self.switches = switches
        self.settings = {
            "state_dir": Path(folder) / "state",
            "api_port": free_port(),
            "openflow_port": free_port(),
            "default_driver": switches_driver.NAME,
            **settings,
        }
        self.api = f"http://127.0.0.1:{self.settings['api_port']}"
        self.openflow_port = self.settings["openflow_port"]
        self.state_dir = Path(self.settings["state_dir"])
        self.log_path = Path(folder) / f"controller-{self.settings['api_port']}.log"
        self.command = [sys.executable, "-m", "orchestrator", "serve", str(self.scenario)]
        self.command += ["--runtime", runtime, *arguments]
        self.process, self.variables = None, {}

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.stop()
        if failure:
            print(self.log()[-6000:], file=sys.stderr)

    @property
    def token(self):
        return (self.state_dir / "admin.token").read_text().strip()

    @property
    def client(self):
        return Client(self.api, self.token)

    @property
    def environment(self):
        """The variables that the controller runs with."""
        return {
            **{name: value for name, value in os.environ.items() if not name.startswith("SFC_")},
            **{f"SFC_{name.upper()}": str(value) for name, value in self.settings.items()},
            "PYTHONPATH": str(ROOT),
            "PYTHONDONTWRITEBYTECODE": "",  # As installed: only a first start compiles the source.
            switches_driver.PORT_VARIABLE: str(self.switches.driver_port if self.switches else 0),
            **self.variables,
        }

    def start(self, until="/readyz", timeout=150):
        """Start the process, connect the switches, and wait for a route to answer 200.

        For a standby, wait for "/healthz". With None, do not wait.
        """
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(
                self.command,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        if self.switches:
            self.switches.connect(self.openflow_port)
        if until:
            self.wait_until(until, timeout)
        return self

    def wait_until(self, route="/readyz", timeout=150):
        def answers():
            assert self.process.poll() is None, f"the controller exited:\n{self.log()[-4000:]}"
            return self.answers(route)

        wait_for(answers, timeout, f"{route} of the controller")

    def answers(self, route="/readyz"):
        try:
            return self.call("GET", route, token="", timeout=5)[0] == 200
        except (OSError, http.client.HTTPException):
            return False

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        """SIGKILL the controller, and any worker that it leaves."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        if self.process is None:
            return None
        if self.process.poll() is None:
            self.signal(signal.SIGTERM)
            self.signal(signal.SIGCONT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(30)
            self.kill()
        return self.process.returncode

    def log(self):
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def memory(self, kind="VmHWM"):
        """Return the controller's peak resident memory in MB, or with "VmRSS" the present."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition(f"{kind}:")[2].split()[0]) * 1024 / 1e6

    def cpu_seconds(self):
        """Return the processor time of the controller and of all the processes that it started."""
        ticks = 0
        for path in Path("/proc").glob("[0-9]*/stat"):
            with contextlib.suppress(OSError):
                fields = path.read_text().rpartition(")")[2].split()
                if int(fields[3]) == self.process.pid:  # Its session.
                    ticks += sum(map(int, fields[11:15]))
        return ticks / os.sysconf("SC_CLK_TCK")

    def call(self, method, path, body=None, token=None, timeout=60):
        """Return the status and the body as this controller gives them, be it a refusal."""
        return exchange(self, method, path, body, token=token, timeout=timeout)

    def ask(self, method, path, body=None):
        """Return the body of a request that must succeed."""
        return self.client.call(method, path, body).body

    def add(self, chain):
        """Add a chain, and return it once it is active."""
        self.client.add_chain(chain)
        return self.settled(chain["id"])

    def settled(self, id, state="active", timeout=60):
        return self.client.wait_for_chain(id, state, timeout=timeout * SLOWDOWN)


@contextlib.contextmanager
def running_controller(scenario, folder, runtime="os-ken", arguments=(), variables=(), **settings):
    """Yield a ready controller on new switches. A traceback in its log fails the test."""
    path = scenario_file(scenario, folder)
    with (
        SimulatedNetwork(read_scenario(path).network) as switches,
        Controller(path, switches, folder, runtime, arguments, **settings) as controller,
    ):
        controller.variables = dict(variables)
        yield controller.start()
    assert "Traceback" not in controller.log(), controller.log()[-6000:]

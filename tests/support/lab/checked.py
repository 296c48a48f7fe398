"""The public lab, with what only our own tests need: a look at its parts, and a check of its logs.

A test takes the fixture `checked_lab`, which is `sfc_lab` with that check. A lab for a whole
module, or for a benchmark, comes from `running_checked_lab`.
"""

import contextlib
import json
import re
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from mininet_scenarios import Lab, instances, running_lab, system
from mininet_scenarios.folder import Folder
from tests.support.serve.api import try_call
from tests.support.serve.process import scenario_file
from tests.support.waiting import SLOWDOWN, wait_for

RUNTIMES = "os-ken", "ryu"
TRIANGLE = Path(system.__file__).with_name("triangle.yaml")
START_SECONDS = 300 * SLOWDOWN
_TROUBLE = re.compile(r"Traceback \(most recent call last\)|error reply")
_RULE = re.compile(r"duration=([\d.]+)s, (table=\d+, )n_packets=\d+, n_bytes=\d+, (.*)")


class Rule(NamedTuple):
    age: float
    text: str


def sfc(*arguments, check=True, timeout=300, **options):
    done = subprocess.run(
        [sys.executable, "-m", "orchestrator", *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert not check or done.returncode == 0, f"sfc {arguments}:\n{done.stdout}{done.stderr}"
    return done


@contextlib.contextmanager
def running_checked_lab(scenario, directory, **options):
    """Yield a lab in `directory`/lab. A scenario that is a document is written beside that."""
    path = scenario_file(scenario, directory)
    with (
        running_lab(path, Path(directory, "lab"), timeout=START_SECONDS, **options) as lab,
        checking(lab.directory) as checked,
    ):
        yield checked


@contextlib.contextmanager
def checking(directory):
    """Yield a running lab, and afterwards fail on any logged exception or OpenFlow error."""
    lab = CheckedLab(directory)
    try:
        yield lab
        lab.assert_no_trouble()
    except BaseException:
        print(lab.log()[-8000:], file=sys.stderr)
        raise


class CheckedLab(Lab):
    def __init__(self, directory):
        super().__init__(directory, 60 * SLOWDOWN)
        self.expected_errors = False
        """Set this in a test that provokes OpenFlow errors, as a deposed leader does."""

    @property
    def client(self):
        """With several controllers, first wait for one to lead."""
        if len(self.summary["controllers"]) > 1:
            self.leader()
        return super().client

    @property
    def folder(self):
        return Folder(self.directory)

    @property
    def summary(self):
        """What lab.json holds now."""
        return json.loads(self.folder.summary.read_text())

    def command(self, verb, *arguments, **options):
        """Run `sfc lab VERB --dir DIR ARGUMENTS`."""
        return sfc("lab", verb, "--dir", self.directory, *arguments, **options)

    def call(self, method, path, body=None, *, controller=0):
        """Return one controller's own status and body, or None twice if it does not answer."""
        summary = self.summary
        one = SimpleNamespace(api=summary["controllers"][controller]["api"], token=summary["token"])
        return try_call(one, method, path, body, timeout=400)

    def leader(self):
        """Wait for a controller that is ready, and return its place in lab.json's list."""
        places = range(len(self.summary["controllers"]))
        return wait_for(
            lambda: [i for i in places if self.call("GET", "/readyz", controller=i)[0] == 200],
            what="a ready controller",
        )[0]

    def namespace(self, host):
        return self.folder.host_namespace(host)

    def udp_socket(self, host, family=socket.AF_INET):
        return self.socket(host, family, socket.SOCK_DGRAM)

    def await_idle_instances_gone(self):
        """Wait until only instances of placed chains run, besides the stand-ins for appliances."""

        def agree():
            running = {i.id for i in instances.running(self.folder) if "@" not in i.id}
            plan = self.client.plan()
            return running <= {step["instance"] for p in plan["placements"] for step in p["steps"]}

        wait_for(agree, what="the idle instances to stop")

    def forget_neighbours(self, *hosts):
        for host in hosts:
            system.ip(self.namespace(host), ["neighbour flush dev eth0"])

    def rules(self, node):
        """Return the rules on a node's switch."""
        return [Rule(float(age), "".join(text)) for age, *text in _RULE.findall(self.flows(node))]

    def assert_no_trouble(self):
        log = self.log("controller") + self.log("relay")
        if not self.expected_errors:
            log += self.log("ovs-vswitchd")
        found = _TROUBLE.search(log)
        assert not found, log[max(0, found.start() - 500) : found.start() + 3000]

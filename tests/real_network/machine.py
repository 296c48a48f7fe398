"""A machine of the test's own: new network, mount and process namespaces, with Open vSwitch.

Nothing of the lab is used. Programs find their usual ports and their usual sockets in /run, and
all of them end with the machine's first process.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.waiting import wait_for

MN = shlex.join(["/usr/bin/python3", "-u", str(Path(__file__).with_name("stock_mn.py"))])
PROMPT = "mininet> "
_BOOT = """
mount -t tmpfs tmpfs /run
mount -t sysfs sysfs /sys
ip link set lo up
mkdir /run/openvswitch
ovsdb-tool create /run/openvswitch/conf.db
options="--pidfile --detach -vsyslog:off -vconsole:off --log-file"
ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock $options
ovs-vsctl --no-wait init -- set Open_vSwitch . \
    other_config:n-handler-threads=1 other_config:n-revalidator-threads=1
ovs-vswitchd $options
echo booted
read -r _
"""
_NAMESPACES = {"net": "net", "mount": "mnt", "pid": "pid_for_children"}


class Machine:
    def __init__(self, home):
        self.home = home
        path = [str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"]
        self.environment = {
            **{k: v for k, v in os.environ.items() if not k.startswith(("SFC_", "OVS_"))},
            "PATH": os.pathsep.join(path),
            "HOME": str(home),
            "OVS_LOGDIR": str(home),
            "DATAPATH": "netdev",
        }
        self.first = None
        self.started = {}

    def run(self, script, check=True):
        """Run shell commands, which stop at the first that fails."""
        done = subprocess.run(
            self._inside(script),
            env=self.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=330,
        )
        assert not (check and done.returncode), f"{script}\n{done.stdout}{done.stderr}"
        return done

    def succeeds(self, script):
        return self.run(script, check=False).returncode == 0

    def start(self, name, command):
        """Start a command in the background. Its output goes to NAME.log, its id to NAME.pid."""
        with (self.home / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                self._inside(f"echo $$ > {name}.pid; exec {command}"),
                env=self.environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
        self.started[name] = process
        return process

    def signal(self, name, number=signal.SIGTERM):
        self.run(f"kill -{int(number)} $(cat {name}.pid)")

    def log(self, name):
        return (self.home / f"{name}.log").read_text(errors="replace")

    def start_mininet(self, options):
        self.start("mn", f"{MN} {options}")
        wait_for(lambda: PROMPT in self.log("mn"), 300, "Mininet's prompt")

    def ask_mininet(self, line):
        """Type a line at Mininet's prompt, and return what it prints."""
        seen = len(self.log("mn"))
        self.started["mn"].stdin.write(f"{line}\n".encode())
        self.started["mn"].stdin.flush()
        wait_for(lambda: PROMPT in self.log("mn")[seen:], what=line)
        return self.log("mn")[seen:]

    def ping(self, source, destination):
        """Return how many of two full-size pings between Mininet's hosts are answered."""
        printed = self.ask_mininet(f"{source} ping -c 2 -i 0.2 -W 2 -s 1472 {destination}")
        return int(re.search(r"(\d+) received", printed)[1])

    def findings(self):
        """Return what `sfc doctor` says, a line for each finding."""
        found = json.loads(self.run("sfc doctor --json", check=False).stdout)
        return ["{severity}: {subject}: {message}".format_map(finding) for finding in found]

    def wait_for_findings(self, condition):
        try:
            wait_for(lambda: condition(self.findings()), 60, every=0.5)
        except AssertionError:
            raise AssertionError(f"sfc doctor says {self.findings()}") from None

    def wait_for_api(self):
        def answers():
            assert self.started["sfc"].poll() is None, self.log("sfc")
            return self.succeeds("curl --noproxy '*' http://127.0.0.1:8470/healthz")

        wait_for(answers, 300, "the controller", every=0.25)

    def wait_until_sound(self):
        self.wait_for_api()
        # While the controller compiles its search, the API is up and doctor has nothing to print.
        doctor = "sfc doctor --json"
        wait_for(
            lambda: self.run(doctor, check=False).stdout, 300, "the controller to lead", every=1
        )
        self.wait_for_findings(lambda found: not found)

    def _inside(self, script):
        entries = [f"--{kind}=/proc/{self.first.pid}/ns/{n}" for kind, n in _NAMESPACES.items()]
        return ["nsenter", *entries, "env", "-C", self.home, "sh", "-ec", script]


@contextmanager
def booted(home):
    machine = Machine(home)
    command = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    machine.first = subprocess.Popen(
        [*command, "sh", "-ec", _BOOT],
        env=machine.environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    try:
        assert machine.first.stdout.readline() == b"booted\n"
        yield machine
    finally:
        for process in machine.first, *machine.started.values():
            process.communicate(timeout=60)

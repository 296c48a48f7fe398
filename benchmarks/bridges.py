"""A scenario's network as bridges of a real Open vSwitch, on its dummy datapath.

Links are patch ports. So is each function's one appliance on each node, which passes all it gets.
"""

import contextlib
import copy
import time
from itertools import count
from pathlib import Path

from orchestrator.formats.scenario import scenario_from_document
from tests.support.serve.process import Controller
from tests.support.switches.ovs import running_ovs

HOST_PORT = 1
OFCTL = "ovs-ofctl", "-O", "OpenFlow13"


class Bridges:
    def __init__(self, ovs, scenario):
        self.ovs, self.scenario, self._words = ovs, copy.deepcopy(scenario), []
        network = scenario_from_document(scenario).network
        self.names = {node: f"b{i}" for i, node in enumerate(network.nodes)}
        self._free = {node: count(HOST_PORT + 1) for node in network.nodes}
        for node, name in self.names.items():
            self._words += f"-- add-br {name} -- set bridge {name} datapath_type=dummy".split()
            self._words += ["fail_mode=secure", "other_config:disable-in-band=true"]
            self._words.append(f"other_config:datapath-id={network.datapath_id(node):016x}")
            self._add_port(node, HOST_PORT, "type=dummy")
        for link in self.scenario["links"]:
            self._patch(*link["ends"])
        for function in self.scenario["functions"].values():
            appliances = [{"node": node, "ports": self._patch(node, node)} for node in self.names]
            function |= {"rate": 1e7, "driver": {"name": "pool", "appliances": appliances}}
        ovs.vsctl(*self._words)

    def _add_port(self, node, number, *settings):
        bridge, port = self.names[node], f"{self.names[node]}-{number}"
        self._words += f"-- add-port {bridge} {port} -- set interface {port}".split()
        self._words += [f"ofport_request={number}", *settings]

    def _patch(self, *nodes):
        ends = [(node, next(self._free[node])) for node in nodes]
        for (node, number), (far, peer) in ends, ends[::-1]:
            self._add_port(node, number, "type=patch", f"options:peer={self.names[far]}-{peer}")
        return [number for _, number in ends]

    def connect(self, port):
        target = f"tcp:127.0.0.1:{port}"
        self.ovs.vsctl(
            *(w for b in self.names.values() for w in ("--", "set-controller", b, target))
        )

    def time_loading_again(self, folder):
        """Return how many rules the tables have, and how long `add-flows` takes to load them.

        It gets each bridge's rules as one bundle. Otherwise it would wait for each rule in turn.
        """
        files = {}
        for name in self.names.values():
            files[name] = Path(folder) / f"{name}.flows"
            files[name].write_text(self.ovs.run(*OFCTL, "--no-stats", "dump-flows", name))
            self.ovs.run(*OFCTL, "del-flows", name)
        began = time.perf_counter()
        for name, path in files.items():
            self.ovs.run(*OFCTL, "--bundle", "add-flows", name, path)
        seconds = time.perf_counter() - began
        return sum(len(path.read_text().splitlines()) for path in files.values()), seconds


@contextlib.contextmanager
def on_bridges(scenario, folder, variables=()):
    """Yield a ready controller, and its bridges."""
    with running_ovs() as ovs:
        bridges = Bridges(ovs, scenario)
        with Controller(bridges.scenario, None, folder) as controller:
            controller.variables = dict(variables)
            controller.start(until="/healthz")
            bridges.connect(controller.openflow_port)
            controller.wait_until()
            yield controller, bridges

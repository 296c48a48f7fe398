"""Building a lab's data plane."""

import json
import os
from pathlib import Path

from mininet_scenarios import instances, launcher, ovs, shaping, system
from mininet_scenarios.folder import Folder
from orchestrator.model.network import Network

DATAPATH_LOG_VARIABLE = "SFCLAB_DATAPATH_LOG"
"""Names a file to which each lab adds its datapath, so that a test run can show what it covered."""


def build(folder: Folder, network: Network) -> None:
    """Start the switches, links, hosts and stand-ins for appliances."""
    for part in "daemons", "instances":
        (folder.run / part).mkdir(parents=True)
    system.run("ip", "netns", "add", folder.fabric)
    # The kernel sees every frame on the switches' ports too, and must keep out of it.
    silence = "net.ipv6.conf.default.disable_ipv6=1", "net.ipv4.ip_forward=0"
    system.run(*system.inside(folder.fabric), "sysctl", "--ignore", "--write", *silence)
    system.ip(folder.fabric, ["link set lo up"])
    ovs.start(folder)
    order = {
        **folder.setup["wiring"],
        "namespace_prefix": folder.namespace(""),
        "controller_ports": [ports["openflow"] for ports in folder.setup["controllers"]],
        "datapath": "kernel" if ovs.has_kernel_datapath(folder) else "user",
    }
    system.run(
        *system.inside(folder.fabric),
        *(launcher.mininet_python(), "-I", Path(__file__).with_name("topology.py")),
        input=json.dumps(order),
        timeout=300 + 5 * (len(network.nodes) + len(network.links)),
        variables=ovs.variables(folder),
        what="Mininet",
    )
    if log := os.environ.get(DATAPATH_LOG_VARIABLE):
        with open(log, "a") as file:
            print(*ovs.datapaths(folder), sep="\n", file=file)
    for appliance in folder.setup["wiring"]["appliances"]:
        system.time_left("the stand-ins for appliances")
        instances.start_stand_in(folder, appliance, network.functions[appliance["function"]])
    if folder.setup["shape"]:
        shaping.protect(folder)
        shaping.apply(folder, network)

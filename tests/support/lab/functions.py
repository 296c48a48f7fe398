"""Real programs as functions in lab tests, and many connections through them."""

import contextlib
import re
import socket
import struct

import yaml

from mininet_scenarios import instances, system
from tests.support.lab.traffic import FAMILIES
from tests.support.recipes import DOCS
from tests.support.waiting import SLOWDOWN

_BLOCKS = re.findall(r"```yaml\n(.*?)```", (DOCS / "guides/functions.md").read_text(), re.DOTALL)
_RECIPES = list(map(yaml.safe_load, _BLOCKS))
FUNCTIONS = {name: keys for each in _RECIPES for name, keys in each["functions"].items()}
"""The guide's, as it prints them."""
CHAINS = {chain["id"]: chain for each in _RECIPES for chain in each["chains"]}

BRIDGE = """
ip link add br0 type bridge nf_call_iptables 1 nf_call_ip6tables 1
ip link set inside master br0
ip link set outside master br0
ip link set br0 up
"""


def program(script, **keys):
    """Return a function that runs a shell script in a namespace."""
    driver = {"name": "namespace", "run": ["sh", "-ec", script]}
    return {"rate": 1000, "cost": 100, "driver": driver, **keys}


def steps(chain):
    """Return the id of each step's instance."""
    return [step["instance"] for step in chain["placement"]["steps"]]


def in_instance(lab, id, *command):
    return system.run(*system.inside(instances.namespace(lab.folder, id)), *command)


def datagrams_pass(lab, source, destination, port, *payloads, version=4):
    """Return those of some payloads that arrive before a last one, which must."""
    target = lab.address(destination, version), port
    family = FAMILIES[version]
    with lab.udp_socket(source, family) as sender, lab.udp_socket(destination, family) as receiver:
        receiver.bind(target)
        receiver.settimeout(10 * SLOWDOWN)
        for payload in *payloads, b"last":
            sender.sendto(payload, target)
        return list(iter(lambda: receiver.recv(2048), b"last"))


@contextlib.contextmanager
def connections(lab, source, destination, count, port=8080, version=4):
    """Yield both ends of each of some open TCP connections."""
    kind = FAMILIES[version], socket.SOCK_STREAM
    with contextlib.ExitStack() as stack:

        def kept(end):
            # Closed with a reset, so that nothing is retransmitted into the next test.
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            end.settimeout(30 * SLOWDOWN)
            return stack.enter_context(end)

        listener, pairs = kept(lab.socket(destination, *kind)), []
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((lab.address(destination, version), port))
        listener.listen()
        for _ in range(count):
            near = kept(lab.socket(source, *kind))
            near.connect(listener.getsockname())
            pairs.append((near, kept(listener.accept()[0])))
        yield pairs


def assert_alive(pairs):
    """The far end speaks first, which only a function that knows the connection lets it do."""
    for speaker in 1, 0:
        for pair in pairs:
            pair[speaker].sendall(b"?")
        assert [pair[1 - speaker].recv(1) for pair in pairs] == [b"?"] * len(pairs)

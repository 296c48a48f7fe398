"""The recipes of docs/guides/functions.md, as the page prints them."""

import socket
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.lab import operator
from tests.support.lab.checked import TRIANGLE
from tests.support.lab.functions import (
    BRIDGE,
    CHAINS,
    FUNCTIONS,
    connections,
    datagrams_pass,
    program,
    steps,
)
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

SCENARIO = yaml.safe_load(TRIANGLE.read_text()) | {"chains": []}
SCENARIO["functions"] |= FUNCTIONS | {
    "nat6": program(
        "ip6tables -t nat -A POSTROUTING -o outside -j SNAT --to 2001:db8::9", mode="routed"
    ),
    "refuser": program(
        f"iptables -A FORWARD -p tcp --dport 23 -j REJECT --reject-with tcp-reset\n{BRIDGE}"
        "ip route add default dev br0  # Linux sends no reset without a route.",
        mode="bridge",
    ),
}


def test_the_payload_filter(lab):
    lab.add_chain(CHAINS["filtered"])
    for version in 4, 6:
        assert lab.transfer("lyon", "turin", version=version)
        assert not lab.transfer("lyon", "turin", 23, version=version, wait=0.5)
        for ends in ("lyon", "turin"), ("turin", "lyon"):
            passed = datagrams_pass(lab, *ends, 6000, b"an EICAR file", b"clean", version=version)
            assert passed == [b"clean"]
    assert operator.doctor(lab) == (0, set())


def test_the_nat(lab):
    lab.add_chain(CHAINS["translated"])
    assert lab.transfer("lyon", "turin") == "203.0.113.9"
    assert lab.transfer("lyon", "turin", version=6) == lab.address("lyon", 6)
    assert lab.ping("lyon", "turin")
    assert operator.doctor(lab) == (0, set())


def test_a_nat_for_ipv6(lab):
    lab.add_chain(
        CHAINS["translated"] | {"functions": ["nat6"], "translated_source": "2001:db8::9"}
    )
    assert lab.transfer("lyon", "turin", version=6) == "2001:db8::9"


def test_a_bridges_reset_reaches_the_client(lab):
    lab.add_chain(CHAINS["filtered"] | {"functions": ["refuser"]})
    with pytest.raises(ConnectionRefusedError), connections(lab, "lyon", "turin", 1, port=23):
        pass


def test_the_intercepting_proxy(lab):
    before = set(Path("/dev/shm").glob("sfc*"))
    lab.add_chain(CHAINS["web"])
    tcp = socket.AF_INET, socket.SOCK_STREAM
    with lab.socket("turin", *tcp) as listener, lab.socket("lyon", *tcp) as client:
        listener.bind((lab.address("turin"), 80))
        listener.listen()
        for each in listener, client:
            each.settimeout(30)
        client.connect(listener.getsockname())
        client.sendall(b"GET / HTTP/1.0\r\nHost: shop.invalid\r\n\r\n")
        server, (seen, _) = listener.accept()
        with server:
            request = server.recv(4096)
            server.sendall(b"HTTP/1.0 200 OK\r\nContent-Length: 5\r\n\r\nhello")
        with client.makefile("rb") as incoming:
            answer = incoming.read()
    assert seen == "203.0.113.80" and b"(squid/" in request
    assert answer.endswith(b"hello") and b"(squid/" in answer
    assert operator.doctor(lab) == (0, set())
    lab.client.remove_chain("web")
    wait_for(lambda: set(Path("/dev/shm").glob("sfc*")) <= before, what="Squid to clean up")


def test_the_recorder(lab):
    [id] = steps(lab.add_chain(CHAINS["recorded"]))
    assert lab.ping("lyon", "turin")
    command = "tcpdump", "-enr", *lab.directory.parent.glob(f"{id}.*.pcap")

    def with_the_reply():
        text = subprocess.run(command, capture_output=True, text=True).stdout
        return "echo reply" in text and text

    recorded = wait_for(with_the_reply)
    assert "10.0.0.1 > 10.0.0.3: ICMP echo request" in recorded and "802.1Q" not in recorded
    assert lab.counters()[id].forward >= 2


def test_a_reload_that_removes_a_function_stops_its_instance(lab):
    operator.reload(lab, SCENARIO | {"chains": [CHAINS["recorded"]]})
    [id] = steps(lab.wait_for_chain("recorded"))
    namespace = lab.folder.home.sandbox(id).namespace
    rest = {name: keys for name, keys in SCENARIO["functions"].items() if name != "recorder"}
    operator.reload(lab, SCENARIO | {"functions": rest})
    wait_for(lambda: namespace not in lab.folder.namespaces(), what="the instance to stop")
    operator.reload(lab, SCENARIO)

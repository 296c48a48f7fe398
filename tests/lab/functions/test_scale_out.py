"""A step that is spread by connection over three stateful firewalls."""

import re

import pytest

from tests.support.lab import operator
from tests.support.lab.functions import assert_alive, connections, in_instance
from tests.support.lab.scenarios import chain, link
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

GUARD = {
    "rate": 100,
    "cost": 10,
    "scale_out": True,
    "stateful": True,
    "driver": {"kind": "conntrack"},
}
SCENARIO = {
    "functions": {mode: {**GUARD, "mode": mode} for mode in ("bridge", "routed")},
    "nodes": {"a": {"cores": 0}, "b": {"cores": 8}, "c": {"cores": 0}},
    "links": [link("a", "b"), link("b", "c")],
}


def members(lab):
    [step] = lab.wait_for_chain("wide")["placement"]["steps"]
    return step["instances"]


def known_to(lab, id):
    """Return the clients' ports of the connections that an instance has seen in both directions."""
    listed = in_instance(lab, id, "conntrack", "-L", "-p", "tcp", "--status", "ASSURED")
    return set(map(int, re.findall(r"sport=(\d+) dport=8080", listed)))


@pytest.mark.parametrize("mode", SCENARIO["functions"])
def test_connections_use_every_member_and_stay_with_it(lab, mode):
    lab.add_chain(chain("wide", "a", "c", [mode], bandwidth=140))
    first = members(lab)
    with connections(lab, "a", "c", 300) as pairs:
        assert_alive(pairs)
        by_port = {pair[0].getsockname()[1]: pair for pair in pairs}
        shares = [known_to(lab, id) for id in first]
        assert len(shares) == 3 and min(map(len, shares)) > 50
        assert sorted(port for share in shares for port in share) == sorted(by_port)
        assert not any(lab.counters()[id].dropped for id in first)

        lab.command("instance", first[1], "kill")
        wait_for(lambda: first[1] not in members(lab), what="a new member")
        assert members(lab)[::2] == first[::2]
        assert_alive([by_port[port] for port in shares[0] | shares[2]])
    with connections(lab, "a", "c", 40) as pairs:
        assert_alive(pairs)
        assert known_to(lab, members(lab)[1])
    assert operator.doctor(lab) == (0, set())

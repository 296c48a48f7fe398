import pytest

from orchestrator.drivers.interface import DriverError
from orchestrator.drivers.namespace.driver import LAB_VARIABLE, LabDriver, NamespaceDriver
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import Instance

NETWORK = Network([], [], [])
UNTAGGED, ROUTED = {"tagged": False}, {"mode": "routed"}


@pytest.mark.parametrize(
    ("options", "keys", "message"),
    [
        ({"kind": "conntrack"}, {}, "needs `tagged: false`"),
        ({"kind": "conntrack"}, {"mode": "tap"}, "cannot be in tap mode"),
        ({"kind": "conntrack"}, {**ROUTED, "ports": 1}, "needs two ports"),
        ({"kind": "nat"}, {"mode": "bridge"}, "needs `tagged: false` or `mode: routed`"),
        ({"kind": "nat"}, UNTAGGED, "needs the `address`"),
        ({"kind": "nat", "address": "2001:db8::9"}, UNTAGGED, "IPv6 only in `mode: routed`"),
        ({"kind": "nat", "address": ["192.0.2.1", "192.0.2.2"]}, ROUTED, "one address for each"),
        ({"address": "203.0.113.1"}, UNTAGGED, "needs `kind: nat`"),
        ({"kind": "firewall", "block": ["23; flush ruleset"]}, {}, "valid integer"),
        ({"kind": "router"}, {}, "should be"),
        ({"kind": "pass", "environment": {"A": "b"}}, {}, "needs `run`"),
        ({"run": "true", "kind": "pass"}, {}, "cannot go with `run`"),
        ({"run": "true", "address": "192.0.2.1"}, {"mode": "bridge"}, "`mode: routed`"),
        ({"run": "true", "address": "fe80::1%x\nlink delete lo"}, ROUTED, "valid IP"),
        ({"kind": "pass", "oneshot": True}, {}, "needs `run`"),
        ({"run": "echo starting && iptables -P FORWARD DROP"}, {}, "'&&' would be an argument"),
        ({"run": "echo 'a;b'\niptables -P FORWARD DROP\n"}, {}, "no shell runs this"),
        ({"run": "ids > log"}, {}, "'>' would be an argument"),
        ({"run": "up {in_port}"}, {}, "unknown value {in_port}"),
    ],
)
def test_wrong_options_are_bad_input(options, keys, message):
    with pytest.raises(BadInputError, match=message) as caught:
        LabDriver(Function("f", 1, 1, driver=options, **keys), NETWORK)
    assert caught.value.field[:3] == ("functions", "f", "driver")


def test_a_stand_in_is_never_started_unasked_outside_a_lab(monkeypatch):
    monkeypatch.delenv(LAB_VARIABLE, raising=False)
    function = Function("dpi", 1, 1)
    with pytest.raises(BadInputError, match="give the command to `run`"):
        NamespaceDriver(function, NETWORK)
    with pytest.raises(DriverError, match="works only in a controller of `sfc lab up`"):
        LabDriver(function, NETWORK).start(Instance("dpi-1", "a", "dpi"))

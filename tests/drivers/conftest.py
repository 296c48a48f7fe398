import pytest

from orchestrator.drivers.namespace.driver import NamespaceDriver
from orchestrator.model.network import Function, Network, Node
from orchestrator.model.plan import Instance
from tests.support.switches.ovs import running_ovs


@pytest.fixture(scope="module")
def ovs():
    """An Open vSwitch outside any lab. The bridge brN has the datapath id N."""
    with running_ovs() as ovs:
        for n in 1, 2:
            settings = "fail_mode=secure", f"other_config:datapath-id={n:016x}"
            ovs.vsctl("add-br", f"br{n}", "--", "set", "Bridge", f"br{n}", *settings)
        yield ovs


@pytest.fixture
def namespace_driver(ovs, monkeypatch):
    """Make drivers for the function `f` on the node `a`. Its instance `f-1` ends with the test."""
    monkeypatch.setenv("OVS_RUNDIR", str(ovs.home))
    made = []

    def make(options, datapath_id=1, **keys):
        function = Function("f", 100, 1, driver=options, **keys)
        network = Network([Node("a", 4, datapath_id=datapath_id)], [], [function])
        made.append(NamespaceDriver(function, network))
        return made[-1]

    yield make
    for driver in made:
        driver.stop(Instance("f-1", "a", "f"))

import pytest

from tests.support.lab.checked import RUNTIMES
from tests.support.lab.scenarios import chain, diamond
from tests.support.lab.traffic import Stream, Witness
from tests.support.stores.etcd import require_programs

WEB = chain("web", "west", "east", ["firewall", "monitor"], port=6000)
LAST = chain("last", "west", "east", ["monitor"], port=6001)
NEW = chain("new", "west", "east", ["firewall"], port=6002)


@pytest.mark.lab
@pytest.mark.parametrize("runtime", RUNTIMES)
def test_killing_the_leader_loses_no_packet_and_no_chain(checked_lab, runtime):
    require_programs("etcd")
    lab = checked_lab(diamond(WEB), runtime=runtime, controllers=2)
    with Witness(lab) as witness, Stream(lab, "west", "east", 6000) as stream:
        old = lab.leader()
        assert lab.call("POST", "/v1/chains", LAST, controller=old)[0] == 201
        lab.kill_controller(old)
        assert lab.leader() != old
        lab.add_chain(NEW)
        for port in 6001, 6002:
            with Stream(lab, "west", "east", port):
                stream.await_flow()
        lab.command("start-controller")
        stream.await_flow()
    assert stream.lost == []
    assert {(journey.ports[1], journey.functions) for journey in witness.journeys} == {
        (6000, ("firewall", "monitor")),
        (6001, ("monitor",)),
        (6002, ("firewall",)),
    }

"""What real networks have: parallel links, islands, odd names and stateful functions."""

import json

import pytest

from tests.support.lab.checked import running_checked_lab
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import Stream, Witness, arrives
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

GALWAY, DUBLIN, CORK, ISLAND = "Gaillimh (Galway)", "Dublin / $(HOME) 'TCD'", "科克", "007"
NAT_ADDRESS = "203.0.113.9"
SCENARIO = {
    "functions": {
        "firewall": {"rate": 1000, "cost": 10},
        "monitor": {"rate": 1000, "cost": 10},
        "stateful": {"rate": 1000, "cost": 10, "tagged": False, "driver": {"kind": "conntrack"}},
        "nat": {
            "rate": 1000,
            "cost": 10,
            "tagged": False,
            "driver": {"name": "lab", "kind": "nat", "address": NAT_ADDRESS},
        },
        "appliance": {
            "rate": 1000,
            "cost": 10,
            "driver": {"name": "pool", "appliances": [{"node": CORK, "ports": [7, "ids-out"]}]},
        },
    },
    "nodes": {
        GALWAY: {"cores": 8},
        DUBLIN: {"cores": 8, "datapath_id": 0xABCDEF},
        CORK: {"cores": 8},
        ISLAND: {"cores": 8},
    },
    "links": [
        link(GALWAY, DUBLIN, 1),
        link(GALWAY, DUBLIN, 2),
        link(DUBLIN, CORK, ports=[9, 4]),
    ],
    "chains": [chain("stranded", GALWAY, ISLAND)],
}


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with running_checked_lab(
        SCENARIO, tmp_path_factory.mktemp("a lab, of one's own: " + "x" * 9)
    ) as lab:
        yield lab


def test_a_chain_to_an_island_is_down_with_its_reason(lab):
    assert lab.client.chain("stranded")["state"] == "down"
    assert "connectivity" in lab.client.chain("stranded")["reason"]


def test_traffic_survives_the_loss_of_one_of_two_parallel_links(lab):
    before = lab.add_chain(chain("west", GALWAY, DUBLIN, ["firewall"]))["placement"]
    with Stream(lab, GALWAY, DUBLIN) as stream:
        lab.command("link", GALWAY, DUBLIN, "down", "--id", before["links"][0])
        stream.await_flow()
        after = lab.wait_for_chain("west")["placement"]
        assert (after["path"], after["links"] == before["links"]) == (before["path"], False)
        assert lab.command("link", GALWAY, DUBLIN, "down").stdout.count("is down") == 2
        lab.wait_for_chain("west", "down")
        assert lab.command("link", GALWAY, DUBLIN, "up").stdout.count("is up") == 2
        stream.await_flow()


def test_tcp_passes_a_stateful_firewall_and_a_nat_and_the_far_side_cannot_call(lab):
    functions = ["stateful", "nat", "monitor"]
    lab.add_chain(chain("out", DUBLIN, CORK, functions, translated_source=NAT_ADDRESS))
    assert lab.transfer(DUBLIN, CORK) == NAT_ADDRESS
    assert lab.ping(DUBLIN, CORK)
    assert lab.transfer(DUBLIN, CORK, version=6) == lab.address(DUBLIN, 6)
    assert not lab.transfer(CORK, DUBLIN, wait=1)
    assert not lab.transfer(CORK, DUBLIN, version=6, wait=1)
    dropped = {id.partition("-")[0]: counts.dropped for id, counts in lab.counters().items()}
    assert dropped["stateful"] > 0


def test_two_chains_through_an_untagged_function_are_not_confused(lab):
    one = lab.add_chain(chain("one", DUBLIN, CORK, ["stateful", "monitor"], port=6000))
    other = lab.add_chain(chain("other", DUBLIN, CORK, ["stateful", "firewall"], port=6001))
    with Witness(lab) as witness:
        assert arrives(lab, DUBLIN, CORK, 6000, wait=5)
        assert arrives(lab, DUBLIN, CORK, 6001, wait=5)
    assert {(journey.ports[1], journey.instances) for journey in witness.journeys} == {
        (port, tuple(step["instance"] for step in each["placement"]["steps"]))
        for port, each in ((6000, one), (6001, other))
    }


def test_a_pool_s_appliance_gets_a_stand_in(lab):
    lab.add_chain(chain("inspected", DUBLIN, CORK, ["appliance"]))
    assert lab.ping(DUBLIN, CORK)
    counted = json.loads(lab.command("counters", "--json").stdout)[f"appliance@{CORK}:7"]
    assert counted["node"] == CORK
    assert counted["forward"] > 0 < counted["reverse"]


def test_a_dead_appliance_is_bypassed_only_by_a_chain_that_allows_it(lab):
    functions = ["firewall", "appliance"]
    lab.add_chain(chain("open", DUBLIN, CORK, functions, port=6000, bypass=["appliance"]))
    lab.add_chain(chain("closed", DUBLIN, CORK, functions, port=6001))
    wait_for(lambda: all(i["probed"] for i in lab.client.topology()["instances"]))
    stand_in = f"appliance@{CORK}:7"
    with Witness(lab) as witness, Stream(lab, DUBLIN, CORK, 6000) as stream:
        lab.command("instance", stand_in, "silence")
        stream.await_flow()
        lab.wait_for_chain("closed", "down")
        assert not arrives(lab, DUBLIN, CORK, 6001)
    assert {journey.functions for journey in witness.journeys} == {(*functions,), ("firewall",)}
    lab.command("instance", stand_in, "restore")
    for id in "closed", "open":
        wait_for(lambda id=id: len(lab.wait_for_chain(id)["placement"]["steps"]) == 2, 90)
    assert arrives(lab, DUBLIN, CORK, 6001, wait=5)


def test_exec_passes_on_input_output_and_status(lab):
    script = "cat; ip -brief address show eth0; echo complaint >&2; exit 7"
    done = lab.command("exec", ISLAND, "--", "sh", "-c", script, input="given\n", check=False)
    assert (done.returncode, done.stderr) == (7, "complaint\n")
    assert done.stdout.startswith("given\n")
    assert lab.summary["hosts"][ISLAND]["ip"] + "/" in done.stdout
    assert lab.command("exec", ISLAND, "--", "no-such-command", check=False).returncode == 127


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["exec", "atlantis", "--", "true"], "unknown node 'atlantis'"),
        (["exec", "--host", 3, CORK, "--", "true"], "has no host 3"),
        (["link", GALWAY, CORK, "down"], "no link joins"),
        (["link", GALWAY, DUBLIN, "down", "--id", "x"], "not 'x'"),
        (["instance", "firewall-99", "kill"], "no instance 'firewall-99'"),
    ],
)
def test_a_wrong_name_is_bad_input(lab, arguments, message):
    done = lab.command(*arguments, check=False)
    assert done.returncode == 2
    assert message in done.stderr

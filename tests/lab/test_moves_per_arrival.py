"""An arrival that moves a running chain to make room, under traffic."""

import pytest

from orchestrator import RefusedError
from tests.support.lab.checked import running_checked_lab
from tests.support.lab.operator import metric
from tests.support.lab.scenarios import chain, diamond
from tests.support.lab.traffic import Stream, Witness
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab


def test_a_chain_that_does_not_fit_is_admitted_by_moving_another_and_no_packet_is_lost(tmp_path):
    scenario = diamond(chain("flexible", "west", "east", ["firewall"], bandwidth=30))
    scenario["nodes"] |= {"north": {"cores": 1}, "south": {"cores": 1}}
    urgent = chain("urgent", "west", "north", ["firewall"], bandwidth=30, max_latency=1)
    settings = {"moves_per_arrival": 0.4, "method": "scarcity"}
    with running_checked_lab(scenario, tmp_path, settings=settings) as lab:
        with Witness(lab) as witness, Stream(lab, "west", "east") as stream:
            with pytest.raises(RefusedError):  # Two arrivals have not earned a move.
                lab.client.add_chain(urgent)
            (shown,) = lab.client.add_chain(urgent, dry_run=True)["moves"]
            (made,) = lab.client.add_chain(urgent)["moves"]
            stream.await_flow()
        assert shown["after"]["path"] == made["after"]["path"] == ["west", "south", "east"]
        assert stream.lost == []
        met = [journey.functions for journey in witness.journeys if journey.ports[1] == 6000]
        assert len(met) == stream.sent and set(met) == {("firewall",)}
        assert lab.ping("west", "north")
        wait_for(lambda: metric(lab, 'sfc_moves_total{cause="room"}') == 1, what="the metric")
        assert any("to make room for chain urgent" in e["message"] for e in lab.client.events())

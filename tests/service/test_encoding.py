"""Stores of format 1, which must always open.

`format_1.json` is in the middle of a move. `format_1_modes.json` has every key added since.
"""

import json
from pathlib import Path
from typing import get_args

import pytest

from orchestrator.control.messages.records import Kind
from orchestrator.service.encoding import decode, encode
from orchestrator.store.interface import StoreError
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import square

STORED, MODES = (
    json.loads(Path(__file__).with_name(name).read_text())
    for name in ("format_1.json", "format_1_modes.json")
)


def test_every_kind_of_record_reads_and_writes_back_unchanged():
    pending = {"pending/1/web": {"record": MODES["chain/web"]}, "pending/1/old": {"record": None}}
    stores = STORED, MODES, pending | {"batch/1": {}}
    assert {kind for stored in stores for kind, _ in decode(stored)} == set(get_args(Kind))
    for stored in stores:
        assert json.loads(json.dumps(encode(decode(stored)))) == stored


def test_a_controller_takes_up_a_spread_step_and_a_router_that_a_chain_keeps():
    firewall = {"mode": "bridge", "scale_out": True, "rate": 10}
    network = square({"b": 4}, firewall=firewall, nat={"mode": "routed", "stateful": True})
    world = FakeNetwork(network)
    world.store = {key: json.dumps(record) for key, record in MODES.items()}
    steps = world.start().view("web").placement.steps
    assert [step.instances for step in steps] == [("firewall-1", "firewall-2"), ("nat-1",)]


def test_a_controller_takes_it_up_whole():
    world = FakeNetwork(square(nat={"tagged": False}), [decode(STORED)["declared", "port-80"]])
    world.store = {key: json.dumps(record) for key, record in STORED.items()}
    snapshot = world.start().controller.snapshot()
    assert {id: view.placement.path for id, view in snapshot.chains.items()} == {
        "port-80": ("a", "b", "c"),
        "port-81": ("a", "d", "c"),
    }
    assert snapshot.links["bc"].drained and not snapshot.nodes["d"].compute_up
    assert len(snapshot.instances) == 4
    world.ready().run_for(2)
    assert world.ping("a", "c", tcp_dst=81).functions == ["nat", "firewall"]


@pytest.mark.parametrize(
    "damaged", [{"chain/x": {"chain": {}}}, {"instance/x": {}}, {"event/1": {"a": 1}}, {"x/y": {}}]
)
def test_a_damaged_record_is_named(damaged):
    with pytest.raises(StoreError, match=f"record '{next(iter(damaged))}' is damaged"):
        decode(damaged)

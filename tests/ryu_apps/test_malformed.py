"""Seeded malformed OpenFlow and LLDP neither stop nor hang the controller."""

import contextlib
import random
import socket
import struct

import pytest

from orchestrator.control.messages.openflow import Change
from orchestrator.steering.rules import Action, Bucket, Group, Meter, Rule, fields
from ryu_apps import messages, safe_parser
from ryu_apps.messages import HEADER, message
from ryu_apps.rule_codec import MalformedError
from ryu_apps.runtime import ofp, parser
from tests.support.serve.process import RUNTIMES, running_controller
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.switches.openflow import Switch
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

HELLO = message(ofp.OFPT_HELLO, 0, struct.pack("!HHI", 1, 8, 1 << 4))
ENDLESS_HELLO = message(ofp.OFPT_HELLO, 0, struct.pack("!HHI", 2, 0, 0))
"""Its one element has a length of zero."""


class Recorder(list):
    """Stands in for a switch's connection, and keeps what the switch sends by itself."""

    role = ofp.OFPCR_ROLE_EQUAL
    send = list.append


def sample_switch(datapath_id):
    switch = Switch("stranger", datapath_id, 10, lambda *_: None)
    switch.table.apply(Change("add", Meter(1, 5, 5)))
    actions = Action("push_vlan"), Action("vlan_vid", 0x1001), Action("output", 2)
    switch.table.apply(Change("add", Rule(0, 1, fields(in_port=1), actions, goto=1, meter=1)))
    switch.connections.append(Recorder())
    switch.add_port()
    switch.packet_in(1, bytes(12) + b"\x88\xcc" + bytes(40))
    return switch


def mutated(draw, data, keep=0):
    """Return the data with zeroes, ones or noise written into it, or cut short."""
    data = bytearray(data)
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(keep, len(data) + 1)
        if draw.random() < 0.2:
            del data[at:]
        else:
            data[at : at + 2] = draw.choice([b"\0\0", b"\xff\xff", draw.randbytes(2)])
    return bytes(data)


def malformed(draw, good):
    """Spoil a message. Mostly its header stays true, so that its body is reached."""
    if draw.random() < 0.15:
        return mutated(draw, good)
    _, kind, _, xid = HEADER.unpack_from(good)
    kind = draw.randrange(32) if draw.random() < 0.2 else kind
    return message(kind, xid, mutated(draw, good[HEADER.size :]))


def converse(port, draw, datapath_id):
    """Be a switch for a few messages and spoil one. Return once the controller has hung up."""
    switch = sample_switch(datapath_id)
    unprompted = switch.connections[0]
    spoilt = draw.randrange(7)
    with socket.create_connection(("127.0.0.1", port), 60) as peer, peer.makefile("rb") as stream:
        with contextlib.suppress(ConnectionError, struct.error):
            good = HELLO
            for turn in range(spoilt):
                peer.sendall(good)
                good = b"" if turn < 3 else draw.choice([*unprompted, b"", b""])
                while not good:
                    peer.sendall(message(ofp.OFPT_ECHO_REQUEST, 0) if turn >= 3 else b"")
                    _, kind, length, xid = HEADER.unpack(stream.read(HEADER.size))
                    good = switch.answer(unprompted, kind, xid, stream.read(length - HEADER.size))
                    good = good or (HELLO if kind == ofp.OFPT_ECHO_REPLY else b"")
            peer.sendall(malformed(draw, good))
        hang_up(peer)


def hang_up(peer):
    """A reader that hangs never closes its side, and this then times out."""
    with contextlib.suppress(OSError):
        peer.shutdown(socket.SHUT_WR)
    with contextlib.suppress(ConnectionError):
        while peer.recv(65536):
            pass


def probes_of(switches):
    """Return a real link probe, as one that comes back to the controller."""
    frames = []
    switch = switches.switches["a"]
    deliver = switch.packet_in
    switch.packet_in = lambda port, frame: (frames.append(frame), deliver(port, frame))
    return wait_for(lambda: [f for f in frames if b"\x88\xcc" in f[12:18]], what="a probe")[0]


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_the_controller_outlives_malformed_messages(tmp_path, runtime):
    draw = random.Random(5)
    # The fourth node has no simulated link, so its switch is free for the faulty one to play.
    scenario = {**TRIANGLE, "nodes": {**TRIANGLE["nodes"], "d": {"cores": 0}}}
    with running_controller(scenario, tmp_path, runtime) as controller:
        switches, port = controller.switches, controller.openflow_port
        placed = controller.add(CHAIN)["placement"]
        switches.reachable("d", False)

        with socket.create_connection(("127.0.0.1", port), 60) as peer:
            peer.sendall(ENDLESS_HELLO)
            hang_up(peer)
        for _ in range(400):
            converse(port, draw, datapath_id=draw.choice([4, 4, 99]))
        wait_for(lambda: "malformed OpenFlow" in controller.log(), what="the complaint")

        probe = probes_of(switches)
        for _ in range(1500):
            node = draw.choice("abc")
            number = draw.choice(list(switches.switches[node].ports))
            switches.packet_in(node, number, mutated(draw, probe, keep=draw.choice([0, 14, 14])))

        controller.add({**CHAIN, "id": "after", "source": "b"})
        assert controller.settled("web")["placement"] == placed
        assert switches.trace("a", "c").delivered == switches.trace("b", "c").delivered == ["c"]
        assert controller.stop() == 0


def test_no_reply_hangs_or_breaks_a_decoder():
    class Datapath:
        ofproto, ofproto_parser = ofp, parser

    draw, switch = random.Random(6), sample_switch(1)
    switch.table.groups[1] = Group(1, (Bucket(1000, (Action("output", 1),)), Bucket(1, ())))
    decoders = {
        messages.rules_request(1): messages.decode_rules,
        messages.meters_request(1): messages.decode_meters,
        messages.meter_features_request(1): messages.decode_max_meters,
        messages.groups_request(1): messages.decode_groups,
        messages.group_features_request(1): messages.decode_max_groups,
        messages.port_counters_request(1): messages.decode_sent_bytes,
    }
    refused = 0
    for request, decode in decoders.items():
        reply = switch.answer(Recorder(), ofp.OFPT_MULTIPART_REQUEST, 1, request[HEADER.size :])
        assert safe_parser.parse(Datapath, reply).body and list(decode(reply[16:]))
        for _ in range(100):
            body = mutated(draw, reply[16:])
            try:
                list(decode(body))
            except (MalformedError, struct.error):
                refused += 1
            # Other apps' requests get replies of every kind, which the runtime's parser reads.
            kind = draw.choice([reply[8:16], messages.MULTIPART.pack(draw.randrange(14), 0)])
            with contextlib.suppress(MalformedError):
                safe_parser.parse(Datapath, message(ofp.OFPT_MULTIPART_REPLY, 1, kind + body))
    assert refused > 50
    with pytest.raises(MalformedError):
        safe_parser.parse(Datapath, ENDLESS_HELLO)

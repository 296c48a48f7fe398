"""What the controller relays for hosts that no chain joins."""

from ipaddress import ip_address

from orchestrator.control.openflow import FrameReceived, SendFrame
from tests.support.world_square import running


def arp(sender, target):
    addresses = b"".join(bytes(6) + ip_address(each).packed for each in (sender, target))
    return bytes(12) + bytes.fromhex("0806 0001 0800 0604 0001") + addresses


def discovery(kind, source, destination, target):
    ends = ip_address(source).packed + ip_address(destination).packed
    message = bytes([kind]) + bytes(7) + ip_address(target).packed
    return bytes(12) + bytes.fromhex("86dd 6000 0000 0018 3aff") + ends + message


def relayed_to(world, datapath_id, frame):
    world.controller.handle(FrameReceived(datapath_id, 1, frame))
    orders = world.controller.step()
    return [
        (o.datapath_id, o.port) for o in orders if isinstance(o, SendFrame) and o.frame == frame
    ]


def test_arp_goes_to_the_one_port_that_it_concerns():
    world = running()
    assert relayed_to(world, 1, arp("10.0.0.1", "10.0.0.3")) == [(3, 1)]
    assert relayed_to(world, 1, arp("10.0.0.1", "10.9.9.9")) == []
    assert relayed_to(world, 1, arp("10.0.0.2", "10.0.0.3")) == []
    assert relayed_to(world, 1, arp("10.0.0.1", "10.0.0.3")[:-1]) == []


def test_an_answer_finds_the_link_local_address_that_asked():
    world = running()
    assert relayed_to(world, 1, discovery(135, "fe80::1", "ff02::1", "fd00::3")) == [(3, 1)]
    assert relayed_to(world, 3, discovery(136, "fd00::3", "fe80::1", "fd00::3")) == [(1, 1)]
    assert relayed_to(world, 3, discovery(136, "fd00::3", "fe80::9", "fd00::3")) == []

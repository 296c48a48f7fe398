from collections import Counter
from dataclasses import replace

import pytest

from orchestrator.control.messages.commands import Drain
from orchestrator.control.messages.metrics import Traffic
from orchestrator.control.messages.openflow import CountersRead, ReadCounters
from orchestrator.steering.pipeline import CLASSIFY, DELIVER, PORTS
from tests.support.fake.square import WEB, matching, running, square


def report(world, packets, sent_bytes=0):
    rules = [rule for rule in world.switches["a"].table.rules.values() if rule.table == CLASSIFY]
    counted = tuple((rule, packets, 100 * packets) for rule in rules)
    world.controller.handle(CountersRead(1, {2: sent_bytes}, counted))
    return world.controller.snapshot()


def test_a_chains_traffic_only_grows_across_moves_and_resets():
    world = running()
    world.add(WEB)
    assert report(world, 5).metrics.traffic == {
        ("web", "forward"): Traffic(10, 1000)
    }  # IPv4 and 6.
    world.ask(Drain("link", "ab"))
    assert report(world, 7).metrics.traffic["web", "forward"] == Traffic(14, 1400)
    assert report(world, 1).metrics.traffic["web", "forward"] == Traffic(16, 1600)


def test_what_was_counted_before_a_restart_is_no_burst_after_it():
    world = running()
    world.add(WEB)
    assert report(world.restart(), 1000).metrics.traffic["web", "forward"] == Traffic(0, 0)
    assert report(world, 1001).metrics.traffic["web", "forward"] == Traffic(2, 200)


def test_a_links_rate_is_measured_in_each_direction():
    world = running()
    report(world, 0)
    world.run_for(2)
    assert report(world, 0, sent_bytes=1_000_000).links["ab"].measured == (4.0, 0.0)


class Tally:
    """Counts the packets that meet each rule of a world, and reports as its switches would."""

    def __init__(self, world):
        self.world, self.packets = world, Counter()
        for node, switch in world.switches.items():
            switch.table.process = self._counting(node, switch.table.process)

    def _counting(self, node, process):
        def counted(port, packet):
            sent = process(port, packet, met := [])
            self.packets.update((node, rule.key) for rule in met)
            return sent

        return counted

    def send(self, count, source="a", destination="c", **fields):
        for _ in range(count):
            self.world.ping(source, destination, **fields)

    def tell(self, node, rules, removed=False):
        counted = tuple((rule, self.packets[node, rule.key], 0) for rule in rules)
        datapath_id = self.world.switches[node].datapath_id
        self.world.controller.handle(CountersRead(datapath_id, {}, counted, removed))

    def read(self):
        """Return the packets in and delivered, forward and in reverse."""
        for node, switch in self.world.switches.items():
            self.tell(node, [rule for rule in switch.table.rules.values() if rule.table != DELIVER])
        return [(each.packets, each.delivered) for each in self.world.view("web").traffic]

    def exits(self, node):
        rules = self.world.switches[node].table.rules.values()
        return [rule for rule in rules if (rule.table, rule.goto) == (PORTS, DELIVER)]


def test_what_a_function_drops_has_entered_and_is_not_delivered():
    tally = Tally(world := running())
    world.add(WEB)
    tally.send(3)
    tally.send(2, "c", "a")
    assert tally.read() == [(3, 3), (2, 2)]
    next(iter(world.boxes.values())).passes = False
    tally.send(4)
    assert tally.read() == [(7, 3), (2, 2)]


@pytest.mark.parametrize("read_between", [False, True])
@pytest.mark.parametrize("read_before", [False, True])
def test_a_move_loses_no_delivered_packet_and_counts_none_twice(read_before, read_between):
    tally = Tally(world := running())
    world.add(WEB)
    tally.send(3)
    if read_before:
        tally.read()
    tally.send(2)
    old = tally.exits("c")
    world.ask(Drain("link", "bc"))
    gone = [rule for rule in old if rule not in tally.exits("c")]
    tally.send(1)
    if read_between:
        tally.read()
    tally.tell("c", gone, removed=True)
    assert tally.read() == [(6, 6), (0, 0)]


@pytest.mark.parametrize(
    ("functions", "cores"),
    [((), {"a": 4}), (WEB.functions, {"a": 4}), (WEB.functions, {"b": 4})],
    ids=["no functions", "functions on the node", "out and back over one link"],
)
def test_the_directions_of_a_chain_within_one_node_are_told_apart(functions, cores):
    tally = Tally(world := running(square(cores)))
    world.add(replace(WEB, destination="a", functions=functions, match=matching(6, (80, 80))))
    tally.send(3, "a", "a")
    tally.send(2, "a", "a", tcp_src=80, tcp_dst=40000)
    assert tally.read() == [(3, 3), (2, 2)]


def test_packets_that_come_while_a_chain_is_down_do_not_enter_it():
    tally = Tally(world := running())
    world.add(WEB)
    for link in "ab", "ad":
        world.set_link(link, False)
    world.run(lambda: world.view("web").state == "down")
    world.run_for(1)
    tally.send(3)
    assert tally.read() == [(0, 0), (0, 0)]


def test_last_counts_from_before_a_restart_are_no_burst_after_it():
    tally = Tally(world := running())
    world.add(WEB)
    tally.send(3)
    world.restart()
    tally.tell("c", tally.exits("c"), removed=True)
    assert tally.read() == [(0, 0), (0, 0)]


def test_without_chain_traffic_no_table_is_read_and_nothing_is_counted():
    tally, outputs = Tally(world := running(chain_traffic=False)), []
    world.add(WEB)
    world.on_output = outputs.append
    world.run_for(10)
    assert {order.tables for order in outputs if isinstance(order, ReadCounters)} == {()}
    tally.send(3)
    tally.tell("c", tally.exits("c"), removed=True)
    assert world.view("web").traffic is None and not world.controller.snapshot().metrics.traffic

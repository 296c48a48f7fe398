"""The metrics of a real controller: on simulated switches, and in the lab with Prometheus."""

import json
import math
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from tests.support.lab.checked import running_checked_lab
from tests.support.lab.scenarios import chain, diamond
from tests.support.serve.process import running_controller
from tests.support.serve.prometheus import dashboard_queries, promtool, query
from tests.support.serve.snapshots import parse_metrics
from tests.support.stores.etcd import require_programs
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

UDP_OVERHEAD = 14 + 20 + 8
DATAGRAM = 1400


def scrape(controller):
    return parse_metrics(controller.ask("GET", "/metrics"))


def test_a_chains_traffic_adds_up_across_moves_and_leaves_with_it(tmp_path):
    name = '<b>"{web}"\\\''
    series = "sfc_chain_bytes_total", name, "forward"
    with running_controller(diamond(), tmp_path, counters_every=0.1) as controller:
        seen = []

        def send_and_count(total):
            assert controller.switches.trace("west", "east", size=1000).delivered == ["east"]
            wait_for(lambda: seen.append(scrape(controller).get(series, 0)) or seen[-1] == total)

        controller.add(chain(name, "west", "east", ["firewall"]))
        send_and_count(1000)
        controller.ask("PUT", "/v1/nodes/north/drain")
        assert "south" in controller.settled(name)["placement"]["path"]
        send_and_count(2000)
        controller.switches.cut("west", "south")
        controller.settled(name, "down")
        controller.switches.restore("west", "south")
        controller.settled(name)
        send_and_count(3000)
        assert seen == sorted(seen)
        assert scrape(controller)["sfc_moves_total", "drain"] == 1
        promtool("check", "metrics", input=controller.ask("GET", "/metrics").encode())
        controller.ask("DELETE", f"/v1/chains/{quote(name, safe='')}")
        wait_for(lambda: series not in scrape(controller), what="the chain's series to go")


def test_packets_delivered_just_before_a_move_are_counted(tmp_path):
    series = "sfc_chain_delivered_packets_total", "web", "forward"
    with running_controller(diamond(), tmp_path, counters_every=3600) as controller:
        controller.add(chain("web", "west", "east", ["firewall"]))
        for _ in range(3):
            controller.switches.trace("west", "east")
        controller.ask("PUT", "/v1/nodes/north/drain")
        wait_for(lambda: scrape(controller).get(series) == 3, what="the old rule's last counts")


def test_the_gap_is_unknown_until_a_re_optimization_proves_one(tmp_path):
    gap = ("sfc_reoptimization_gap_ratio",)
    with running_controller(diamond(), tmp_path) as controller:
        controller.ask("PUT", "/v1/nodes/north/drain")
        controller.add(chain("web", "west", "east", ["firewall"]))
        controller.ask("DELETE", "/v1/nodes/north/drain")
        assert math.isnan(scrape(controller)[gap])
        answer = controller.ask("POST", "/v1/reoptimize", {"reroute": True})
        metrics = scrape(controller)
        assert metrics[gap] == pytest.approx(0, abs=1e-6)
        saved = answer["cost_before"] - answer["cost_after"]
        assert metrics["sfc_reoptimization_savings_total",] == saved == 2 * 20 * 2


def test_a_scrape_does_not_wait_for_a_stalled_switch(tmp_path):
    with running_controller(diamond(), tmp_path) as controller, ThreadPoolExecutor() as pool:
        controller.switches.stall("east")
        adding = pool.submit(controller.add, chain("web", "west", "east"))
        wait_for(lambda: scrape(controller)["sfc_chains", "installing"], what="the scrape")
        assert not adding.done()
        controller.switches.stall("east", False)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_programs("prometheus", "iperf3")
    scenario = diamond(chain("web", "west", "east", ["firewall", "monitor"]))
    folder = tmp_path_factory.mktemp("monitoring")
    with running_checked_lab(
        scenario, folder, prometheus=True, settings={"counters_every": 1}
    ) as lab:
        assert query(lab.summary["prometheus"], "up"), "the lab's first traffic would be missed"
        yield lab


def value(lab, expression):
    return sum(value for _, value in query(lab.summary["prometheus"], expression))


@pytest.mark.lab
def test_measured_traffic_agrees_with_iperf3(lab):
    counted = 'sfc_chain_bytes_total{chain="web", direction="forward"}'
    measured = 'sfc_link_measured_bytes_per_second{from="west", to="north"}'
    flags = f"--udp --bitrate 5M --length {DATAGRAM} --time 8 --json".split()
    before = value(lab, counted)
    with ThreadPoolExecutor() as pool:
        pool.submit(lab.exec, "east", "iperf3", "--server", "--one-off")
        wait_for(lambda: ":5201" in lab.exec("east", "ss", "-Hltn").stdout, what="iperf3")
        done = lab.exec("west", "iperf3", "--client", lab.address("east"), *flags)
    report = json.loads(done.stdout)["end"]["sum"]
    sent = report["bytes"] * (1 + UDP_OVERHEAD / DATAGRAM)
    wait_for(lambda: value(lab, counted) - before > 0.9 * sent, what="the counter to catch up")
    wait_for(lambda: value(lab, measured) < 10_000, what="the link to fall quiet")
    assert value(lab, counted) - before == pytest.approx(sent, rel=0.1)
    # The lab scrapes once a second, so the sum of the rates is the number of bytes.
    on_link = value(lab, f"sum_over_time({measured}[5m:1s])")
    assert on_link == pytest.approx(sent, rel=0.1)


@pytest.mark.lab
def test_packets_delivered_keep_up_with_packets_in_across_moves(lab):
    entered = 'sfc_chain_packets_total{chain="web", direction="forward"}'
    delivered = entered.replace("packets", "delivered_packets")
    before = value(lab, entered), value(lab, delivered)
    count, east = 2000, lab.address("east")

    def send(out):
        for _ in range(count):
            out.sendto(b"x", (east, 9))
            time.sleep(0.003)

    with lab.udp_socket("west") as out, ThreadPoolExecutor() as pool:
        sending = pool.submit(send, out)
        wait_for(lambda: value(lab, entered) > before[0], what="the first packets")
        for node in "south", "north", "south":
            for method in "PUT", "DELETE":
                lab.client.call(method, f"/v1/nodes/{node}/drain")
        sending.result()
    wait_for(lambda: value(lab, entered) - before[0] >= count, what="the packets in")
    wait_for(lambda: value(lab, delivered) - before[1] >= 0.9 * count, what="those delivered")
    assert value(lab, delivered) - before[1] <= value(lab, entered) - before[0]


@pytest.mark.lab
def test_every_dashboard_query_returns_data(lab):
    def empty():
        return [q for q in dashboard_queries() if not query(lab.summary["prometheus"], q)]

    wait_for(lambda: value(lab, "count_over_time(sfc_chain_bytes_total[1m]) > 2"), what="scrapes")
    assert empty() == []


@pytest.mark.lab
def test_cutting_a_chain_off_fires_its_alert_until_it_returns(lab):
    firing = 'ALERTS{alertname="SfcChainDown", alertstate="firing"}'
    assert not value(lab, 'ALERTS{alertstate="firing"}')
    for node in "north", "south":
        lab.command("link", "west", node, "down")
    wait_for(lambda: value(lab, firing), 90, "the alert to fire", every=0.5)
    for node in "north", "south":
        lab.command("link", "west", node, "up")
    wait_for(lambda: not value(lab, firing), 90, "the alert to end", every=0.5)

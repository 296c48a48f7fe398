"""Real controllers on a real etcd, with simulated switches."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.lab import checked as lab
from tests.support.lab.scenarios import chain, diamond
from tests.support.serve.api import try_call
from tests.support.serve.process import needs_ryu
from tests.support.stores.failover import Deployment, frozen
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

WEB = chain("web", "west", "east", ["firewall", "monitor"], port=80)
MAIL = chain("mail", "west", "east", ["firewall"], port=25)
BOTH_RUNTIMES = ["os-ken", "ryu"]


def ids(plan):
    return {placement["chain"] for placement in plan["placements"]}


def count_rules(switches):
    return sum(map(len, switches.rules().values()))


@needs_ryu
def test_a_rolling_upgrade_hands_over_at_once_and_rewrites_no_rule(tmp_path):
    with Deployment(diamond(WEB), tmp_path, BOTH_RUNTIMES, lease=600) as deployment:
        old = deployment.leader()
        new = deployment.standby(old)
        assert not new.answers("/readyz")
        assert new.call("DELETE", "/v1/chains/web")[0] == 307
        access = "--api", new.api, "--token-file", new.state_dir / "admin.token"
        lab.sfc("chain", "add", "-", *access, input=json.dumps(MAIL))
        plan, changes = deployment.settled_plan(old), deployment.switches.changes
        assert ids(plan) == {"web", "mail"}
        for leader, standby in (old, new), (new, old):
            if standby.process.poll() is not None:
                standby.start(until="/healthz")
            assert leader.stop() == 0
            standby.wait_until("/readyz")
            assert deployment.settled_plan(standby)["placements"] == plan["placements"]
            assert deployment.switches.changes == changes


@needs_ryu
def test_a_leader_frozen_past_its_lease_changes_nothing_when_it_resumes(tmp_path):
    with Deployment(diamond(WEB), tmp_path, BOTH_RUNTIMES) as deployment:
        for link in ("west", "north"), ("south", "east"):  # once for each runtime
            old = deployment.leader()
            deployment.standby(old)
            deployment.settled_plan(old)
            with ThreadPoolExecutor() as pool, frozen(old):
                # It wakes up to two requests and a cut link, each of which asks for changes.
                requests = [
                    pool.submit(old.call, "POST", "/v1/chains", MAIL, timeout=200),
                    pool.submit(old.call, "DELETE", "/v1/chains/web", timeout=200),
                ]
                deployment.switches.cut(*link)
                new = deployment.leader(but=old)
                wait_for(lambda: deployment.carries(WEB), what="the new leader's repair")
                plan = deployment.settled_plan(new)
                before = deployment.changes_by(old), deployment.routes[old].writes
            assert {request.result()[0] for request in requests} <= {307, 503}
            assert deployment.standby(new) is old
            assert (deployment.changes_by(old), deployment.routes[old].writes) == before
            assert deployment.settled_plan(new)["instances"] == plan["instances"]
            assert ids(plan) == {"web"}
            assert deployment.carries(WEB)
            deployment.switches.restore(*link)


def test_a_move_under_way_is_finished_or_rolled_back(tmp_path):
    with Deployment(diamond(WEB), tmp_path) as deployment:
        switches = deployment.switches

        def taken_over():
            assert deployment.carries(WEB)
            return any(controller.answers() for controller in deployment.controllers)

        deployment.settled_plan(deployment.leader())
        rules = count_rules(switches)
        for phase in "new route", "classifier", "old route":
            old = deployment.leader()
            _, here, _ = old.settled("web")["placement"]["path"]
            there = "south" if here == "north" else "north"
            stalled = {"new route": there, "classifier": "west", "old route": here}[phase]
            changes = switches.changes
            switches.stall(stalled)
            try_call(old, "PUT", f"/v1/nodes/{here}/drain", timeout=1.5)
            wait_for(lambda changes=changes: switches.changes > changes, what="the move to begin")
            old.kill()
            switches.stall(stalled, False)
            old.start(until=None)
            wait_for(taken_over, 90, "the takeover", every=0.02)
            new = deployment.leader()
            new.ask("DELETE", f"/v1/nodes/{here}/drain")
            assert ids(deployment.settled_plan(new)) == {"web"}
            wait_for(lambda: count_rules(switches) == rules, what=f"one route's rules ({phase})")
            assert deployment.carries(WEB)


def test_without_a_quorum_traffic_flows_and_writes_get_the_cause(tmp_path):
    with Deployment(diamond(WEB), tmp_path, members=3) as deployment:
        deployment.settled_plan(deployment.leader())
        rules = deployment.switches.rules()
        for member in deployment.etcd.members[:2]:
            member.kill()

        def refuses(controller):
            status, answer = controller.call("POST", "/v1/chains", MAIL)
            assert status in (202, 307) or "quorum" in answer["detail"], answer
            return status == 503 and not controller.answers()

        wait_for(lambda: all(map(refuses, deployment.controllers)), 60, "503 with the cause")
        assert deployment.carries(WEB)
        assert not deployment.carries(MAIL)
        assert all(rules[node] <= now for node, now in deployment.switches.rules().items())
        deployment.etcd.members[0].start()

        def accepts(controller):
            return controller.call("POST", "/v1/chains", MAIL)[0] == 201

        wait_for(lambda: any(map(accepts, deployment.controllers)), 60, "service to resume")
        assert ids(deployment.settled_plan(deployment.leader())) == {"web", "mail"}

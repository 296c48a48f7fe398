"""`sfc serve` is killed in the middle of a batch, on both stores."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from orchestrator import FailedError
from tests.support.lab.scenarios import chain, diamond
from tests.support.serve.process import running_controller
from tests.support.stores.failover import carries
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

COUNT = 400
"""Enough for several waves, and for a commit that etcd takes in several transactions."""
FORMS = ["firewall"], ["monitor", "firewall"]


def chains(functions):
    ports = range(1, COUNT + 1)
    return [chain(f"c{n}", "west", "east", functions, port=n, bandwidth=0.1) for n in ports]


def forms_after_a_crash(controller, batch, atomic, is_time):
    """Return the functions that the chains then have, each of which must be carried whole."""
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(controller.client.batch, batch, atomic=atomic)
        wait_for(lambda: answer.done() or is_time(), every=0.001)
        controller.kill()
        with contextlib.suppress(FailedError):
            answer.result()
    controller.start()
    wait_for(lambda: all(is_at_rest(each) for each in controller.client.chains()))
    found = controller.client.chains()
    assert len(found) == COUNT and all(carries(controller.switches, each) for each in found)
    return {tuple(each["functions"]) for each in found}


def is_at_rest(listed):
    return listed["state"] == "active" and not listed["moving"]


@pytest.mark.parametrize("atomic", [False, True])
def test_each_chain_is_whole_and_an_atomic_batch_all_or_nothing(location, tmp_path, atomic):
    store = location.replace("lease=60", "lease=3")  # A restart waits for the old lease.
    with running_controller(diamond(), tmp_path, store=store) as controller:
        switches, (old, new) = controller.switches, FORMS
        controller.client.batch(chains(old))
        rules = switches.changes
        controller.client.batch(chains(new), atomic=atomic)
        whole = switches.changes - rules
        for share in 0.2, 0.5, 0.6, 0.9:
            old, new = new, old
            enough = switches.changes + share * whole
            found = forms_after_a_crash(
                controller, chains(new), atomic, lambda n=enough: switches.changes >= n
            )
            assert found <= {tuple(old), tuple(new)} and not (atomic and len(found) > 1)
            results = controller.client.batch(chains(new), atomic=atomic)
            assert {result["status"] for result in results} == {200}

"""The allocator's own process, and its replica of the ledger."""

import pickle
import random
from dataclasses import replace

import numpy as np
import pytest

from orchestrator import BadInputError, Ledger, Placement, allocate
from orchestrator.allocators import process
from orchestrator.allocators.replica import apply_patch, patch_between
from orchestrator.model.ledger import Resource
from orchestrator.model.tenants import Tenants
from orchestrator.placement.online import AllocatorError
from tests.support.fake.draws import random_chain, random_network
from tests.support.fake.square import WEB, square

MOODY = """
    import os, signal, time
    from orchestrator import Rejection, allocate
    calls = 0
    def place(chain, ledger):
        global calls
        calls += 1
        while chain.id == "endless": pass
        if chain.id == "deaf":
            signal.signal(signal.SIGALRM, signal.SIG_IGN)
            time.sleep(1000)
        if chain.id == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if chain.id == "count":
            return Rejection(chain, f"{calls} calls, {len(ledger.placements)} chains")
        return allocate(chain, ledger)
"""


def contents(value):
    """Return a ledger's tables as lists, so that their order counts."""
    if isinstance(value, Ledger | Tenants):
        return {name: contents(each) for name, each in vars(value).items() if name != "network"}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(value.items()) if isinstance(value, dict) else value


@pytest.mark.parametrize("seed", range(8))
def test_patches_keep_a_replica_equal(seed):
    rng = random.Random(seed)
    ledger = Ledger(network := random_network(rng))
    sent, replica = ledger.copy(), pickle.loads(pickle.dumps(ledger))
    for _ in range(40):
        for id in rng.choices("abcdefgh", k=3):
            for old in ledger.placements_of(id):
                ledger.remove(old)
            if isinstance(found := allocate(random_chain(rng, network, id), ledger), Placement):
                ledger.add(found)
        ledger.bar(Resource("link", rng.choice(list(network.links))), rng.random() < 0.2)
        with ledger.without(rng.choice("abcdefgh")):
            apply_patch(pickle.loads(pickle.dumps(patch_between(sent, ledger))), replica)
            sent = ledger.copy()
            assert contents(replica) == contents(sent)


def test_a_patch_holds_only_what_changed():
    ledger = Ledger(square())
    for i in range(500):
        sent = ledger.copy()
        ledger.add(allocate(replace(WEB, id=f"c{i}", bandwidth=0.01), ledger))
    assert len(pickle.dumps(patch_between(sent, ledger))) < len(pickle.dumps(ledger)) / 20


@pytest.mark.slow
def test_it_outlasts_loops_and_crashes_and_rests_after_three(module, monkeypatch):
    monkeypatch.setattr(process, "RESTART_SECONDS", 120)  # The machine may be busy.
    module(MOODY)
    ledger, allocator = Ledger(square()), process.AllocatorProcess("mine:place", timeout=1)

    def ask(id):
        try:
            return allocator(replace(WEB, id=id), ledger)
        except AllocatorError as error:
            return error.cause

    try:
        assert ask("web") == allocate(WEB, ledger)
        ledger.add(ask("web"))
        assert ask("endless") == "raised Timeout: no answer in 1 s (mine.py, line 7)"
        assert ask("count").reason == "4 calls, 1 chains"
        assert ask("deaf") == "gave no answer in 1 s, and its process was killed"
        assert ask("count").reason == "1 calls, 1 chains"
        ledger = Ledger(square(bandwidth=1))
        assert ask("web").constraint == "bandwidth"
        assert ask("endless").startswith("raised Timeout")
        module("import absent")
        assert ask("crash").startswith("crashed with signal 9")
        assert "No module named 'absent' (mine.py, line 1)" in ask("web")
        assert ask("web").startswith("is left alone for 30 s")
    finally:
        allocator.close()


@pytest.mark.slow
def test_a_module_that_ends_its_process_is_bad_input(module):
    module("import os; os._exit(3)")
    with pytest.raises(BadInputError, match="mine:place: it ended its process with status 3"):
        process.AllocatorProcess("mine:place", timeout=1)

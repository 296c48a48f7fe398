import pytest

from orchestrator.control.chains.classifier import Classifier
from orchestrator.steering.shared import SharedEntries
from tests.support.fake.stateful import STEPS_PER_RUN, Run


@pytest.mark.parametrize("seed", range(3))
def test_moves_and_crashes_lose_no_packet_and_no_chain(seed):
    counts = Run(seed, faults=False).go(STEPS_PER_RUN)
    assert counts["crashes"] and counts["UpdateChain: Accepted"] and counts["packets delivered"]
    assert counts["reloads"] and counts["checks"] >= STEPS_PER_RUN


@pytest.mark.parametrize("seed", range(3, 9))
def test_no_fault_lets_a_packet_skip_a_function_or_leaves_anything_behind(seed):
    counts = Run(seed, faults=True).go(STEPS_PER_RUN)
    assert counts["faults"] and counts["packets delivered"]
    assert counts["checks of switches that had caught up"]


@pytest.mark.parametrize("faults", [False, True])
def test_an_erratic_allocator_breaks_no_promise(faults):
    outputs = []
    counts = Run(9, faults, outputs.append, erratic=True).go(STEPS_PER_RUN)
    assert counts["packets delivered"]
    assert any("allocator: " in getattr(output, "message", "") for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "faults"), [(13, True), (33, False)])
def test_moves_for_arrivals_break_no_promise(seed, faults):
    counts = Run(seed, faults, moving=True).go(STEPS_PER_RUN)
    assert counts["packets delivered"] and any(what.startswith("moves: ") for what in counts)


@pytest.mark.parametrize(
    ("part", "method", "fault"),
    [
        (Classifier, "_update_guard", lambda self, flow: None),
        (SharedEntries, "take_changes", lambda self: {}),
    ],
    ids=["no guards", "no rules for fragments"],
)
def test_the_run_finds_a_controller_that_leaks(monkeypatch, part, method, fault):
    monkeypatch.setattr(part, method, fault)
    with pytest.raises(AssertionError, match="Leak"):
        for seed in range(3, 9):
            Run(seed, faults=True).go(STEPS_PER_RUN)

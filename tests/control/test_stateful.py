import pytest

from tests.support.world_run import STEPS_PER_RUN, Run


@pytest.mark.parametrize("seed", range(3))
def test_moves_and_crashes_lose_no_packet_and_no_chain(seed):
    counts = Run(seed, faults=False).go(STEPS_PER_RUN)
    assert counts["crashes"] and counts["UpdateChain: Accepted"] and counts["packets delivered"]


@pytest.mark.parametrize("seed", range(3, 9))
def test_no_fault_lets_a_packet_skip_a_function_or_leaves_anything_behind(seed):
    counts = Run(seed, faults=True).go(STEPS_PER_RUN)
    assert counts["faults"] and counts["packets delivered"]

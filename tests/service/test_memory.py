"""Cycles are still collected, although the collector scans the chains at most once."""

import gc
import weakref

import pytest

from orchestrator.service import memory


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def collector(monkeypatch):
    monkeypatch.setattr(memory, "LOOK_SECONDS", 0)
    collector = memory.Collector()
    collector.take_over()
    yield collector
    collector.hand_back()


@pytest.mark.parametrize(
    ("growth", "records", "is_quiet", "is_freed"),
    [
        (1.2, 100, True, False),
        (2, 100, True, True),
        (2, 200, True, False),
        (2, 100, False, False),
        (4, 100, False, True),
    ],
)
def test_a_frozen_cycle_goes_once_the_heap_has_grown_without_new_records(
    collector, monkeypatch, growth, records, is_quiet, is_freed
):
    cycle, blocks = Cycle(), [1000]
    monkeypatch.setattr(memory.sys, "getallocatedblocks", lambda: blocks[0])
    collector.tend(100, is_quiet=True)
    alive = weakref.ref(cycle)
    del cycle
    gc.collect()
    assert alive()
    blocks[0] *= growth
    collector.tend(records, is_quiet)
    assert (alive() is None) == is_freed


def test_young_cycles_are_freed_once_the_state_has_been_read(collector):
    collector.note_loading()
    collector.tend(0, is_quiet=False)
    assert gc.get_threshold()[0] == memory.YOUNG_OBJECTS


def test_the_collector_is_handed_back_as_it_was():
    before, collector = gc.get_threshold(), memory.Collector()
    collector.take_over()
    collector.note_loading()
    collector.hand_back()
    assert (gc.get_threshold(), gc.get_freeze_count()) == (before, 0)

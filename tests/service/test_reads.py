"""Reads that the writer answers, and the work that it does in slices."""

import math
import time

import pytest

from orchestrator.service import reads as module
from orchestrator.service.clocks import DELAY_WINDOW_SECONDS, LongestDelay, SteadyClock
from orchestrator.service.reads import Reads
from orchestrator.service.slices import Pause, SlicedWork
from orchestrator.service.threads import ThreadPool
from tests.support.waiting import wait_for


@pytest.fixture
def clock(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


@pytest.fixture
def reads():
    reads = Reads(wake=lambda: None)
    reads.open()
    return reads


def test_readers_share_an_answer_that_is_taken_after_they_asked(reads):
    state = ["old"]
    first, second = reads.long(state.copy), reads.long(state.copy)
    state[0] = "new"
    reads.serve(is_hurrying=False)
    assert first is second and first.result() == ["new"]
    assert not reads.long(state.copy).done()


def test_long_reads_leave_the_writer_its_share_and_brief_ones_never_wait(reads, clock):
    def slow():
        clock[0] += 0.1

    reads.long(slow)
    reads.serve(False)
    again, brief = reads.long(slow), reads.brief(list)
    reads.serve(False)
    assert brief.done() and not again.done()
    assert reads.seconds_to_next(False) == pytest.approx(0.9 - module.FREE_SECONDS)


def test_a_long_read_gives_way_to_repairs_but_not_for_ever(reads, clock):
    answer = reads.long(list)
    reads.serve(is_hurrying=True)
    assert not answer.done()
    clock[0] += module.PATIENCE_SECONDS
    reads.serve(is_hurrying=True)
    assert answer.done() and reads.seconds_to_next(True) == math.inf


def test_a_read_that_fails_or_outlasts_the_writer_still_ends(reads):
    failing, late = reads.brief({}.popitem), reads.long(list)
    reads.close()
    assert isinstance(failing.exception(), KeyError)
    assert late.result() == reads.brief(list).result() == []


def test_the_longest_delay_is_that_of_the_last_minute():
    delay = LongestDelay()
    for seconds, now in (3, 0), (1, 10), (2, 20), (0.1, 30):
        delay.add(seconds, now)
    assert delay.seconds == 3
    delay.add(0.1, DELAY_WINDOW_SECONDS + 15)
    assert delay.seconds == 2


def test_a_stopped_clock_counts_nothing(clock):
    steady = SteadyClock()
    steady.stop()
    clock[0] += 0.5
    steady.start()
    clock[0] += 0.25
    assert steady() == 0.25


def test_sliced_work_stops_when_its_time_is_up_and_hears_of_its_calls():
    heard = []

    def work():
        time.sleep(0.02)
        yield None
        heard.append("second slice")
        yield Pause.UNTIL_NEXT_STEP
        heard.append((yield lambda: 42))
        with pytest.raises(KeyError):
            yield {}.popitem

    sliced = SlicedWork(work(), ThreadPool("test", 1), wake=lambda: None)
    assert not sliced.advance() and not sliced.is_waiting and not heard
    assert not sliced.advance() and sliced.is_waiting
    wait_for(sliced.advance)
    assert heard == ["second slice", 42]

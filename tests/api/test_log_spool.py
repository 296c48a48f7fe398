import errno
import logging
import re
import subprocess
import sys
import threading

import pytest

from orchestrator.api import log_spool
from orchestrator.api.log_spool import Spool
from tests.support.serve.process import ROOT, needs_ryu
from tests.support.waiting import wait_for

NOTICE = "records lost because this log took no more: {}"


class Log:
    """A spool, and a destination that can hang or be full."""

    def __init__(self):
        self.lines, self.tried, self.is_full, self.takes = [], [], False, threading.Event()
        self.takes.set()
        self.spool = Spool(logging.LogRecord.getMessage, self._write)

    def say(self, *messages):
        for message in messages:
            self.spool.handle(logging.makeLogRecord({"msg": message}))

    def hang_on(self, message):
        self.takes.clear()
        self.say(message)
        wait_for(lambda: message in self.tried)

    def _write(self, lot):
        is_full = self.is_full
        self.tried += lot
        self.takes.wait()
        if is_full:
            raise OSError(errno.ENOSPC, "full")
        self.lines += lot


@pytest.fixture
def log():
    log = Log()
    yield log
    log.takes.set()
    log.spool.close()


def test_records_keep_their_order_through_the_end(log):
    lines = list(map(str, range(5000)))
    log.say(*lines)
    log.spool.finish()
    log.say("late")
    assert log.lines == [*lines, "late"]


def test_past_the_backlog_records_are_lost_and_counted_once(log, monkeypatch):
    monkeypatch.setattr(log_spool, "BACKLOG", 2)
    log.hang_on("a")
    log.say(*"bcdef")
    log.takes.set()
    wait_for(lambda: len(log.lines) == 4)
    log.say("g")
    log.spool.finish()
    assert log.lines == [*"abc", NOTICE.format(3), "g"]


def test_what_a_full_disk_refused_is_counted_when_it_has_room(log):
    log.is_full = True
    for message in "ab":
        log.say(message)
        wait_for(lambda message=message: message in log.tried)
    log.is_full = False
    log.say("c")
    log.spool.finish()
    assert log.lines == ["c", NOTICE.format(2)]


def test_a_log_that_hangs_does_not_keep_the_process_from_ending(log, monkeypatch):
    monkeypatch.setattr(log_spool, "FINISH_SECONDS", 0.01)
    log.hang_on("a")
    log.spool.close()
    log.say("b")
    assert log.tried == ["a"]


FORKING = """
import logging, os, sys
if sys.argv[1] == "green":
    import eventlet
    eventlet.monkey_patch()
from orchestrator.api.logs import configure_logging
configure_logging("text")
logging.info("said before")
if (worker := os.fork()) == 0:
    logging.info("said by the worker")
    os._exit(0)
os.waitpid(worker, 0)
logging.info("said last")
"""


@pytest.mark.parametrize("threads", ["real", pytest.param("green", marks=needs_ryu)])
def test_a_forked_worker_logs_too_and_an_exit_loses_nothing(threads):
    command = [sys.executable, "-c", FORKING, threads]
    said = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stderr
    assert sorted(re.findall("said (.*)", said)) == ["before", "by the worker", "last"]

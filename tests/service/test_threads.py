import asyncio
import os
import sys

import pytest

from orchestrator.api.logs import request_id
from orchestrator.service.threads import ThreadPool
from orchestrator.store.threads import run_at_low_priority


def test_a_job_is_logged_under_the_request_that_awaits_it():
    async def ask():
        request_id.set("r1")
        return await ThreadPool("test", 1).run(request_id.get)

    assert asyncio.run(ask()) == "r1"


@pytest.mark.parametrize(("work", "error"), [({}.popitem, KeyError), (sys.exit, RuntimeError)])
def test_a_job_that_fails_ends_neither_its_thread_nor_the_loop(work, error):
    pool = ThreadPool("test", 1)
    with pytest.raises(error):
        asyncio.run(pool.run(work))
    assert asyncio.run(pool.run(abs, -1)) == 1


def test_work_at_low_priority_leaves_the_caller_s_as_it_was():
    before = os.nice(0)
    assert run_at_low_priority(lambda: os.nice(0)) == min(19, before + 10)
    assert os.nice(0) == before
    with pytest.raises(ZeroDivisionError):
        run_at_low_priority(lambda: 1 / 0)

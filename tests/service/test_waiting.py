import asyncio
import gc
import weakref
from concurrent.futures import Future, ThreadPoolExecutor

from orchestrator.service.waiting import until_done


def test_no_waiter_is_missed_when_several_threads_finish_futures():
    async def wait_for_many():
        async def client():
            for _ in range(200):
                await until_done(future := pool.submit(int), 30)
                assert future.done()

        await asyncio.wait_for(asyncio.gather(*(client() for _ in range(20))), 25)

    with ThreadPoolExecutor(4) as pool:
        asyncio.run(wait_for_many())


def test_a_future_outlives_a_wait_that_ran_out_and_its_loop(caplog):
    future = Future()

    async def wait():
        await until_done(future, 0)
        return weakref.ref(asyncio.get_running_loop())

    loop = asyncio.run(wait())
    assert not future.done()
    future.set_result(1)
    assert not caplog.records
    future = None
    gc.collect()
    assert loop() is None

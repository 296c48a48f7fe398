"""Carries out the controller's effects: commits, calls to drivers, and solving."""

import logging
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from orchestrator.control.controller import Controller
from orchestrator.control.messages.effects import (
    Attachment,
    Call,
    Check,
    Effect,
    ReadLog,
    Returned,
    Save,
    Solve,
    Start,
)
from orchestrator.drivers.interface import Driver
from orchestrator.model.errors import FailedError
from orchestrator.service.encoding import encode
from orchestrator.service.solver_process import SolverProcesses
from orchestrator.service.threads import ThreadPool
from orchestrator.store.interface import Store

log = logging.getLogger("sfc")


class Workers:
    """The threads that wait for things, so that the controller never does."""

    def __init__(self) -> None:
        self.store = ThreadPool("store", 1)
        self.drivers = ThreadPool("driver", 32)
        self.checks = ThreadPool("check", 8)
        self.solvers = ThreadPool("solver", 2)


class Finished(NamedTuple):
    effect: Effect
    returned: Returned


class Term:
    """One controller's time in charge. It owns the controller, its drivers and its solvers.

    Effects wait while the lead is in doubt, and those not yet begun are dropped when it ends.
    """

    def __init__(
        self,
        controller: Controller,
        drivers: Mapping[str, Driver],
        store: Store,
        leads: Callable[[], bool],
        workers: Workers,
        post: Callable[[Finished], None],
    ) -> None:
        self.controller = controller
        self._drivers, self._store, self._workers, self._post = drivers, store, workers, post
        self._solvers = SolverProcesses()
        self._over, self.leads = False, leads

    def begin(self, call: Call) -> None:
        workers = self._workers
        pools = {Save: workers.store, Check: workers.checks, Solve: workers.solvers}
        pools.get(type(call.effect), workers.drivers).submit(partial(self._finish, call))

    def end(self) -> None:
        self._over = True
        self._solvers.kill()
        self.controller.close()

    def _finish(self, call: Call) -> None:
        # A lease can lapse for a moment while the store holds an election of its own.
        while not self._over and not self.leads():
            time.sleep(0.05)
        if self._over:
            return
        try:
            returned = Returned(call.message_id, self._carry_out(call.effect))
        except FailedError as error:
            returned = Returned(call.message_id, error=str(error))
        except Exception as error:  # A driver is other people's code, and can fail in any way.
            log.exception("%s failed", type(call.effect).__name__)
            returned = Returned(call.message_id, error=f"{type(error).__name__}: {error}")
        self._post(Finished(call.effect, returned))

    def _carry_out(self, effect: Effect) -> Any:
        if isinstance(effect, Save):
            return self._store.commit(encode(effect.records))
        if isinstance(effect, Solve):
            return self._solvers.solve(effect)
        driver = self._drivers[effect.instance.function]
        if isinstance(effect, Start):
            first, second = driver.start(effect.instance)
            return Attachment((first, second))
        if isinstance(effect, ReadLog):
            return ""
        if isinstance(effect, Check):
            return driver.check(effect.instance, effect.ports)
        return driver.stop(effect.instance)

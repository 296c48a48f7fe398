"""Carries out the controller's effects: commits, calls to drivers, and solving."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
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
    Search,
    Solve,
    Start,
    StopOrphan,
)
from orchestrator.drivers.interface import Driver, DriverError
from orchestrator.drivers.namespace.driver import stop_orphan
from orchestrator.drivers.options import mac_address
from orchestrator.model.errors import FailedError
from orchestrator.model.network import PortName
from orchestrator.model.plan import Instance
from orchestrator.service.clocks import SteadyClock
from orchestrator.service.encoding import encode
from orchestrator.service.solver_process import SolverProcesses
from orchestrator.service.threads import ThreadPool
from orchestrator.store.interface import Store
from orchestrator.store.threads import run_at_low_priority

log = logging.getLogger("sfc")


class Workers:
    """The threads that wait for things, so that the controller never does."""

    def __init__(self) -> None:
        self.store = ThreadPool("store", 1)
        self.drivers = ThreadPool("driver", 32)
        self.checks = ThreadPool("check", 32)
        self.solvers = ThreadPool("solver", 4)
        """One each for a rescue, a re-optimization, a forecast and spare moves."""
        self.searches, self.retries = ThreadPool("search", 2), ThreadPool("retry", 1)
        self.reloads = ThreadPool("reload", 2, computes=True)

    def pool_for(self, effect: Effect) -> ThreadPool:
        match effect:
            case Save():
                return self.store
            case Check():
                return self.checks
            case Solve():
                return self.solvers
            case Search():
                return self.searches if effect.is_urgent else self.retries
        return self.drivers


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
        clock: SteadyClock,
        drivers: Mapping[str, Driver],
        store: Store,
        leads: Callable[[], bool],
        workers: Workers,
        post: Callable[[Finished], None],
    ) -> None:
        self.controller, self.clock = controller, clock
        self._drivers, self._store, self._workers, self._post = drivers, store, workers, post
        self._solvers = SolverProcesses()
        self._over, self.leads = False, leads

    def begin(self, call: Call) -> None:
        self._workers.pool_for(call.effect).submit(partial(self._finish, call))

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
        if isinstance(effect, Search):
            return run_at_low_priority(effect.work)
        if isinstance(effect, StopOrphan):
            return stop_orphan(effect.instance)
        driver = self._drivers[effect.instance.function]
        if isinstance(effect, Start):
            return _start(driver, effect.instance)
        if isinstance(effect, ReadLog):
            read = getattr(driver, "last_words", None)
            return str(read(effect.instance) or "") if callable(read) else ""
        if isinstance(effect, Check):
            first, second = effect.ports
            ports = _OnePort(effect.ports) if first == second else effect.ports
            return driver.check(effect.instance, ports)
        return driver.stop(effect.instance)


class _OnePort(tuple[PortName, PortName]):
    """The same port twice. It also equals that port once, which the driver may have returned."""

    def __eq__(self, other: object) -> bool:
        return other in (self[:1], self[:])

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


def _start(driver: Driver, instance: Instance) -> Attachment:
    ports = _pair(driver.start(instance), "port")
    read = getattr(driver, "macs", None)
    # A released driver may have data by that name.
    macs = read(instance) if callable(read) else None
    if not macs:
        return Attachment(ports)
    try:
        first, second = (
            int(mac_address(m).replace(":", ""), 16) for m in _pair(macs, "MAC address")
        )
    except ValueError as error:
        raise DriverError(f"its driver gave a wrong MAC address: {error}") from None
    return Attachment(ports, (first, second))


def _pair(given: Any, what: str) -> tuple[Any, Any]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if len(items) not in (1, 2) or None in items:
        raise DriverError(f"its driver must give one {what} or two, and gave {given!r}")
    return items[0], items[-1]

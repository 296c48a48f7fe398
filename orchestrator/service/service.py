"""The running controller, as the API and the OpenFlow side call it."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

from orchestrator.control.controller import Controller
from orchestrator.control.messages.commands import (
    NOT_STORED_YET,
    AddChain,
    Answer,
    Batch,
    Command,
    Refusal,
    RemoveChain,
    Survey,
    UpdateChain,
)
from orchestrator.control.messages.effects import Overdue
from orchestrator.control.messages.openflow import SwitchEvent
from orchestrator.control.messages.views import ChainView, Event, Finding, Page, Snapshot, TraceHop
from orchestrator.control.persistence.restore import ForeignStoreError
from orchestrator.control.status.snapshot import stored_snapshot
from orchestrator.drivers.loading import load_drivers
from orchestrator.formats.scenario import Scenario, read_scenario
from orchestrator.formats.validation import naming_fields
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network
from orchestrator.placement.online.greedy import warm_up
from orchestrator.service.leak_search import LeakSearch
from orchestrator.service.loop import Submission, SwitchConnections, Writer
from orchestrator.service.memory import load_numba_without_blas, share_one_heap
from orchestrator.service.settings import Settings
from orchestrator.service.store_copy import StoreCopy
from orchestrator.service.threads import RENDERING, ThreadPool
from orchestrator.service.waiting import until_done
from orchestrator.store.location import parse_location
from orchestrator.store.opening import open_store
from orchestrator.store.threads import run_blocking

T = TypeVar("T")
MAX_REQUESTS = 1024
"""Accepted and not yet answered."""
STOP_SECONDS = 1.0
"""How long a stop waits for what is under way. The next leader finishes the rest."""
FIRST_WORD_SECONDS = 60.0
OVERDUE_SECONDS = 5.0
"""How long the controller may take to acknowledge a chain that is still being installed."""
OVERDUE_BATCH_SECONDS = 60.0
"""The same for all that is left of a batch."""


class Service:
    """Owns the store and the `Writer`, and is the only way to them from outside.

    What waits for the controller is a coroutine, and holds no thread meanwhile.
    """

    def __init__(
        self,
        settings: Settings,
        switches: SwitchConnections,
        on_event: Callable[[Event], None] | None = None,
    ) -> None:
        """Read the scenario and open the store, or raise BadInputError or FailedError.

        `on_event` gets each new entry of the event log. The writer calls it, so it must not block.
        """
        share_one_heap()
        scenario = read_scenario(settings.scenario)
        load_drivers(scenario.network, settings.default_driver)
        self._settings = settings
        self._store = open_store(settings.store, settings.state_dir)
        self._writer = Writer(settings, scenario, self._store, switches, on_event)
        self._message_ids = itertools.count(1)
        self._unanswered: set[Future[Answer | None]] = set()
        self._leak_search, self._file_reader = LeakSearch(), ThreadPool("reload", 1)
        self._stopping = False
        self._stored: tuple[object, Callable[[], Snapshot]] | None = None

    def start(self) -> None:
        """Seek the lead. Raises if the stored state is damaged or does not suit the scenario."""
        load_numba_without_blas()
        warm_up()
        self._writer.start()
        self._writer.heard_store.wait(FIRST_WORD_SECONDS)
        if isinstance(self._writer.fatal, ForeignStoreError):
            store = parse_location(self._settings.store, self._settings.state_dir)
            flag = "--store" if self._settings.store else "--state-dir"
            raise BadInputError(
                f"{self._writer.fatal}. That chain is stored in {store}. For another network, give "
                f"another {flag}. Otherwise serve the earlier scenario, and remove the chain first"
            )
        if self._writer.fatal:
            raise self._writer.fatal

    def stop(self) -> None:
        self._stopping, deadline = True, time.monotonic() + STOP_SECONDS
        while time.monotonic() < deadline and not self._writer.reads.brief(self._is_quiet).result():
            time.sleep(0.01)
        self._writer.stop(STOP_SECONDS)
        self._leak_search.stop()
        self._store.close()

    def handle(self, event: SwitchEvent) -> None:
        self._writer.post(event)

    # Asking the controller

    async def request(self, wanted: Command | Scenario, wait: float) -> Answer | None:
        """Return the answer, or None if the work is still under way after `wait` seconds."""
        if self._stopping or not self._writer.heard_store.is_set():
            state = "stopping" if self._stopping else "starting"
            return Refusal("unavailable", f"the controller is {state}")
        if len(self._unanswered) >= MAX_REQUESTS:
            return Refusal("overloaded", f"{MAX_REQUESTS} requests are under way already")
        message_id = next(self._message_ids)
        answer: Future[Answer | None] = Future()
        self._unanswered.add(answer)
        answer.add_done_callback(self._unanswered.discard)
        self._writer.post(Submission(message_id, wanted, answer))
        await until_done(answer, wait)
        if answer.done():
            return answer.result()
        # No answer yet counts as an acknowledgement, and that must survive a crash.
        match wanted:
            case AddChain(dry_run=False) | UpdateChain():
                self._writer.post(Overdue(message_id))
                await until_done(answer, min(wait, OVERDUE_SECONDS))
                is_stored = False
            case Batch(atomic=False):
                self._writer.post(Overdue(message_id))
                await until_done(answer, OVERDUE_BATCH_SECONDS)
                is_stored = False
            case RemoveChain(id):
                is_stored = await self._read(lambda: self._writer.stored.chain(id) is None)
            case _:
                is_stored = True
        if answer.done():
            return answer.result()
        return None if is_stored else NOT_STORED_YET

    async def reload(self, wait: float) -> Answer | None:
        """Read the scenario file again and apply the difference. May raise BadInputError."""
        return await self.request(await self._file_reader.run(self._read_scenario), wait)

    async def leaks(self, wait: float) -> list[Finding]:
        """Read the switches' tables, and run the watchdog on them. Each may take `wait` seconds."""
        return await self._leak_search.findings(await self.request(Survey(), wait), wait)

    def _read_scenario(self) -> Scenario:
        scenario = run_blocking(partial(read_scenario, self._settings.scenario))
        with naming_fields():
            load_drivers(scenario.network, self._settings.default_driver)
        return scenario

    # Reading

    @property
    def network(self) -> Network:
        return self._writer.scenario.network

    def leader(self) -> str | None:
        leadership = self._writer.leadership
        return self._settings.api_address if leadership.leading else leadership.leader

    def startup(self) -> tuple[bool, str | None]:
        """Return whether this controller leads, and why it is not ready. It blocks its thread."""
        return self._writer.reads.brief(self._startup).result()

    async def not_ready(self) -> str | None:
        return await self._read(self._not_ready)

    async def leads(self) -> bool:
        return await self._read(lambda: self._writer.term is not None)

    async def snapshot(self) -> Snapshot:
        taken = await asyncio.wrap_future(self._writer.reads.long(self._snapshot))
        return taken if isinstance(taken, Snapshot) else await RENDERING.run(taken)

    async def chain(self, id: str) -> ChainView | None:
        return await self._read(lambda: self._state().chain(id))

    async def page(self, after: str | None, limit: int) -> Page:
        """Return the next few chains in the order of their ids."""
        return await self._read(lambda: self._state().page(after, limit))

    async def trace(self, id: str) -> list[TraceHop] | None:
        """Follow one of the chain's packets through the rules. None if there is no such chain."""
        return await self._read(partial(self._trace, id))

    async def events(self) -> list[Event]:
        return await asyncio.wrap_future(self._writer.reads.long(self._events))

    async def doctor(self) -> list[Finding]:
        return await asyncio.wrap_future(self._writer.reads.long(self._findings))

    async def _read(self, brief: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._writer.reads.brief(brief))

    # On the writer's thread

    def _state(self) -> Controller | StoreCopy:
        return self._writer.term.controller if self._writer.term else self._writer.stored

    def _is_quiet(self) -> bool:
        return self._writer.term is None or self._writer.term.controller.is_quiet()

    def _startup(self) -> tuple[bool, str | None]:
        return self._writer.leadership.leading and not self._stopping, self._not_ready()

    def _not_ready(self) -> str | None:
        if self._writer.term is None:
            return self._writer.refusal().reason
        if not self._writer.term.leads():
            return "the store has not confirmed that this controller still leads"
        return self._writer.term.controller.not_ready()

    def _snapshot(self) -> Snapshot | Callable[[], Snapshot]:
        """Working out a standby's takes long, and is left to the readers."""
        writer = self._writer
        own: dict[str, Any] = {"leader": self.leader(), "not_ready": self._not_ready()}
        own["writer_delay"] = writer.delay.seconds
        if writer.term:
            self._stored = None
            return replace(writer.term.controller.snapshot(), **own)
        key = writer.stored, writer.stored.revision, self.network
        if self._stored is None or self._stored[0] != key:
            records, method = writer.stored.records.copy(), self._settings.method
            self._stored = key, cache(partial(stored_snapshot, self.network, records, method))
        stored = self._stored[1]
        return lambda: replace(stored(), **own)

    def _trace(self, id: str) -> list[TraceHop] | None:
        if self._writer.term:
            return self._writer.term.controller.trace(id)
        return [] if self._writer.stored.chain(id) else None

    def _events(self) -> list[Event]:
        return self._state().events()

    def _findings(self) -> list[Finding]:
        if self._writer.term:
            return [*self._writer.term.controller.doctor(), *self._driverless()]
        return [Finding("error", "controller", self._writer.refusal().reason)]

    def _driverless(self) -> Iterator[Finding]:
        message = "it has no driver: give it one in the scenario, or use --default-driver"
        for function in self.network.functions.values():
            if function.driver.get("name", self._settings.default_driver) is None:
                yield Finding("error", f"function {function.name}", message)

"""The one writer: it owns the state, and takes what happens from a queue, in order."""

import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, Protocol

from orchestrator.allocators.process import AllocatorProcess
from orchestrator.control.controller import Controller, Environment
from orchestrator.control.kernel.scheduler import SLICE_SECONDS
from orchestrator.control.messages.commands import Answer, Command, Refusal, Reloaded
from orchestrator.control.messages.effects import Call, Overdue, Reply, Request, Save
from orchestrator.control.messages.handover import Handover
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.openflow import SwitchEvent, SwitchOrder
from orchestrator.control.messages.records import Record, RecordKey
from orchestrator.control.messages.views import Event
from orchestrator.control.persistence.reload import ReloadRefusedError
from orchestrator.drivers.loading import load_drivers
from orchestrator.formats.scenario import Scenario
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.placement.online import is_custom
from orchestrator.service.clocks import LongestDelay, SteadyClock
from orchestrator.service.effects import Finished, Term, Workers
from orchestrator.service.encoding import decode
from orchestrator.service.memory import Collector
from orchestrator.service.reads import Reads
from orchestrator.service.reloading import RELOAD_SECONDS, Reload
from orchestrator.service.settings import Settings
from orchestrator.service.slices import Pause, SlicedWork, Work
from orchestrator.service.store_copy import StoreCopy
from orchestrator.store.interface import Changes, Leadership, Store, StoreError

RETRY_SECONDS = 1.0

log = logging.getLogger("sfc")


class SwitchConnections(Protocol):
    """The control channels. No method blocks."""

    def send(self, order: SwitchOrder) -> None:
        """Queue an order. One for a switch that is not connected is dropped."""

    def take_role(self, role: Literal["equal", "master", "slave"], generation: int = 0) -> None:
        """Take this role on every switch, now and as they connect.

        Each switch is announced afresh with `SwitchUp` once it has granted `master`, or at once
        for `equal`. As `slave`, and before the first call, nothing is announced or sent.
        """


class Submission(NamedTuple):
    """A command for the controller, or a scenario to reload, and where its answer goes."""

    message_id: int
    wanted: Command | Scenario
    answer: Future[Answer | None]


class Stored(NamedTuple):
    """Records that are in the store, and that this controller did not put there."""

    records: Mapping[RecordKey, Record | None]


Message = SwitchEvent | Submission | Overdue | Finished | Leadership | Stored | StoreError


class Writer:
    """Owns the queue, the thread that empties it, the copy of the store, and the present `Term`.

    Other threads `post` messages, and ask their questions through `reads`.
    """

    def __init__(
        self,
        settings: Settings,
        scenario: Scenario,
        store: Store,
        switches: SwitchConnections,
        on_event: Callable[[Event], None] | None = None,
    ) -> None:
        """May raise BadInputError, for an allocator that cannot be imported."""
        self._allocator = None
        if is_custom(settings.method):
            self._allocator = AllocatorProcess(settings.method, settings.allocator_timeout)
        self._has_news, self.heard_store = threading.Event(), threading.Event()
        self.scenario, self.stored, self.reads = scenario, StoreCopy(), Reads(self._wake)
        self.delay, self._collector = LongestDelay(), Collector()
        self.leadership = Leadership(False, None, problem="the controller is starting")
        self._announced = self.leadership
        self.term: Term | None = None
        self.fatal: BadInputError | FailedError | None = None
        self._settings, self._store, self._switches = settings, store, switches
        self._on_event, self._clock, self._workers = on_event, SteadyClock(), Workers()
        self._inbox: deque[tuple[Message, float]] = deque()
        self._thread = threading.Thread(target=self._run, name="writer", daemon=True)
        self._stepping = threading.Lock()
        self._environment = Environment(self._clock, time.time, secrets.token_bytes(32))
        self._open: dict[int, Future[Answer | None]] = {}
        self._work: SlicedWork | None = None
        """Taking the lead, or a reload. Submissions are held meanwhile."""
        self._held: deque[Submission] = deque()
        self._reloaded: list[tuple[int, Reloaded]] = []
        self._reloaded_at = self._lead_at = 0.0
        self._has_led = self._stopped = False

    def start(self) -> None:
        self._collector.take_over()
        self.reads.open()
        self._thread.start()
        self._store.campaign(self._settings.api_address, self._announce, self._pass_on)

    def stop(self, seconds: float) -> None:
        self._stopped = True
        self._wake()
        if self._thread.is_alive():
            self._thread.join(seconds)
        with self._stepping:
            self._resign("the controller is stopping")
        self.reads.close()
        self._collector.hand_back()
        if self._allocator:
            self._allocator.close()

    def post(self, message: Message) -> None:
        self._inbox.append((message, time.monotonic()))
        self._wake()

    def refusal(self) -> Refusal:
        """Return why there is no term."""
        leading, leader, _, problem = self.leadership
        if self.fatal:
            return Refusal("unavailable", str(self.fatal))
        if leader and not leading:
            return Refusal("standby", f"this is a standby; the leader is {leader}")
        if self._work:
            return Refusal("unavailable", "taking up the stored state")
        return Refusal("unavailable", problem or "no controller leads at the moment")

    # The loop

    def _wake(self) -> None:
        if not self._has_news.is_set():
            self._has_news.set()

    def _run(self) -> None:
        while True:
            if not self._inbox and (seconds := self._seconds_to_next_step()):
                self._has_news.wait(seconds)
            else:
                time.sleep(0)  # On Ryu, nothing else runs until this thread waits.
            self._has_news.clear()
            with self._stepping:
                if self._stopped:
                    return
                began = time.monotonic()
                since = min(began, self._inbox[0][1]) if self._inbox else began
                while self._inbox and time.monotonic() < began + SLICE_SECONDS:
                    self._surviving(self._take, self._inbox.popleft()[0])
                self._surviving(self._step)
                self.reads.serve(self._is_hurrying())
                if self.heard_store.is_set():
                    self._collector.tend(len(self.stored.records), self._is_idle())
                else:
                    self._collector.note_loading()
                now = time.monotonic()
                self.delay.add(now - since, now)

    def _seconds_to_next_step(self) -> float:
        is_hurrying, seconds = self._is_hurrying(), 0.05
        if self._work and not (self._work.is_waiting or is_hurrying):
            return 0.0
        if self.term and self.term.clock.is_running and self.term.leads():
            seconds = min(max(0.0, self.term.controller.next_due() - self.term.clock()), 0.2)
        return min(seconds, self.reads.seconds_to_next(is_hurrying))

    def _is_idle(self) -> bool:
        is_working = self._work or self._inbox or self._reloaded
        return not is_working and (self.term is None or self.term.controller.is_quiet())

    def _is_hurrying(self) -> bool:
        term = self.term
        return term is not None and term.clock.is_running and term.controller.is_hurrying()

    def _surviving(self, work: Callable[..., None], *arguments: object) -> None:
        """After a bug the state in memory cannot be trusted, but the store's can."""
        try:
            work(*arguments)
        except Exception:
            log.exception("internal error; starting again from the store")
            self._resign("the controller met an internal error")
            self.heard_store.set()

    def _take(self, message: Message) -> None:
        match message:
            case Finished(effect, returned):
                if isinstance(effect, Save) and returned.error is None and self.term:
                    self.stored.update(effect.records)
                if self.term:
                    self.term.controller.handle(returned)
            case Submission():
                self._open[message.message_id] = message.answer
                self._held.append(message)
                self._admit()
            case Stored(records):
                self.stored.update(records)
            case StoreError():
                self._give_up(message)
            case Leadership():
                self._follow(message)
                if self._work is None:
                    self.heard_store.set()
            case _ if self.term:
                self.term.controller.handle(message)

    def _step(self) -> None:
        may_lead = self.leadership.leading and not self.fatal and self._clock() >= self._lead_at
        if may_lead and not (self.term or self._work):
            self._begin(self._take_over())
        if self.term and not self.term.leads():
            return
        if self._work and not self._is_hurrying() and self._work.advance():
            self._work = None
            self.heard_store.set()
            self._admit()
        if self.term and self.term.clock.is_running:
            self._step_controller(self.term)

    def _step_controller(self, term: Term) -> None:
        controller = term.controller
        if self._reloaded:
            late = self._clock() > self._reloaded_at + RELOAD_SECONDS
            while self._reloaded and (
                late or (controller.is_quiet() and not controller.not_ready())
            ):
                self._answer(*self._reloaded.pop())
        for output in controller.step():
            if isinstance(output, Call):
                term.begin(output)
            elif isinstance(output, Reply):
                self._answer(output.message_id, output.answer)
            elif isinstance(output, Event):
                log.info("%s%s", f"chain {output.chain}: " if output.chain else "", output.message)
                if self._on_event:
                    self._on_event(output)
            else:
                self._switches.send(output)

    def _begin(self, work: Work[None]) -> None:
        self._work = SlicedWork(work, self._workers.reloads, self._wake)

    # Leading

    def _resign(self, why: str) -> None:
        """End the term. The switches keep their rules, and the store has what was promised."""
        if self._work:
            self._work.abandon()
        if self.term:
            self.term.end()
        self.term, self._work, self._lead_at = None, None, self._clock() + RETRY_SECONDS
        self._held, self._reloaded = deque(), []
        for message_id in list(self._open):
            self._answer(
                message_id, Refusal("unavailable", f"{why}; ask again to learn the outcome")
            )

    def _announce(self, leadership: Leadership) -> None:
        """Called on the store's thread, so that a term stops acting before its queue is read."""
        self._announced = leadership
        self.post(leadership)

    def _pass_on(self, changes: Changes) -> None:
        """Called on the store's thread too, which has the time to decode."""
        try:
            self.post(Stored(decode(changes)))
        except StoreError as error:
            self.post(error)

    def _still_leads(self, leadership: Leadership) -> bool:
        return self._store.is_leading() and self._announced == leadership

    def _follow(self, leadership: Leadership) -> None:
        before, self.leadership = self.leadership, leadership
        if self.fatal or before == leadership:
            return
        if before.leading:
            cause = f" ({leadership.problem})" if leadership.problem else ""
            self._resign(f"this controller has lost the lead{cause}")
        if leadership.leading:
            self._begin(self._take_over())
        else:
            log.info("%s", self.refusal().reason)
            if before.leading or leadership.generation is not None:
                self._switches.take_role("slave", leadership.generation or before.generation or 0)

    def _take_over(self) -> Work[None]:
        try:
            if self._has_led:  # Commits may have been in flight when the last term ended.
                loading = self._workers.store.begin(self._store.load)
                loading.add_done_callback(lambda _: self._wake())
                while not loading.done():
                    yield Pause.UNTIL_NEXT_STEP
                if isinstance(error := loading.exception(), StoreError):
                    log.warning("cannot take the lead yet: %s", error)
                    self._lead_at = self._clock() + RETRY_SECONDS
                    return
                records = yield partial(decode, loading.result())
                self.stored = StoreCopy()
                self.stored.update(records)
            self._has_led = True
            self._environment = replace(self._environment, metrics=Metrics())
            self._begin_term((yield from self._make_term(self.scenario)))
            log.info("this controller leads")
        except (BadInputError, FailedError) as error:
            self._give_up(error)

    def _make_term(self, scenario: Scenario, handover: Handover | None = None) -> Work[Term]:
        """Make a controller from the records, or raise. Nothing changes until `_begin_term`."""
        network, drivers = load_drivers(scenario.network, self._settings.default_driver)
        options, clock = self._settings.control_options(self._allocator), SteadyClock(False)
        controller = Controller(network, options, replace(self._environment, clock=clock), handover)
        yield from controller.restore(self.stored.records.copy(), scenario.chains)
        leads = partial(self._still_leads, self.leadership)
        return Term(controller, clock, drivers, self._store, leads, self._workers, self.post)

    def _begin_term(self, term: Term) -> None:
        if self.term:
            self.term.end()
        self.term = term
        term.clock.start()
        term.controller.begin(self.stored.events())
        generation = self.leadership.generation
        self._switches.take_role("equal" if generation is None else "master", generation or 0)

    def _give_up(self, error: BadInputError | FailedError) -> None:
        """A state that this controller cannot use is for another to lead, or for the operator."""
        if not self.fatal:
            self.fatal = error
            self._workers.store.submit(self._store.close)
            log.error("this controller cannot lead: %s", error)

    # Requests

    def _admit(self) -> None:
        while self._held and self._work is None:
            message_id, wanted, _ = self._held.popleft()
            if self.term is None:
                if isinstance(wanted, Scenario):
                    self.scenario = wanted
                self._answer(message_id, self.refusal())
            elif isinstance(wanted, Scenario):
                self._begin(self._reload(message_id, wanted, self.term))
            else:
                self.term.controller.handle(Request(message_id, wanted))

    def _let_in(self, term: Term) -> None:
        """Let the changes that are held go ahead of the reloads."""
        held, self._held = self._held, deque()
        for each in held:
            if isinstance(each.wanted, Scenario):
                self._held.append(each)
            else:
                term.controller.handle(Request(each.message_id, each.wanted))

    def _reload(self, message_id: int, scenario: Scenario, old: Term) -> Work[None]:
        try:
            reload = Reload(
                old, self.stored, self._clock, self._make_term, partial(self._let_in, old)
            )
            answer, new = yield from reload.prepare(self.scenario, scenario)
        except BadInputError as error:
            refused = isinstance(error, ReloadRefusedError) and error.refusal
            self._answer(message_id, refused or Refusal("invalid", str(error)))
            return
        if new is None or old.controller.not_ready():
            self._answer(message_id, answer)
        else:
            self._reloaded.append((message_id, answer))
        if new:
            self._begin_term(new)
            self.scenario, self._reloaded_at = scenario, self._clock()
            new.controller.note("reload", "the scenario was reloaded")

    def _answer(self, message_id: int, answer: Answer | None) -> None:
        self._open.pop(message_id).set_result(answer)

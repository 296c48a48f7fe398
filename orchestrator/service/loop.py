"""The one writer: it owns the state, and takes what happens from a queue, in order."""

import contextlib
import logging
import queue
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, Protocol

from orchestrator.allocators.process import AllocatorProcess
from orchestrator.control.controller import Controller, Environment
from orchestrator.control.messages.commands import Answer, Command, Refusal, Reloaded
from orchestrator.control.messages.effects import Call, Overdue, Reply, Request, Save
from orchestrator.control.messages.handover import Handover
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.openflow import SwitchEvent, SwitchOrder
from orchestrator.control.messages.records import Record, RecordKey
from orchestrator.control.messages.views import Event
from orchestrator.control.persistence.reload import ReloadRefusedError
from orchestrator.control.persistence.restore import declared_changes
from orchestrator.drivers.loading import load_drivers
from orchestrator.formats.scenario import Scenario
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.placement.online import is_custom
from orchestrator.service.effects import Finished, Term, Workers
from orchestrator.service.encoding import decode
from orchestrator.service.settings import Settings
from orchestrator.store.interface import Changes, Leadership, Store, StoreError

MAX_PER_STEP = 256
MAX_GAP_SECONDS = 1.0
RETRY_SECONDS = 1.0
RELOAD_SECONDS = 30.0
"""How long a reload waits for the moves under way, and then for the switches."""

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


class SteadyClock:
    """Counts no more than a second between two readings.

    After a freeze or a long pause, answers from switches are still unread. On the real clock every
    timeout would have run out, and healthy switches and links would be taken for dead.
    """

    def __init__(self) -> None:
        self._last, self._now = time.monotonic(), 0.0

    def __call__(self) -> float:
        real = time.monotonic()
        self._now += min(real - self._last, MAX_GAP_SECONDS)
        self._last = real
        return self._now


class Submission(NamedTuple):
    """A command for the controller, or a scenario to reload, and where its answer goes."""

    message_id: int
    wanted: Command | Scenario
    answer: Future[Answer | None]


class Stored(NamedTuple):
    """Records that are in the store, and that this controller did not put there."""

    changes: Changes


Message = SwitchEvent | Submission | Overdue | Finished | Leadership | Stored


class Writer:
    """Owns the queue, the thread that empties it, the copy of the store, and the present `Term`.

    Other threads `post` messages, and hold `lock` while they read.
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
        self.lock, self.heard_store = threading.Lock(), threading.Event()
        self.scenario, self.clock = scenario, SteadyClock()
        self.records: dict[RecordKey, Record] = {}
        self.revision = 0
        """Grows whenever `records` or `scenario` changes."""
        self.leadership = Leadership(False, None, problem="the controller is starting")
        self._announced = self.leadership
        self.term: Term | None = None
        self.fatal: BadInputError | FailedError | None = None
        self._settings, self._store, self._switches = settings, store, switches
        self._on_event = on_event
        self._inbox, self._workers = queue.Queue[Message](), Workers()
        self._thread = threading.Thread(target=self._run, name="writer", daemon=True)
        self._environment = Environment(self.clock, time.time, secrets.token_bytes(32))
        self._open: dict[int, Future[Answer | None]] = {}
        self._held: list[Submission] = []
        """Waiting for a reload, which is the first of them."""
        self._held_since = self._lead_at = 0.0
        self._reloaded: list[tuple[int, Reloaded]] = []
        self._has_led = self._stopped = False

    def start(self) -> None:
        self._thread.start()
        self._store.campaign(
            self._settings.api_address, self._announce, lambda changes: self.post(Stored(changes))
        )

    def stop(self, seconds: float) -> None:
        with self.lock:
            self._stopped = True
        if self._thread.is_alive():
            self.post(Leadership(False, None))
            self._thread.join(seconds)
        with self.lock:
            self._resign("the controller is stopping")
        if self._allocator:
            self._allocator.close()

    def post(self, message: Message) -> None:
        self._inbox.put(message)

    def refusal(self) -> Refusal:
        """Return why there is no term."""
        leading, leader, _, problem = self.leadership
        if self.fatal:
            return Refusal("unavailable", str(self.fatal))
        if leader and not leading:
            return Refusal("standby", f"this is a standby; the leader is {leader}")
        return Refusal("unavailable", problem or "no controller leads at the moment")

    # The loop

    def _run(self) -> None:
        while not self._stopped:
            messages = self._receive()
            with self.lock:
                if self._stopped:
                    return
                for message in messages:
                    self._surviving(self._take, message)
                self._surviving(self._step)
            if any(isinstance(message, Leadership) for message in messages):
                self.heard_store.set()
            time.sleep(0)  # On Ryu, nothing else runs until this thread waits.

    def _receive(self) -> list[Message]:
        """Wait for messages, but no longer than until the next step is due."""
        timeout = 0.05
        if self.term and self.term.leads():
            timeout = min(max(0.0, self.term.controller.next_due() - self.clock()), 0.2)
        messages: list[Message] = []
        with contextlib.suppress(queue.Empty):
            messages.append(self._inbox.get(timeout=timeout))
            while len(messages) < MAX_PER_STEP:
                messages.append(self._inbox.get_nowait())
        return messages

    def _surviving(self, work: Callable[..., None], *arguments: object) -> None:
        """After a bug the state in memory cannot be trusted, but the store's can."""
        try:
            work(*arguments)
        except Exception:
            log.exception("internal error; starting again from the store")
            self._resign("the controller met an internal error")

    def _take(self, message: Message) -> None:
        match message:
            case Finished(effect, returned):
                if isinstance(effect, Save) and returned.error is None and self.term:
                    self._remember(effect.records)
                if self.term:
                    self.term.controller.handle(returned)
            case Submission():
                self._open[message.message_id] = message.answer
                self._admit(message)
            case Stored(changes):
                self._guarded(lambda: self._remember(decode(changes)))
            case Leadership():
                self._follow(message)
            case _ if self.term:
                self.term.controller.handle(message)

    def _step(self) -> None:
        if self.term is None and self.leadership.leading and self.clock() >= self._lead_at:
            self._guarded(self._take_over)
        if self.term is None or not self.term.leads():
            return
        self._go_on_reloading(self.term.controller)
        for output in self.term.controller.step():
            if isinstance(output, Call):
                self.term.begin(output)
            elif isinstance(output, Reply):
                self._answer(output.message_id, output.answer)
            elif isinstance(output, Event):
                log.info("%s%s", f"chain {output.chain}: " if output.chain else "", output.message)
                if self._on_event:
                    self._on_event(output)
            else:
                self._switches.send(output)

    # Leading

    def _resign(self, why: str) -> None:
        """End the term. The switches keep their rules, and the store has what was promised."""
        if self.term:
            self.term.end()
        self.term, self._lead_at = None, self.clock() + RETRY_SECONDS
        self._held, self._reloaded = [], []
        for message_id in list(self._open):
            self._answer(
                message_id, Refusal("unavailable", f"{why}; ask again to learn the outcome")
            )

    def _announce(self, leadership: Leadership) -> None:
        """Called on the store's thread, so that a term stops acting before its queue is read."""
        self._announced = leadership
        self.post(leadership)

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
            self._guarded(self._take_over)
        else:
            log.info("%s", self.refusal().reason)
            if before.leading or leadership.generation is not None:
                self._switches.take_role("slave", leadership.generation or before.generation or 0)

    def _take_over(self) -> None:
        if self._has_led:  # Commits may have been in flight when the last term ended.
            try:
                stored = self._store.load()
            except StoreError as error:
                log.warning("cannot take the lead yet: %s", error)
                self._lead_at = self.clock() + RETRY_SECONDS
                return
            self.records = {}
            self._remember(decode(stored))
        self._has_led = True
        self._environment = replace(self._environment, metrics=Metrics())
        self._begin_term(self.scenario)
        log.info("this controller leads")

    def _begin_term(self, scenario: Scenario, handover: Handover | None = None) -> None:
        """Replace the controller with one made from the records, or raise and change nothing."""
        network, drivers = load_drivers(scenario.network, self._settings.default_driver)
        options = self._settings.control_options(self._allocator)
        controller = Controller(
            network, scenario.chains, self.records, options, self._environment, handover
        )
        if self.term:
            self.term.end()
        leads = partial(self._still_leads, self.leadership)
        self.term = Term(controller, drivers, self._store, leads, self._workers, self.post)
        self.scenario = scenario
        generation = self.leadership.generation
        self._switches.take_role("equal" if generation is None else "master", generation or 0)

    def _guarded(self, work: Callable[[], None]) -> None:
        """A state that this controller cannot use is for another to lead, or for the operator."""
        try:
            if not self.fatal:
                work()
        except (BadInputError, FailedError) as error:
            self.fatal = error
            self._workers.store.submit(self._store.close)
            log.error("this controller cannot lead: %s", error)

    def _remember(self, records: Mapping[RecordKey, Record | None]) -> None:
        self.revision += 1
        for key, record in records.items():
            if record is None:
                self.records.pop(key, None)
            else:
                self.records[key] = record

    # Requests

    def _admit(self, submission: Submission) -> None:
        message_id, wanted, _ = submission
        if self.term is None:
            if isinstance(wanted, Scenario):
                self.scenario = wanted
                self.revision += 1
            self._answer(message_id, self.refusal())
        elif self._held or isinstance(wanted, Scenario):
            self._held_since = self._held_since if self._held else self.clock()
            self._held.append(submission)
        else:
            self.term.controller.handle(Request(message_id, wanted))

    def _go_on_reloading(self, controller: Controller) -> None:
        """A reload is a restart that keeps its connections, so it too sends only a difference."""
        late = self.clock() > self._held_since + RELOAD_SECONDS
        if self._reloaded and (late or (controller.is_quiet() and not controller.not_ready())):
            while self._reloaded:
                self._answer(*self._reloaded.pop())
        if not self._held or not (late or controller.is_quiet()):
            return
        (first, *rest), self._held = self._held, []
        assert isinstance(first.wanted, Scenario)
        if controller.is_quiet():
            self._reload(first.message_id, first.wanted)
        else:
            self._answer(first.message_id, Refusal("unavailable", "changes are still under way"))
        for submission in rest:
            self._admit(submission)

    def _reload(self, message_id: int, scenario: Scenario) -> None:
        changes = declared_changes(self.records, scenario.chains)
        added = tuple(id for id in changes if ("declared", id) not in self.records)
        removed = tuple(id for id, chain in changes.items() if chain is None)
        answer = Reloaded(added, tuple(sorted(changes.keys() - {*added, *removed})), removed)
        if not changes and _contents(scenario) == _contents(self.scenario):
            self._answer(message_id, answer)
            return
        assert self.term is not None
        waits = self.term.controller.not_ready() is None
        try:
            self._begin_term(scenario, self.term.controller.handover())
        except BadInputError as error:
            refused = isinstance(error, ReloadRefusedError) and error.refusal
            self._answer(message_id, refused or Refusal("invalid", str(error)))
            return
        self.term.controller.note("reload", "the scenario was reloaded")
        self._held_since = self.clock()
        if waits:
            self._reloaded.append((message_id, answer))
        else:
            self._answer(message_id, answer)

    def _answer(self, message_id: int, answer: Answer | None) -> None:
        self._open.pop(message_id).set_result(answer)


def _contents(scenario: Scenario) -> tuple[object, ...]:
    network = scenario.network
    parts = network.nodes, network.links, network.functions
    return *(list(part.values()) for part in parts), network.anti_affinity

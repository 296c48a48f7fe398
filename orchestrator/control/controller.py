"""The controller's logic: commands and events in, orders out. It does no I/O.

Feed it inputs with `handle`, then call `step` and carry out what that returns. Call `step` again
no later than `next_due`. One caller at a time.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

from orchestrator.control.chains.batches import BatchRun
from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.containment import Containment
from orchestrator.control.chains.failures import FailureHandler
from orchestrator.control.chains.installer import Installer
from orchestrator.control.chains.keeper import Keeper
from orchestrator.control.chains.method import Method
from orchestrator.control.chains.migrator import Migrator
from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.chains.placer import Placer
from orchestrator.control.chains.rebalancer import Rebalancer
from orchestrator.control.chains.reclassifier import Reclassifier
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.reoptimizer import Reoptimizer
from orchestrator.control.chains.reporter import Reporter
from orchestrator.control.chains.requests import Requests
from orchestrator.control.chains.retry_queue import RetryQueue
from orchestrator.control.chains.searches import Searches
from orchestrator.control.chains.transactions import Transaction
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.journal import Journal
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.redo_log import RedoLog
from orchestrator.control.kernel.scheduler import Future, KeyedLock, Scheduler
from orchestrator.control.messages.effects import Input, Output, Overdue, Request, Returned
from orchestrator.control.messages.handover import Handover
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.openflow import (
    CountersRead,
    FrameReceived,
    PortChanged,
    Programmed,
    SwitchDown,
    SwitchDuplicated,
    SwitchEvent,
    SwitchRefused,
    SwitchUp,
    TablesRead,
)
from orchestrator.control.messages.records import Records, records_of
from orchestrator.control.messages.views import ChainView, Event, Finding, Page, Snapshot, TraceHop
from orchestrator.control.network.availability import Availability
from orchestrator.control.network.hash_check import HashCheck
from orchestrator.control.network.health import Health
from orchestrator.control.network.hosts import Hosts
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links
from orchestrator.control.network.neighbours import NeighbourRelay
from orchestrator.control.network.presence import Presence
from orchestrator.control.network.probe_sender import ProbeSender
from orchestrator.control.network.probes import Prober
from orchestrator.control.network.routers import Routers
from orchestrator.control.network.switch import Errors, SwitchState
from orchestrator.control.network.switches import Switches
from orchestrator.control.persistence.reload import ReloadCheck, Steps
from orchestrator.control.persistence.restore import Restorer
from orchestrator.control.responder import Responder
from orchestrator.control.settings import Options
from orchestrator.control.startup import Startup
from orchestrator.control.status.counters import Counters
from orchestrator.control.status.doctor import Doctor
from orchestrator.control.status.snapshot import SnapshotBuilder
from orchestrator.control.status.survey import Surveyor
from orchestrator.control.status.trace import Tracer
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Network
from orchestrator.placement.online.allowance import MoveAllowance
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.frames import PROBE_LABEL, without_label
from orchestrator.steering.rules import CONTROLLER

MAX_RESUMED = 200
"""Procedures resumed in one step, so that inputs and readers never wait long."""
GATHER_SECONDS = 0.05


@dataclass(frozen=True)
class Environment:
    """What the controller is handed, so that it reads no clock and draws no random number."""

    clock: Callable[[], float]
    """Seconds that never go back."""
    calendar: Callable[[], float]
    """Seconds since 1970, for the event log."""
    secret: bytes
    """Signs probes."""
    message_ids: Iterator[int] = field(default_factory=lambda: itertools.count(1))
    metrics: Metrics = field(default_factory=Metrics)
    """This and `message_ids` may outlive a controller, as they do when the scenario is reloaded."""


class Controller:
    """Makes the parts, hands each what it uses, and passes each input to the part that it is for.

    It is also every switch's `SwitchObserver`. No part knows more of it than that.
    """

    def __init__(
        self,
        network: Network,
        options: Options,
        environment: Environment,
        handover: Handover | None = None,
    ) -> None:
        """Make the parts. `restore` and `begin` must follow.

        At a reload, `handover` comes from the controller that this one replaces.
        """
        metrics, addresses, ledger = environment.metrics, Addresses(network), Ledger(network)
        scheduler, locks, discovered = Scheduler(environment.clock), KeyedLock(), Future[None]()
        outbox = Outbox(environment.message_ids)
        journal = Journal(scheduler, outbox, metrics)
        self._redo_log = redo_log = RedoLog(journal)
        events = EventLog(environment.calendar, journal, outbox)

        # fmt: off
        availability = Availability(ledger)
        probes = ProbeSender(environment.secret, scheduler, outbox)
        switches = Switches(
            network, addresses, options, scheduler, discovered, outbox, events, metrics,
            availability, self)
        links = Links(network, scheduler, journal, events, availability, switches)
        hosts = Hosts(network, addresses, scheduler, journal, switches, probes)
        routers = Routers(addresses, switches, probes)
        health = Health(network, addresses, scheduler, outbox, switches, probes, routers)
        instances = Instances(
            network, ledger, options, scheduler, outbox, journal, events, metrics, availability,
            discovered, switches, links, routers, health)
        self._prober = Prober(
            options, scheduler, availability, switches, links, instances, health, probes)
        self._hash_check = HashCheck(scheduler, outbox, events)
        self._presence = Presence(events, switches, links)
        self._relay = NeighbourRelay(outbox, switches)

        registry, queue = Registry(journal), RetryQueue(scheduler, availability)
        allocator = PathAllocator(options, availability, switches, links, instances)
        classifier = Classifier(addresses, availability, switches)
        reclassifier = Reclassifier(network, addresses, switches, instances, hosts)
        keeper = Keeper(
            network, ledger, options, scheduler, events, instances, registry, queue, allocator)
        searches = Searches(scheduler, outbox)
        method = Method(ledger, options, scheduler, outbox, events, registry, searches)
        placer = Placer(
            network, ledger, method, scheduler, metrics, availability, switches, instances, keeper,
            searches)
        installer = Installer(
            ledger, options, scheduler, journal, availability, switches, instances, hosts,
            registry, allocator, classifier, reclassifier)
        reconciler = Reconciler(
            scheduler, locks, journal, Reporter(events, metrics), availability, discovered,
            switches, registry, queue, allocator, classifier, keeper, placer, installer, searches)
        self._failures = FailureHandler(
            ledger, scheduler, outbox, events, availability, discovered, registry, queue,
            allocator, classifier, reclassifier, reconciler)
        containment = Containment(
            scheduler, events, discovered, switches, registry, classifier, reconciler)

        counters = Counters(options, scheduler, discovered, outbox, metrics, switches, registry)
        self._snapshots = SnapshotBuilder(
            network, ledger, options, metrics, availability, switches, links, instances, registry,
            classifier, containment, counters)
        self._tracer = Tracer(addresses, switches, links, instances, classifier)
        self._doctor = Doctor(
            network, journal, switches, links, instances, registry, classifier, containment)
        surveyor = Surveyor(network, scheduler, switches, links, instances, registry)

        migrator = Migrator(ledger, scheduler, locks, events, registry, placer, reconciler)
        allowance = (handover and handover.allowance) or MoveAllowance(options.moves_per_arrival)
        self._rebalancer = Rebalancer(
            replace(allowance), ledger, scheduler, locks, outbox, events, metrics, registry, method,
            placer, reconciler, migrator, searches)
        requests = Requests(
            network, ledger, scheduler, locks, journal, events, metrics, availability, registry,
            classifier, placer, reconciler, containment, self._rebalancer, searches,
            counters.with_traffic)
        reoptimizer = Reoptimizer(
            ledger, options, scheduler, locks, outbox, events, metrics, discovered, registry,
            migrator)
        self._startup = Startup(
            network, scheduler, locks, discovered, switches, links, reconciler, containment,
            handover)
        new_batch = partial(
            BatchRun, network, addresses, scheduler, journal, registry, placer, searches,
            reconciler, requests)
        new_transaction = partial(
            Transaction, network, scheduler, locks, journal, redo_log, events, availability,
            registry, classifier, keeper, placer, searches, installer, reconciler, self._rebalancer,
            requests)
        self._responder = Responder(
            scheduler, outbox, events, metrics, discovered, self._startup, requests, reoptimizer,
            surveyor, new_batch, new_transaction)
        check = ReloadCheck(network, addresses, ledger, availability, registry, classifier, keeper)
        self._restorer = Restorer(
            network, addresses, ledger, scheduler, journal, events, availability, links, hosts,
            instances, registry, allocator, classifier, reconciler, containment, check)
        # fmt: on

        self._scheduler, self._locks, self._outbox = scheduler, locks, outbox
        self._network, self._journal, self._events, self._hosts = network, journal, events, hosts
        self._switches, self._links, self._instances = switches, links, instances
        self._registry, self._classifier, self._counters = registry, classifier, counters
        self._reconciler, self._containment = reconciler, containment

        if handover:
            switches.inherit(handover)
        self._handover, self._gathering_ends = handover, math.inf

    def restore(self, records: Records, chains: Sequence[Chain]) -> Steps:
        """Take up the stored `records`. `chains` are the scenario's. May raise BadInputError."""
        try:
            records = self._redo_log.replay(records)
            yield from self._restorer.restore(records, chains, self._handover)
        except BaseException:
            self.close()
            raise

    def begin(self, stored_events: Iterable[Event]) -> None:
        self._events.open(stored_events)
        self._counters.note_restored()
        self._rebalancer.begin()
        self._scheduler.spawn(self._instances.adopt())
        self._scheduler.spawn(self._startup.run())

    def start(self, records: Records, chains: Sequence[Chain]) -> Self:
        """Restore and begin in one go, for a caller that has nothing else to do."""
        with closing(self.restore(records, chains)) as steps:
            for search in filter(None, steps):
                search()
        self.begin(event for _, event in records_of(records, "event", Event))
        return self

    def handle(self, input: Input) -> None:
        match input:
            case Returned():
                self._outbox.returned(input)
            case Request():
                self._responder.begin(input)
            case Overdue(message_id):
                self._responder.hurry(message_id)
            case SwitchUp():
                if switch := self._switches.connect(input):
                    self._links.doubt(switch)
            case SwitchDuplicated():
                self._switches.note_duplicate(input)
            case SwitchDown(datapath_id):
                self._switches.disconnect(datapath_id)
            case SwitchRefused():
                self._switches.refuse(input)
            case _:
                switch = self._switches.by_datapath.get(input.datapath_id)
                if switch and switch.connected:
                    self._hear(switch, input)
        self._react()

    def step(self) -> list[Output]:
        """Go on with whatever can, and return what is to be done, in order."""
        self._scheduler.run(MAX_RESUMED, between=self._react)
        self._react()  # To what the timers did.
        if not self._has_more_to_gather():
            self._switches.flush()
            self._presence.update()
            self._journal.commit()
        return self._outbox.take()

    def _has_more_to_gather(self) -> bool:
        """While procedures keep the writer busy, their rules and records go out in larger lots."""
        now = self._scheduler.now()
        is_busy = self._scheduler.next_due() <= now and not self._scheduler.is_hurrying()
        if not is_busy or now > self._gathering_ends:
            self._gathering_ends = math.inf
            return False
        self._gathering_ends = min(self._gathering_ends, now + GATHER_SECONDS)
        return True

    def next_due(self) -> float:
        return self._scheduler.next_due()

    def note(self, kind: str, message: str) -> None:
        self._events.add(kind, message)

    def close(self) -> None:
        self._scheduler.close()

    def _react(self) -> None:
        """Pass on to the chains the failures and the new capacity that the network has noted."""
        self._failures.process_failures()
        self._reconciler.poll()

    # Reading

    def not_ready(self) -> str | None:
        return self._startup.not_ready()

    def is_quiet(self) -> bool:
        """Tell whether nothing is under way, so that another controller could take over."""
        parts = self._responder, self._locks, self._journal, self._outbox
        return all(part.is_idle() for part in parts)

    def is_hurrying(self) -> bool:
        """Tell whether a repair has just begun, which other work should give way to."""
        return self._scheduler.is_hurrying()

    def handover(self) -> Handover:
        return replace(self._startup.handover(), allowance=self._rebalancer.allowance)

    def snapshot(self) -> Snapshot:
        return self._snapshots.build(self.not_ready())

    def chain(self, id: str) -> ChainView | None:
        state = self._registry.chains.get(id)
        return self._counters.with_traffic(state.view()) if state else None

    def page(self, after: str | None, limit: int) -> Page:
        return self._registry.ids.page(after, limit, self.chain)

    def trace(self, id: str) -> list[TraceHop] | None:
        state = self._registry.chains.get(id)
        return self._tracer.trace(state) if state else None

    def events(self) -> list[Event]:
        return list(self._events.entries)

    def doctor(self) -> list[Finding]:
        return self._doctor.findings()

    # What a connected switch says

    def _hear(self, switch: SwitchState, event: SwitchEvent) -> None:
        match event:
            case Programmed():
                switch.programmed(event)
            case FrameReceived(_, port, frame) if port in switch.hosts:
                plain, label = without_label(frame)
                (self._hosts.hear if label == PROBE_LABEL else self._relay.relay)(
                    switch, port, plain
                )
            case FrameReceived(_, port, frame) if port == CONTROLLER:
                self._hash_check.hear(switch, frame)
            case FrameReceived(_, port, frame):
                self._prober.hear(switch, port, frame)
            case TablesRead():
                switch.tables_read(event)
            case CountersRead():
                self._counters.hear(switch, event)
            case PortChanged():
                switch.port_changed(event)
                self._hosts.update(switch)
                if switch.in_step:
                    self._prober.discover_port(switch, event.port.number)

    # As a SwitchObserver

    def needs_proof(self, switch: SwitchState, rules_missing: bool) -> bool:
        links = self._links.of(switch.node)
        return rules_missing or any(self._links.port_problem(link, switch) for link in links)

    def on_ready_to_probe(self, switch: SwitchState) -> None:
        self._scheduler.spawn(self._prober.prove(switch))

    def on_trusted(self, switch: SwitchState) -> None:
        self._links.check_ports(switch)
        self._instances.check_ports(switch)

    def on_in_step(self, switch: SwitchState) -> None:
        self._switches.note_arrival(switch)
        self._containment.unguarded.discard(switch.node)
        self._prober.welcome(switch)
        self._hosts.welcome(switch)
        if switch.max_groups and any(each.scale_out for each in self._network.functions.values()):
            self._scheduler.spawn(self._hash_check.run(switch))
        self._failures.check_meters(switch)

    def on_features_changed(self, switch: SwitchState) -> None:
        self._classifier.announcements.update(switch)
        self._hosts.update(switch)

    def on_rules_missing(self, switch: SwitchState, errors: Errors) -> None:
        self._failures.on_rules_missing(switch, errors)

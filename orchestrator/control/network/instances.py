"""Instances, from the first version that needs one until its driver has stopped it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.journal import Journal, NotStoredError
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, Scheduler, backoff
from orchestrator.control.messages.effects import (
    Attachment,
    Check,
    ReadLog,
    Start,
    Stop,
    StopOrphan,
)
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.records import InstanceRecord
from orchestrator.control.network.availability import Availability, Exclusion, ResourceFailure
from orchestrator.control.network.health import Health, failing_open, is_probed
from orchestrator.control.network.instance_state import (
    InstanceState,
    StartError,
    UnwantedError,
    digest_of_options,
    stored_mode,
)
from orchestrator.control.network.links import Links
from orchestrator.control.network.ports import End
from orchestrator.control.network.routers import Routers
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import Switches
from orchestrator.control.settings import Options
from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Network, PortName
from orchestrator.model.plan import Instance

PORT_WAIT_SECONDS = 5.0
LAST_WORDS_SECONDS = 2.0
CHECKS_PER_SECOND = 20
MAX_CHECKS_AT_ONCE = 8
"""Periodic ones. Slow checks then come less often, and leave threads for instances that start."""
OUTDATED = (
    "it still runs with the driver's options from before the scenario changed; "
    "docs/guides/functions.md says how to replace it"
)


@dataclass(eq=False)
class Instances:
    """Owns each `InstanceState`, and is the only caller of the drivers."""

    _network: Network
    _ledger: Ledger
    _options: Options
    _scheduler: Scheduler
    _outbox: Outbox
    _journal: Journal
    _events: EventLog
    _metrics: Metrics
    _availability: Availability
    _discovered: Future[None]
    _switches: Switches
    _links: Links
    _routers: Routers
    _health: Health

    def __post_init__(self) -> None:
        self.states: dict[str, InstanceState] = {}
        self.at: dict[str, dict[int, InstanceState]] = {node: {} for node in self._network.nodes}
        """By node and port."""
        self.start_errors: dict[str, str] = {}
        """By function: why the last instance did not start."""
        self._start_failures: Counter[Resource] = Counter()
        self._suspect: set[Resource] = set()
        self._adopted: Future[None] = Future()
        self._orphans: list[Instance] = []

    def use(self, ids: Iterable[str], chain: Chain) -> list[InstanceState]:
        """Count one more user of some instances in the ledger, and start those that are new."""
        states = []
        for id in ids:
            if id not in self.states:
                instance = self._ledger.instances[id]
                self.states[id] = InstanceState(
                    instance, self._network.functions[instance.function]
                )
                self.states[id].is_doubted = instance.function in self.start_errors
                self._scheduler.spawn(self._start(self.states[id], chain))
            states.append(self.states[id])
            states[-1].users += 1
        return states

    def release(self, states: Iterable[InstanceState]) -> list[Future[None]]:
        """Undo `use`, and stop the instances that are left without a user."""
        stopping = []
        for state in states:
            state.users -= 1
            if state.users == 0:
                self._exclude(state)
                self._scheduler.spawn(self._stop(state))
                stopping.append(state.stopped)
        return stopping

    def fail(self, state: InstanceState, why: str, silently_drops: bool = False) -> None:
        if state.status != "running":
            return
        id, node, function, _ = state.instance
        state.status = "failed"
        state.error = FailedError(f"instance {id} ({function} on {node}) has failed: {why}")
        if silently_drops:
            self._suspect.add(state.site)  # Its replacement may be the same appliance.
        self._exclude(state)
        self._save(state)
        self._routers.update(state)
        self._metrics.instance_failures += 1
        self._events.add("instance", str(state.error))
        self._availability.failures.append(
            ResourceFailure(Resource("instance", id), str(state.error), unsafe=True)
        )

    def check_ports(self, switch: SwitchState) -> None:
        for state in dict.fromkeys(self.at[switch.node].values()):
            if state.ports and _numbers(switch, state.ports) != state.numbers:
                if state.status == "running":
                    self._scheduler.spawn(self._tell_last_words(state))
                self.fail(state, "a port of it is down or gone")

    def hear(self, state: InstanceState, port: int, frame: bytes) -> None:
        """Take a frame that has come out of an instance."""
        was_probed = state.probed
        has_news = state.function.mode == "routed" and self._routers.hear(state, port, frame)
        if leak := self._health.hear(state, port, frame):
            self.fail(state, failing_open(leak))
        if state.status == "running" and (has_news or state.probed != was_probed):
            self._save(state)

    def expect(self, state: InstanceState, chain: Chain) -> None:
        """Prepare a running instance for one more chain."""
        if state.status == "running" and self._routers.expect(state, chain):
            self._save(state)

    def is_gone(self, id: str) -> bool:
        return self._availability.is_excluded(Resource("instance", id), Exclusion.GONE)

    def holds(self, end: End) -> bool:
        return end[1] in self.at[end[0]]

    # After a restart

    def restore(self, record: InstanceRecord) -> None:
        instance = record.instance
        if instance.node not in self.at or instance.function not in self._network.functions:
            self._orphans.append(instance)
            self._journal.put("instance", instance.id, None)
            return
        function = self._network.functions[instance.function]
        state = InstanceState(instance, function, "running", record.ports, record.numbers, users=1)
        # Which packet a router passes is not stored, so it is judged once it has passed one again.
        state.probed = record.probed and function.mode != "routed"
        state.passes_packets = record.passes_packets or record.probed != state.probed
        state.macs = dict(zip(record.numbers or (), record.macs or (), strict=False))
        state.questions = {(port, each.asks_for): each for port, each in record.questions}
        state.options = record.options
        state.started.finish()
        self.states[instance.id] = state
        self._ledger.open(instance)
        self.at[instance.node].update(dict.fromkeys(record.numbers or (), state))
        if record.ports is None or record.mode != stored_mode(function):
            state.status, state.error = "failed", FailedError(f"instance {instance.id} is gone")
            self._exclude(state)
        else:
            self._health.watch(state)
            self._routers.update(state)
            if state.is_outdated:
                self._events.add("instance", f"instance {instance.id}: {OUTDATED}")

    async def adopt(self) -> None:
        """Ask the drivers about the stored instances, and stop those that no chain took up."""
        stored = list(self.states.values())
        unfinished = [state for state in stored if state.status == "failed"]
        # An orphan goes before anything starts, since its id is free again.
        work = [*map(self._check, stored), *map(self._stop_orphan, self._orphans)]
        for task in [self._scheduler.spawn(each) for each in work]:
            await task
        self.release(unfinished)
        self._adopted.finish()
        await self._discovered
        self.release(state for state in stored if state not in unfinished)
        await self._keep_checking()

    async def _stop_orphan(self, instance: Instance) -> None:
        try:
            why = "" if await self._outbox.call(StopOrphan(instance)) else "it has no driver"
        except FailedError as error:
            why = str(error)
        if why:
            self._events.add("instance", f"instance {instance.id} is left as it is: {why}")

    async def _keep_checking(self) -> None:
        scheduler, every = self._scheduler, self._options.check_every
        under_way: set[InstanceState] = set()
        while True:
            states = list(self.states.values())
            await scheduler.sleep(0 if states else every)
            for state in states:
                await scheduler.sleep(max(every / len(states), 1 / CHECKS_PER_SECOND))
                await scheduler.until(lambda: len(under_way) < MAX_CHECKS_AT_ONCE)
                if state not in under_way:
                    under_way.add(state)
                    scheduler.spawn(self._check(state)).then(partial(under_way.discard, state))

    async def _check(self, state: InstanceState) -> None:
        if state.status != "running" or state.ports is None:
            return
        try:
            runs = await self._outbox.call(Check(state.instance, state.ports), is_optional=True)
        except FailedError:
            return  # A check that breaks proves nothing about the instance.
        if not runs and state.users:
            self.fail(state, await self._explained(state, "its driver says that it does not run"))

    async def _tell_last_words(self, state: InstanceState) -> None:
        """A program that ends may take its ports along. The repair does not wait to learn why."""
        failed = f"instance {state.instance.id} has failed"
        if (explained := await self._explained(state, failed)) != failed:
            self._events.add("instance", explained)

    async def _explained(self, state: InstanceState, why: str) -> str:
        """Add the last line that the instance's program wrote."""
        words = self._outbox.call(ReadLog(state.instance), is_optional=True)
        await self._scheduler.within(LAST_WORDS_SECONDS, [words])
        return f"{why}. Its last output: {words.result}" if words.result else why

    # Starting and stopping

    async def _start(self, state: InstanceState, chain: Chain) -> None:
        instance = state.instance
        self._save(state)
        try:
            await self._journal.flush()
            await self._adopted
            await self._attach(state, await self._outbox.call(Start(instance)))
            self._health.watch(state, chain)
            await self._health.wait_until_ready(state, state.site in self._suspect)
        except (NotStoredError, UnwantedError) as error:
            state.status, state.error = "failed", error
        except FailedError as error:
            why = await self._explained(state, str(error)) if state.numbers else str(error)
            self._hold_off(state, why)
        else:
            state.status, state.options = "running", digest_of_options(state.function)
            self._save(state)
            self._warn_if_unproven(state)
            self._suspect.discard(state.site)
            self._start_failures.pop(state.site, None)
            self.start_errors.pop(instance.function, None)
            if (switch := self._switches.by_node[instance.node]).is_trusted:
                self.check_ports(switch)
        if state.error:
            self._exclude(state)
        self._routers.update(state)
        state.is_doubted &= state.error is not None
        state.started.finish()

    def _warn_if_unproven(self, state: InstanceState) -> None:
        if is_probed(state.function) and not (state.probed or state.passes_packets):
            message = f"instance {state.instance.id} has passed no probe, and gets traffic anyway"
            self._events.add("instance", message)

    async def _attach(self, state: InstanceState, attachment: Attachment) -> None:
        node, (ports, macs) = state.instance.node, attachment
        switch = self._switches.by_node[node]
        await self._scheduler.until(lambda: _numbers(switch, ports), PORT_WAIT_SECONDS)
        numbers = _numbers(switch, ports)
        if numbers is None:
            ambiguous = (switch.ports.ambiguity(port) for port in ports)
            absent = f"ports {ports[0]} and {ports[1]} are not both up on the switch"
            if ports[0] == ports[1]:
                absent = f"port {ports[0]} is not up on the switch"
            raise FailedError(next(filter(None, ambiguous), absent))
        for number in numbers:
            end, link = (node, number), self._links.at.get((node, number))
            if self.holds(end) or number in switch.hosts or link:
                raise FailedError(f"port {number} of the switch is already in use")
        state.ports, state.numbers = ports, numbers
        self.at[node].update(dict.fromkeys(numbers, state))
        if macs and state.function.mode == "routed":
            state.macs = dict(zip(numbers, macs, strict=True))
        self._routers.update(state)

    def _hold_off(self, state: InstanceState, why: str) -> None:
        """Send the next instances elsewhere for a while."""
        site = state.site
        message = f"{site.function} did not start on {site.name}: {why}"
        state.status, state.error = "failed", StartError(message, site.function)
        self.start_errors[site.function] = message
        self._metrics.instance_failures += 1
        self._events.add("instance", message)
        if not self._availability.is_excluded(site, Exclusion.NOT_STARTING):
            self._start_failures[site] += 1
            self._availability.exclude(site, Exclusion.NOT_STARTING)
            self._scheduler.after(
                backoff(self._start_failures[site]),
                lambda: self._availability.exclude(site, Exclusion.NOT_STARTING, excluded=False),
            )

    async def _stop(self, state: InstanceState) -> None:
        instance = state.instance
        await state.started
        if state.function.mode == "tap":
            await self._outlast_rules(state)
        state.status, failures = "stopping", 0
        self._save(state)
        self._routers.update(state)
        self._health.forget(state)
        await self._journal.try_flush()
        while True:
            try:
                await self._outbox.call(Stop(instance))
                break
            except FailedError as error:
                failures += 1
                if failures == 1:
                    self._events.add("instance", f"instance {instance.id} did not stop: {error}")
                state.stopped.finish()
                await self._scheduler.sleep(backoff(failures))
        for number in set(state.numbers or ()):
            del self.at[instance.node][number]
        del self.states[instance.id]
        self._exclude(state, excluded=False)
        self._ledger.close(instance.id)
        self._journal.put("instance", instance.id, None)
        self._availability.note_capacity()
        state.stopped.finish()

    async def _outlast_rules(self, tap: InstanceState) -> None:
        """A switch that is out of step may keep the rules, and packets would go on past the tap."""
        switch = self._switches.by_node[tap.instance.node]
        if tap.status == "running" and not switch.in_step:
            tap.stopped.finish()
            await self._scheduler.until(lambda: switch.in_step or tap.status != "running")

    def _exclude(self, state: InstanceState, excluded: bool = True) -> None:
        self._availability.exclude(
            Resource("instance", state.instance.id), Exclusion.GONE, excluded
        )

    def _save(self, state: InstanceState) -> None:
        self._journal.put("instance", state.instance.id, state.record())


def _numbers(switch: SwitchState, ports: tuple[PortName, PortName]) -> tuple[int, int] | None:
    first, second = switch.ports.find(ports[0]), switch.ports.find(ports[1])
    return (first.number, second.number) if first and second and first.up and second.up else None

"""The one owner of every chain's state: it brings each from what it is to what is desired.

Requests, failures, re-optimization and a restart all change a chain by calling it. It gets
placements from the `Placer`, has the `Installer` carry them out, and leaves what it cannot do yet
in the `RetryQueue`.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial

from orchestrator.control.chains.background_searches import BackgroundSearches
from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.drift import drift_of, is_repair, next_rank
from orchestrator.control.chains.installer import Installer, SupersededError
from orchestrator.control.chains.keeper import Keeper
from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.chains.placer import FIRST_ATTEMPT, Attempt, Placer
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.reporter import Reporter
from orchestrator.control.chains.retry_queue import RetryQueue
from orchestrator.control.chains.route_users import RouteUsers
from orchestrator.control.chains.searches import Inquiry, PostponedError, Searches
from orchestrator.control.chains.state import (
    CLEAN_UP_SECONDS,
    Cause,
    ChainState,
    NeighbourState,
    PathState,
    PathVersion,
    Phase,
)
from orchestrator.control.kernel.journal import Journal, NotStoredError
from orchestrator.control.kernel.pacing import Pacer, Window
from orchestrator.control.kernel.scheduler import FINISHED, Future, KeyedLock, Scheduler
from orchestrator.control.messages.records import Kind, PathRecord
from orchestrator.control.network.availability import Availability
from orchestrator.control.network.instance_state import InstanceState, StartError
from orchestrator.control.network.switch import BatchResult
from orchestrator.control.network.switches import Switches, nodes_of
from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.online import AllocatorError
from orchestrator.steering.flow_specs import traffic_of

GATHER_SECONDS = 0.05
"""Links come back in bunches. A short wait lets a chain choose among all of them."""
MAX_ATTEMPTS = 6
ROUTE_RETRY_SECONDS = 1.0
PAUSED = "it pauses, so that no packet takes a part of two versions"


@dataclass(eq=False)
class Reconciler:
    """Owns each `PathState`, and the neighbour routes that the chains need.

    Callers of `move`, and of what users ask for, must hold the state's lock. `reconcile` takes it
    itself. `promise` and `mark_failed` need none: they never wait, and must not wait for a move.
    """

    _scheduler: Scheduler
    _locks: KeyedLock
    _journal: Journal
    _reporter: Reporter
    _availability: Availability
    _discovered: Future[None]
    _switches: Switches
    _registry: Registry
    _queue: RetryQueue
    _allocator: PathAllocator
    _classifier: Classifier
    _keeper: Keeper
    _placer: Placer
    _installer: Installer
    _searches: Searches

    def __post_init__(self) -> None:
        self.route_users = RouteUsers(
            self._scheduler, self._locks, self._registry, self._reconcile_route
        )
        self._drift = partial(drift_of, availability=self._availability, allocator=self._allocator)
        self._background = BackgroundSearches(
            self._scheduler, self._availability, self._queue, self._searches, self._drift
        )

    # What users ask for

    async def add(self, chain: Chain, placement: Placement) -> ChainState | None:
        """Serve a new chain, or raise FailedError and forget it.

        If it was promised meanwhile it stays to be tried again, and the result is None.
        """
        state = self._registry.create(ChainState, chain)
        try:
            await self.move(state, chain, placement, "arrival")
        except FailedError as error:
            if state.promised:
                self._back_off(state, error)
                return None
            self._forget(state)
            await self._journal.try_flush()
            raise
        return state

    async def change(
        self, state: ChainState, chain: Chain, placement: Placement
    ) -> Future[None] | None:
        """Serve a chain's new form. It fails like `add`, and otherwise returns like `move`."""
        before, state.chain = state.chain, chain
        self._registry.save(state)
        try:
            return await self.move(state, chain, placement, "update", "it was changed")
        except FailedError as error:
            if state.promised != before:
                self._back_off(state, error)
                return None
            state.chain = before
            self._registry.save(state)
            await self._journal.try_flush()
            raise

    async def change_and_drop(self, state: ChainState, chain: Chain, reason: str) -> None:
        """Take a new form that has no room, and drop its packets until there is some."""
        before, state.chain = state.chain, chain
        self._registry.save(state)
        try:
            await self._journal.flush()
        except NotStoredError:
            if state.promised != chain:
                state.chain = before
                self._registry.save(state)
                raise
        crossed = state.serving.placement.path if state.serving else ()
        self.promise(state)
        self._take_down(state, reason)
        await self._switches.confirm([*crossed, *self._classifier.guarded_nodes(state)])

    def promise(self, state: ChainState) -> None:
        """Hold to a chain as last asked for: from now on its packets take it, or are dropped."""
        state.promised = state.chain
        state.news.finish()
        self._classifier.update(state)

    def note_confirmed(self, state: ChainState, form: Chain) -> None:
        """Every ingress has the entries for a form's packets, so a restart need not watch them."""
        if not state.is_confirmed and traffic_of(form) == traffic_of(state.chain):
            state.confirmed = form
            self._registry.save(state)

    async def delete(self, state: ChainState) -> bool:
        """Remove a chain once the store has, and tell whether its switches have confirmed it."""
        state.deleted = True
        self._journal.put(*state.key, None)
        try:
            await self._journal.flush()
        except NotStoredError:
            state.deleted = False
            self._registry.save(state)
            raise
        return await self.remove(state)

    # What the store holds

    def restore(self, kind: Kind, chain: Chain, record: PathRecord | None) -> PathState:
        """Make the state of a stored or declared chain. `adopt` and `resume` follow."""
        number, reason = (record.number, record.reason) if record else (None, None)
        state = self._registry.create(
            ChainState if kind == "chain" else NeighbourState, chain, number
        )
        state.has_run = bool(record and (record.serving or record.previous or record.kept))
        if reason:
            state.phase, state.reason = Phase.DOWN, reason
        if isinstance(state, ChainState) and record and not record.unconfirmed:
            state.confirmed = record.chain
        return state

    def adopt(self, state: PathState, version: PathVersion, serving: bool) -> None:
        self._installer.adopt(state, version, serving)
        if serving:
            _serve(state, version)
            self._classifier.update(state)

    def resume(self, state: PathState, record: PathRecord | None) -> None:
        """Give a restored state what it calls for: a guard, its instances, or a retry."""
        if isinstance(state, ChainState):
            if record:
                self._keeper.restore(state, record)
            self.promise(state)
            if state.serving:
                self.route_users.note(state.serving.chain, +1)
        if self._drift(state):
            self._queue.add(state)
        else:
            state.reason = None

    # Reconciling

    def mark_failed(self, state: PathState, version: PathVersion, why: str, unsafe: bool) -> None:
        """Take note that a version is broken. If it was serving, `reconcile` must follow."""
        if version is state.serving:
            state.phase = Phase.BROKEN
        self._installer.mark_failed(state, version, why, unsafe)
        if state.on_trial and version not in state.previous:
            state.on_trial(why)

    def shed(self, state: PathState, failed: InstanceState, why: str) -> None:
        """Take note that an instance of the serving version has failed. `reconcile` must follow."""
        assert state.serving is not None
        self.mark_failed(state, state.serving, why, unsafe=False)
        if not self._installer.shed(state.serving, failed):
            self.mark_failed(state, state.serving, why, unsafe=True)

    def review_kept(self, state: PathState) -> None:
        """Let go of a chain's kept instances that have failed."""
        self._keeper.review(state)

    def may_serve(self, state: PathState) -> bool:
        """Tell whether a chain could have its packets if it had a placement."""
        return not ((guard := self._classifier.guards.get(state)) and guard.objection)

    def poll(self) -> None:
        """Begin a round of retries, if one is called for."""
        if self._queue.begin_round():
            self._scheduler.spawn(self.retry(GATHER_SECONDS))

    async def retry(self, delay: float) -> None:
        await self._scheduler.sleep(delay)
        due = self._queue.due()
        await self.reconcile_all(due, attempt=Attempt(is_retry=True))
        self._queue.end_round(len(due))

    async def reconcile_all(
        self,
        states: Iterable[PathState],
        until_retired: bool = False,
        attempt: Attempt = FIRST_ATTEMPT,
    ) -> None:
        """Reconcile in order, a bounded number at a time."""

        async def work(state: PathState) -> None:
            retired = await self.reconcile(state, attempt)
            if retired and until_retired:
                await retired

        async def work_on_all() -> None:
            for state in states:
                await window.room()
                await self._availability.loans_repaid()
                window.spawn(work(state))

        window = Window(self._scheduler)
        await self.in_bulk(work_on_all, window)

    async def in_bulk(self, spawn_all: Callable[[], Awaitable[None]], window: Window) -> None:
        """Work on many chains through one window. Batches, starts, reloads and retries all do."""
        announcements, pace = self._classifier.announcements, Pacer(self._scheduler)
        with announcements.postponed():
            await spawn_all()
        nodes = []
        for node in announcements.catch_up():
            nodes.append(node)
            await pace()
        await self._switches.confirm(nodes)
        await window.drained()

    async def reconcile(
        self, state: PathState, attempt: Attempt = FIRST_ATTEMPT
    ) -> Future[None] | None:
        """Bring a state as near to what is desired as there is room for. It returns as `move`.

        A long search goes on in the background and holds no lock. The result then covers it too.
        """
        await self._discovered
        once = partial(self._reconcile, state, attempt, inquiry := Inquiry())
        while True:
            try:
                return await once()
            except PostponedError as postponed:
                if postponed.search:
                    return self._background.begin(state, once, inquiry, postponed, attempt.is_retry)
                await self._scheduler.sleep(0)

    async def _reconcile(
        self, state: PathState, attempt: Attempt, inquiry: Inquiry
    ) -> Future[None] | None:
        async with self._locks.hold(state.key):
            retired = None
            if state.serving and state.serving.shed:
                await self._scheduler.within(CLEAN_UP_SECONDS, state.serving.shed)
            if not state.deleted and (drift := self._drift(state)):
                retired = await self._correct(state, *drift, attempt, inquiry)
            if state.deleted or self._drift(state) is None:
                self._queue.discard(state)
                state.reason = None
            else:
                self._queue.add(state)
            return retired

    async def _correct(
        self, state: PathState, cause: Cause, why: str, attempt: Attempt, inquiry: Inquiry
    ) -> Future[None] | None:
        """A state with no traffic is tried again at once, since what failed is excluded by then."""
        failed_starts: Counter[str] = Counter()
        for number in range(1, MAX_ATTEMPTS + 1):
            try:
                choose = partial(self._choose, state, cause, attempt)
                if number == 1:
                    with self._searches.answering(inquiry):
                        chain, found = choose()
                else:
                    chain, found = await self._searches.decide(choose)
                retired = await self._follow(state, chain, found, cause, why)
            except FailedError as error:
                if isinstance(error, StartError) and error.function in state.chain.bypass:
                    failed_starts[error.function] += 1
                problem = error
                if state.working or isinstance(error, AllocatorError | SupersededError):
                    break
                if number > 1 + failed_starts.total():
                    break
                attempt = attempt._replace(
                    prefers_running=attempt.prefers_running
                    or isinstance(error, StartError | NotStoredError),
                    to_bypass=frozenset(name for name, n in failed_starts.items() if n > 1),
                )
            else:
                self._queue.note_success(state)
                return retired
        self._back_off(state, problem)
        return None

    def _choose(
        self, state: PathState, cause: Cause, attempt: Attempt
    ) -> tuple[Chain, Placement | Rejection]:
        if (guard := self._classifier.guards.get(state)) and guard.objection:
            return state.chain, Rejection(state.chain, guard.objection)
        return self._placer.choose(state, cause, attempt)

    async def _follow(
        self, state: PathState, chain: Chain, found: Placement | Rejection, cause: Cause, why: str
    ) -> Future[None] | None:
        if isinstance(found, Placement):
            return await self.move(state, chain, found, cause, why)
        may_serve = self.may_serve(state)
        if may_serve and cause == "arrival" and isinstance(state, ChainState):
            self._reporter.rejected()
        if not (may_serve and state.is_fulfilled):
            self._take_down(state, found.reason)
        elif cause == "failure":  # It goes on bypassing.
            self._requeue(state, found.reason)
        else:
            self._requeue(state, f"{why}, but it cannot move: {found.reason}")
        return None

    def _back_off(self, state: PathState, error: FailedError) -> None:
        """An old form serves while a change is first tried. After that, only if it is as safe."""
        if isinstance(error, SupersededError):  # The newer request may yet be refused.
            self._queue.add(state)
            self._queue.wake(0)
            return
        self._queue.note_failure(state)
        if state.is_fulfilled:
            self._requeue(state, str(error), event="failed")
        else:
            self._take_down(state, str(error))

    # Transitions

    async def move(
        self, state: PathState, chain: Chain, placement: Placement, cause: Cause, why: str = ""
    ) -> Future[None]:
        """Serve a chain along a placement, or raise FailedError and leave its state as it was.

        It reserves before it first waits. The result is done once the old version is gone.
        """
        began, version = self._scheduler.now(), self.stage(state, chain, placement)
        is_paused = False
        try:
            await self._installer.prepare(state, version)
            is_paused = await self._pause(state, placement)
            await self._installer.install(state, version, is_repair(state, version))
        except FailedError:
            if is_paused:
                self._scheduler.spawn(self.reconcile(state))
            if isinstance(state, ChainState):
                await self._scheduler.within(CLEAN_UP_SECONDS, [self.route_users.count(chain, -1)])
            raise
        retired = await self._cut_over(state, version, cause, why)
        if isinstance(state, ChainState):
            self._reporter.took("install", self._scheduler.now() - began)
        return retired

    def stage(self, state: PathState, chain: Chain, placement: Placement) -> PathVersion:
        version = PathVersion(chain, placement, next_rank(state, chain))
        self._installer.stage(state, version)
        if isinstance(state, ChainState):
            self.route_users.count(chain, +1)
        return version

    def unstage(self, state: ChainState, version: PathVersion) -> Future[None]:
        """Roll back one chain of an atomic batch. The result is done once the version is gone."""
        removed = self._installer.unstage(state, version)
        self.route_users.count(version.chain, -1)
        if state.promised is None:
            self._forget(state)
        return removed

    async def take_effect(self, state: ChainState, version: PathVersion) -> Future[None]:
        """Serve a version that an atomic batch has installed. It returns like `move`."""
        is_new, state.chain = state.promised is None, version.chain
        self._registry.save(state)
        state.staged = None
        retired = await self._cut_over(
            state, version, "arrival" if is_new else "update", "it was changed"
        )
        self._keeper.review(state)
        return retired

    async def _cut_over(
        self, state: PathState, version: PathVersion, cause: Cause, why: str
    ) -> Future[None]:
        old = state.serving
        broken_at = old.failed_at if old and old.fault else None
        _serve(state, version)
        self._keeper.take(state, version)
        state.reason = None
        # Entries with other keys may outrank the new ones, and those of a guard may cover them.
        rivals = self._classifier.guarded_nodes(state)
        if old and old.chain != version.chain:
            rivals += nodes_of(old.entries)
        if isinstance(state, ChainState):
            state.promised = state.chain
            self.note_confirmed(state, version.chain)
        self._classifier.update(state)
        retired = self._installer.retire(state, old) if old else FINISHED
        await self._switches.confirm(rivals)
        if not isinstance(state, ChainState):
            return retired
        state.last_fault = None
        self._queue.note_success(state)
        routes = [self.route_users.settled(version.chain)]
        routes += [self.route_users.count(old.chain, -1)] if old else []
        self._reporter.moved(old, version, cause, why)
        if broken_at is not None:
            self._reporter.took("recover", self._scheduler.now() - broken_at)
        if cause in ("arrival", "update"):
            await self._scheduler.within(CLEAN_UP_SECONDS, routes)
        return retired

    async def _pause(self, state: PathState, placement: Placement) -> bool:
        """Empty the versions that a new one may not be mixed with, and tell if there were any.

        That loses the packets of a moment, where a move to other instances would lose connections.
        """
        obstacles = [other for other, _ in self._keeper.obstacles(state, placement)]
        for version in state.versions():
            if any(version.placement is other for other in obstacles):
                self.mark_failed(state, version, PAUSED, unsafe=True)
        if obstacles:
            await self._installer.wait_until_empty(obstacles)
        return bool(obstacles)

    def _take_down(self, state: PathState, reason: str) -> None:
        """Serve it no more, or restate why. A chain's guard takes over its packets."""
        old, is_news = state.serving, state.phase is not Phase.DOWN
        if old and old.fault:
            state.last_fault = old.fault
        if state.last_fault not in (None, reason):
            reason = f"{reason} (after {state.last_fault})"
        state.phase, state.serving = Phase.DOWN, None
        self._keeper.note_unused(state, afresh=old is not None)
        if old:
            self._installer.retire(state, old)
            if isinstance(state, ChainState):
                self.route_users.count(old.chain, -1)
        self._requeue(state, reason, event="down" if is_news else None)

    def _requeue(self, state: PathState, reason: str, event: str | None = None) -> None:
        state.reason = reason
        self._queue.add(state)
        if event and isinstance(state, ChainState):
            self._reporter.stuck(state.chain.id, event, reason)
            self._registry.save(state)

    async def remove(self, state: PathState) -> bool:
        """Remove all that a state holds, and tell whether its packets are known to be shut out."""
        old, state.serving, state.phase = state.serving, None, Phase.DOWN
        routes = []
        if old and isinstance(state, ChainState):
            routes.append(self.route_users.count(old.chain, -1))
        ingresses = (nodes_of(old.entries) if old else []) + self._classifier.guarded_nodes(state)
        self._forget(state)
        retired = [self._installer.retire(state, old)] if old else []
        results = await self._switches.confirm(ingresses)
        await self._scheduler.within(CLEAN_UP_SECONDS, retired)
        if old:
            await self._scheduler.until(lambda: not state.previous)
        await self._scheduler.within(CLEAN_UP_SECONDS, routes)
        return all(result == BatchResult() for result in results.values())

    def _forget(self, state: PathState) -> None:
        if not state.deleted:
            self._journal.put(*state.key, None)
        state.deleted = True
        if isinstance(state, ChainState):
            state.promised = None
        self._queue.forget(state)
        self._keeper.let_go(state)
        self._classifier.update(state)
        self._registry.remove(state)

    async def _reconcile_route(self, route: Chain) -> None:
        """Make or remove a neighbour route, as chains need it or not."""
        await self._discovered
        async with self._locks.hold(("neighbours", route.id)):
            state = self._registry.by_key.get(("neighbours", route.id))
            if state and not self.route_users.need(route):
                await self.remove(state)
            elif state is None and self.route_users.need(route):
                state = self._registry.create(NeighbourState, route)
                found = self._placer.route(route)
                try:
                    if not isinstance(found, Placement):
                        raise FailedError(found.reason)
                    await self.move(state, route, found, "arrival")
                except FailedError as error:
                    self._take_down(state, str(error))
                    self._queue.wake(ROUTE_RETRY_SECONDS)


def _serve(state: PathState, version: PathVersion) -> None:
    state.phase = Phase.ACTIVE if version.works else Phase.BROKEN
    state.serving, state.rank, state.has_run = version, version.rank, True

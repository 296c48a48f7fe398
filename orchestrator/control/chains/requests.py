"""Carrying out what users ask: chains that come, change and go, and maintenance."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import contains

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.containment import Containment
from orchestrator.control.chains.migrator import Move
from orchestrator.control.chains.placer import Attempt, Placer
from orchestrator.control.chains.rebalancer import Rebalancer
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.searches import Searches
from orchestrator.control.chains.state import (
    CLEAN_UP_SECONDS,
    ChainState,
    PathState,
    skips_what_it_must_cross,
)
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.journal import Journal, NotStoredError
from orchestrator.control.kernel.scheduler import KeyedLock, Scheduler
from orchestrator.control.messages.commands import (
    Accepted,
    AddChain,
    Answer,
    Deferred,
    Done,
    Drain,
    Drained,
    Moves,
    Preview,
    Refusal,
    SetCompute,
)
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.views import ChainView
from orchestrator.control.network.availability import CLOSURES, Availability
from orchestrator.model.chain import Chain
from orchestrator.model.cost import added_cost, instances_of
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, Rejection

MAX_TRIES = 3
GUARD_SECONDS = 2.0
"""How long an overdue answer waits for the switches to confirm the chain's guard."""


@dataclass(eq=False)
class Requests:
    """Checks what a user asks for, has the `Reconciler` do it, and words the answer.

    A FailedError that leaves one of these methods has left everything as it was.
    """

    _network: Network
    _ledger: Ledger
    _scheduler: Scheduler
    _locks: KeyedLock
    _journal: Journal
    _events: EventLog
    _metrics: Metrics
    _availability: Availability
    _registry: Registry
    _classifier: Classifier
    _placer: Placer
    _reconciler: Reconciler
    _containment: Containment
    _rebalancer: Rebalancer
    _searches: Searches
    _with_traffic: Callable[[ChainView], ChainView]

    async def add(self, command: AddChain) -> Answer:
        chain = command.chain
        chain.check(self._network)
        async with self._locks.hold(("chain", chain.id)):
            if state := self._registry.chains.get(chain.id):
                if state.chain != chain:
                    return Refusal("conflict", f"id: another chain is called {chain.id}", "id")
                if not command.dry_run:
                    return await self._repeat(state)
                if state.working:
                    return Preview(state.working.placement, 0.0, (), self._warnings(chain))
            if command.dry_run:
                return await self._preview(chain)
            await self._rebalancer.give_way()
            return await self._arrive(chain)

    async def _arrive(self, chain: Chain) -> Answer:
        if objection := self._classifier.objection(chain, None):
            return objection
        with self._rebalancer.counting(chain):
            return await self._outlasting_cuts(partial(self._find_room, chain))

    async def _outlasting_cuts(self, attempt: Callable[[bool], Awaitable[Answer]]) -> Answer:
        """Try a change again if a link went down under it. `attempt` is told if it is the first."""
        for number in range(1, MAX_TRIES):
            losses = self._availability.losses
            try:
                return await attempt(number == 1)
            except FailedError:
                if losses == self._availability.losses:
                    raise
        return await attempt(False)

    async def _find_room(self, chain: Chain, is_vetted: bool) -> Answer:
        found = await self._place(chain, is_vetted=is_vetted)
        if not (isinstance(found, Rejection) and await self._rebalancer.may_help(chain)):
            return await self._admit(chain, found)
        is_admitted = partial(contains, self._registry.chains, chain.id)
        async with self._rebalancer.making_room(chain, is_admitted) as made:
            answer = await self._admit(chain, await self._place(chain))
        return replace(answer, moves=_pairs(made)) if isinstance(answer, Accepted) else answer

    async def _place(
        self, chain: Chain, state: ChainState | None = None, is_vetted: bool = False
    ) -> Placement | Rejection | Refusal:
        """While a long search runs, another chain may take this one's packets."""

        def decision() -> Placement | Rejection | Refusal:
            nonlocal is_vetted
            was_vetted, is_vetted = is_vetted, False
            if not was_vetted and (objection := self._classifier.objection(chain, state)):
                return objection
            return self._placer.update(chain, state) if state else self._placer.place(chain)

        if self._availability.loan:
            await self._availability.loans_repaid()
            is_vetted = False
        return await self._searches.decide(decision)

    async def _admit(self, chain: Chain, found: Placement | Rejection | Refusal) -> Answer:
        if not isinstance(found, Placement):
            return as_refusal(found)
        added = await self._reconciler.add(chain, found)
        return self.accepted(added) if added else Deferred(self._warnings(chain))

    async def update(self, chain: Chain) -> Answer:
        chain.check(self._network)
        return await self._outlasting_cuts(lambda _: self._update(chain))

    async def _update(self, chain: Chain) -> Answer:
        async with self._taking_over(chain.id, chain):
            state = self._registry.chains.get(chain.id)
            if state is None:
                return no_chain(chain.id)
            if state.is_as_asked(chain):
                return self.accepted(state, changed=False)
            found = await self._place(chain, state)
            if isinstance(found, Rejection) and skips_what_it_must_cross(state.working, chain):
                # A refusal would keep open the very way that the user asks to close.
                await self._reconciler.change_and_drop(state, chain, found.reason)
                return self.accepted(state)
            if not isinstance(found, Placement):
                return as_refusal(found)
            retired = await self._reconciler.change(state, chain, found)
            if retired is None:
                return Deferred(self._warnings(chain))
            answer = self.accepted(state)
        self._scheduler.spawn(self._reconciler.reconcile(state))
        await self._scheduler.within(CLEAN_UP_SECONDS, [retired])
        return answer

    async def acknowledge(self, chain: Chain) -> Deferred | None:
        """Promise a chain whose request is under way, unless it has yet to begin or be stored."""
        state = self._registry.chains.get(chain.id)
        if state is None or state.chain != chain:
            return None
        self._registry.save(state)
        if not await self._journal.try_flush():
            return None
        if state.deleted or state.on_trial or state.chain != chain:
            return None
        self._reconciler.promise(state)
        if guard := self._classifier.guards.get(state):
            self._containment.watch([state])
            ingresses = sorted({switch for switch, _ in guard.entries}, key=lambda s: s.node)
            await self._scheduler.within(GUARD_SECONDS, [switch.confirm() for switch in ingresses])
        return Deferred(self._warnings(chain))

    async def remove(self, id: str) -> Answer | None:
        async with self._taking_over(id, None):
            state = self._registry.chains.get(id)
            if state is None:
                return no_chain(id)
            return self.removed(id, await self._reconciler.delete(state))

    def removed(self, id: str, is_confirmed: bool) -> Done | None:
        self._events.add("removed", "removed", id)
        self._metrics.traffic.pop((id, "forward"), None)
        self._metrics.traffic.pop((id, "reverse"), None)
        return Done() if is_confirmed else None

    @asynccontextmanager
    async def _taking_over(self, id: str, form: Chain | None) -> AsyncIterator[None]:
        """Hold a chain's lock, without waiting for the start of an instance that is to go."""
        async with AsyncExitStack() as stack:
            with self._registry.requesting(id, form):
                await stack.enter_async_context(self._locks.hold(("chain", id)))
            yield

    async def drain(self, command: Drain) -> Answer:
        network, resource = self._network, Resource(command.kind, command.name)
        if command.name not in (network.nodes if command.kind == "node" else network.links):
            return Refusal("not_found", f"no {command.kind} is called {command.name}")
        await self._close(resource, command.drained)
        if not command.drained:
            return Drained((), ())
        stuck = users = self._users(resource)
        while stuck:  # One move can make room for another.
            attempt = Attempt(force=command.force)
            await self._reconciler.reconcile_all(stuck, until_retired=True, attempt=attempt)
            tried, stuck = stuck, self._users(resource)
            if len(stuck) >= len(tried):
                break
        moved = (
            s.chain.id for s in users if isinstance(s, ChainState) and s.working and s not in stuck
        )
        remaining = (
            (s.chain.id, s.reason or "it is moving") for s in stuck if isinstance(s, ChainState)
        )
        return Drained(tuple(moved), tuple(remaining))

    async def set_compute(self, command: SetCompute) -> Answer:
        if command.node not in self._network.nodes:
            return Refusal("not_found", f"no node is called {command.node}")
        await self._close(Resource("compute", command.node), not command.up)
        return Done()

    async def _close(self, resource: Resource, closed: bool) -> None:
        name = f"{resource.kind}/{resource.name}"
        async with self._locks.hold(resource):
            if self._availability.is_excluded(resource, CLOSURES[resource.kind]) == closed:
                return
            self._journal.put("closed", name, resource if closed else None)
            try:
                await self._journal.flush()
            except NotStoredError:
                self._journal.put("closed", name, None if closed else resource)
                raise
            now = CLOSURES[resource.kind] if closed else "back in use"
            self._events.add("maintenance", f"{resource.kind} {resource.name} is {now}")
            self._availability.close(resource, closed)

    def _users(self, resource: Resource) -> list[PathState]:
        return [
            state
            for state in self._registry.by_key.values()
            for version in [state.staged or state.serving]
            if version and state.uses(version, resource)
        ]

    async def _repeat(self, state: ChainState) -> Answer:
        """Answer a request for a chain that is there already."""
        await self._journal.flush()
        return why_down(state) or self.accepted(state, changed=False)

    def accepted(self, state: ChainState, changed: bool = True) -> Accepted:
        view = self._with_traffic(state.view())
        return Accepted(view, changed, self._warnings(state.chain, view.placement))

    def _warnings(self, chain: Chain, placement: Placement | None = None) -> tuple[str, ...]:
        caveats = [placement.caveat] if placement and placement.caveat else []
        return (*self._classifier.warnings(chain, self._registry.chains.get(chain.id)), *caveats)

    async def _preview(self, chain: Chain) -> Answer:
        found = await self._place(chain)
        ledger, moves, cost = self._ledger, list[Move](), 0.0
        may_help = isinstance(found, Rejection) and await self._rebalancer.may_help(chain)
        if may_help and (room := await self._rebalancer.plan_room(chain, is_counted=False)):
            found, moves = room.placement, room.moves
            ledger, cost = room.ledger, room.added_cost
        if not isinstance(found, Placement):
            return as_refusal(found)
        used = instances_of(*(move.after for move in moves), found)
        new = tuple(id for id in used if id not in self._ledger.instances)
        cost += added_cost(ledger, found)
        return Preview(found, cost, new, self._warnings(chain, found), _pairs(moves))


def _pairs(moves: list[Move]) -> Moves:
    return tuple((move.before, move.after) for move in moves)


def as_refusal(cause: Rejection | Refusal) -> Refusal:
    if isinstance(cause, Refusal):
        return cause
    return Refusal("conflict", cause.reason, cause.constraint)


def why_down(state: ChainState) -> Refusal | None:
    view = state.view()
    if view.state != "down":
        return None
    return Refusal("conflict", view.reason or "it is down", "capacity")


def no_chain(id: str) -> Refusal:
    return Refusal("not_found", f"no chain is called {id}")

"""From a failure in the network to the chains that it breaks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.chains.placer import Attempt, Hint
from orchestrator.control.chains.reclassifier import Reclassifier
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.retry_queue import RetryQueue
from orchestrator.control.chains.solver_jobs import rescue
from orchestrator.control.chains.state import ChainState, NeighbourState, PathState, PathVersion
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.pacing import WINDOW
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.effects import Search, Solve
from orchestrator.control.network.availability import Availability, ResourceFailure
from orchestrator.control.network.switch import Errors, SwitchState
from orchestrator.control.network.switches import RuleRef
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.plan import Placement
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.online.greedy import allocate
from orchestrator.steering.desired_table import is_exit, key_of
from orchestrator.steering.pipeline import EXIT_FRAGMENTS
from orchestrator.steering.rules import OWNER_MASK, ROUTES, Rule

RESCUE_SECONDS = 2.0
PACE_SECONDS = 0.5
"""The longest that further repairs wait for the switches of earlier ones."""


@dataclass(eq=False)
class FailureHandler:
    """Finds the versions that a failure has broken, and has the `Reconciler` repair them."""

    _ledger: Ledger
    _scheduler: Scheduler
    _outbox: Outbox
    _events: EventLog
    _availability: Availability
    _discovered: Future[None]
    _registry: Registry
    _queue: RetryQueue
    _allocator: PathAllocator
    _classifier: Classifier
    _reclassifier: Reclassifier
    _reconciler: Reconciler

    def process_failures(self) -> None:
        while self._availability.failures:
            with self._classifier.deferring():
                self._on_failure(self._availability.failures.popleft())

    def on_rules_missing(self, switch: SwitchState, errors: Errors) -> None:
        """Give up the versions whose rules a switch does not hold, and coarsen such guards."""
        rules = {c.item: why for c, why in errors if c.verb == "add" and isinstance(c.item, Rule)}

        def refusal(refs: Iterable[RuleRef]) -> str | None:
            missing = (item for holder, item in refs if holder is switch and item in rules)
            return next((rules[rule] for rule in missing if isinstance(rule, Rule)), None)

        def give_up(state: PathState, version: PathVersion, entries: bool) -> None:
            if version.works and (why := refusal(version.claims_on(switch, entries))):
                reason = f"switch {switch.node} refused a rule: {why}"
                self._reconciler.mark_failed(state, version, reason, unsafe=False)
                if version is state.serving:
                    self._scheduler.hurry(self._reconciler.reconcile(state))

        for number in dict.fromkeys(rule.cookie & ~OWNER_MASK for rule in rules):
            state = self._registry.by_number.get(number)
            if state is None:
                continue
            guard = self._classifier.guards.get(state)
            if isinstance(state, ChainState) and guard and (why := refusal(guard.entries)):
                if switch.node not in guard.refusals:
                    message = f"switch {switch.node} refuses the rules that drop its packets: {why}"
                    self._events.add("unguarded", message, state.chain.id)
                self._classifier.coarsen(state, switch, why)
            if state.working:
                give_up(state, state.working, entries=True)
        is_shared = any(rule.cookie == ROUTES for rule in rules)
        for state in list(self._registry.by_key.values()) if is_shared else ():
            for version in filter(None, (state.working, state.staged)) if state.is_route else ():
                give_up(state, version, entries=False)
        for rule, why in rules.items():
            if is_exit(rule):
                self._close_exits(switch, rule, f"switch {switch.node} refused a rule: {why}")

    def _close_exits(self, switch: SwitchState, missing: Rule, why: str) -> None:
        """Packets that lack their rule after a routed instance could take another chain's.

        A version that is being installed has no packets yet, and gives up by itself.
        """
        state = self._registry.by_number.get(missing.cookie & ~OWNER_MASK)
        if switch.table.get(key_of(missing)) != missing or (
            state and state.staged and not state.serving
        ):
            return
        port = dict(missing.match)["in_port"]
        assert isinstance(port, int)
        for version in self._reclassifier.versions_at((switch.node, port)):
            owner = self._registry.chains.get(version.chain.id)
            is_due = state in (None, owner) or missing.priority >= EXIT_FRAGMENTS
            if owner and is_due and version in owner.versions():
                self._reconciler.mark_failed(owner, version, why, unsafe=True)
                self._scheduler.hurry(self._reconciler.reconcile(owner))

    def check_meters(self, switch: SwitchState) -> None:
        """Have the paths made afresh whose meters do not suit a switch as it has connected."""
        if not switch.meters.suit_all():
            for state in self._registry.by_key.values():
                if state.working and any(map(self._allocator.has_wrong_meter, state.working.paths)):
                    self._queue.add(state)
            self._availability.note_capacity()

    def _on_failure(self, failure: ResourceFailure) -> None:
        broken = []
        kind, name, _ = failure.resource
        for state in self._suspects(failure.resource):
            for version in state.versions():
                if not state.uses(version, failure.resource):
                    continue
                if version is state.working:
                    broken.append(state)
                if kind == "instance" and version is state.serving:
                    failed = next(each for each in version.instances if each.instance.id == name)
                    self._reconciler.shed(state, failed, failure.why)
                else:
                    self._reconciler.mark_failed(state, version, failure.why, failure.unsafe)
            if state.kept and kind in ("instance", "compute"):
                self._reconciler.review_kept(state)
        broken.sort(key=lambda state: isinstance(state, NeighbourState))
        if kind == "compute":
            self._scheduler.hurry(self._rescue(broken))
        else:
            self._repair(broken, {})

    def _repair(self, states: list[PathState], hints: dict[str, Hint], start: int = 0) -> None:
        """Begin repairs at the switches' pace, or the first would end no sooner than the last."""
        window = states[start : start + WINDOW]
        broken = (state.serving for state in window if state.serving)
        ingresses = {switch: None for version in broken for switch, _ in version.entries}

        async def go_on() -> None:
            await self._scheduler.sleep(0)
            await self._scheduler.within(PACE_SECONDS, [each.confirm() for each in ingresses])
            self._repair(states, hints, start + WINDOW)

        for state in window:
            attempt = Attempt(hints.get(state.chain.id))
            self._scheduler.hurry(self._reconciler.reconcile(state, attempt))
        if start + WINDOW < len(states):
            self._scheduler.hurry(go_on())

    def _suspects(self, resource: Resource) -> list[PathState]:
        """Return the states that may use a resource. This is the quick way past all the rest."""
        kind, name, _ = resource
        field = "links" if kind == "link" else "path"
        if kind == "instance" and (instance := self._ledger.instances.get(name)):
            name = instance.node
        elif kind == "instance":
            return list(self._registry.by_key.values())
        return [
            state
            for state in self._registry.by_key.values()
            if (state.serving and name in getattr(state.serving.placement, field))
            or state.staged
            or state.previous
            or state.kept
        ]

    async def _rescue(self, states: list[PathState]) -> None:
        await self._discovered
        hints = await self._hints([state.serving.placement for state in states if state.serving])
        self._repair(sorted(states, key=lambda state: state.chain.id not in hints), hints)

    async def _hints(self, lost: list[Placement]) -> dict[str, Hint]:
        """Where greedy would strand chains, let the restricted ILP try their own routes."""
        ledger = self._registry.at_rest(self._ledger, keep_idle=True)
        stranded = [each for each in lost if not ledger.placements_of(each.chain.id)]
        if len(stranded) < 2:
            return {}
        try:
            fitted = await self._outbox.call(Search(partial(_fitted_greedily, ledger, stranded)))
            if len(fitted) == len(stranded):
                return {}
            work = partial(rescue, ledger, stranded)
            rescued = await self._outbox.call(Solve(work, RESCUE_SECONDS))
        except FailedError as error:
            self._events.add("failed", f"the restricted ILP did not finish: {error}")
            return {}
        if _bandwidth(rescued) <= _bandwidth(fitted):
            return {}
        ids = InstanceIds(ledger.instances, self._ledger)
        return {placement.chain.id: Hint(placement, ids) for placement in rescued}


def _fitted_greedily(ledger: Ledger, stranded: list[Placement]) -> list[Placement]:
    trial, fitted = ledger.copy(), []
    for placement in stranded:
        if isinstance(found := allocate(placement.chain, trial), Placement):
            trial.add(found)
            fitted.append(placement)
    return fitted


def _bandwidth(placements: Iterable[Placement]) -> float:
    return sum(placement.chain.bandwidth for placement in placements)

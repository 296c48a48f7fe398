"""Keeping a chain on its stateful instances, or a pinned chain on all, so that connections last."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from orchestrator.control.chains.mixing import joints, mixes_safely
from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.retry_queue import RetryQueue
from orchestrator.control.chains.state import Kept, PathState, PathVersion, bypassed
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.messages.records import KeptStep, PathRecord, VersionRecord
from orchestrator.control.network.instances import Instances
from orchestrator.control.settings import Options
from orchestrator.model.chain import Chain
from orchestrator.model.cost import instances_of
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, copies, step_on

Members = dict[int, tuple[str | None, ...]]
"""By position in a chain's functions: the instances that the step is to stay on."""


@dataclass(eq=False)
class Keeper:
    """Owns each state's `kept`. Only the `Reconciler` has it change that."""

    _network: Network
    _ledger: Ledger
    _options: Options
    _scheduler: Scheduler
    _events: EventLog
    _instances: Instances
    _registry: Registry
    _queue: RetryQueue
    _allocator: PathAllocator

    # What is kept

    def take(self, state: PathState, version: PathVersion) -> None:
        """Keep what a version that now serves uses, and what was kept for functions it bypasses."""
        before, steps = state.kept, list(self._steps_of(state.chain, version))
        if before is None and not steps:
            return
        waiting = [s for s in before.steps if s.function in bypassed(version)] if before else []
        now = dict(zip(copies(version.placement), version.placement.steps, strict=True))
        for old in before.steps if before else ():
            new = now[old[:2]].instances if old[:2] in now else None
            if new and (left := [id for id in old.members if id and id not in new]):
                self._report(state, left, "it had to move to other instances")
            elif new and len(new) != len(old.members):
                self._report(state, old.members, "its load is now spread over more instances")
        self._set(state, version.chain, steps + waiting, version.placement)
        if state.kept:
            state.kept.unused_since = before.unused_since if before and waiting else None
        if waiting:
            self.note_unused(state)

    def restore(self, state: PathState, record: PathRecord) -> None:
        """Keep what was stored, also if the version that used it can serve no more."""
        steps = {step[:2]: step for step in record.kept}
        if version := record.serving:
            steps |= {step[:2]: step for step in self._steps_of(state.chain, version)}
        wanted = [s for s in steps.values() if self._is_kept(state.chain, s.function)]
        last = version.placement if version else None
        chain = version.chain if version else record.chain
        self._set(state, chain, self._surviving(state, wanted), last)
        if state.serving and any(step.function in bypassed(state.serving) for step in wanted):
            self.note_unused(state)

    def review(self, state: PathState) -> None:
        """Let go of the instances that have failed."""
        if state.kept and (steps := self._surviving(state, state.kept.steps)) != [
            *state.kept.steps
        ]:
            self._set(state, state.kept.chain, steps, state.kept.last)

    def note_unused(self, state: PathState, afresh: bool = False) -> None:
        """Start the clocks for instances that a chain cannot use at present."""
        if state.kept and (afresh or state.kept.unused_since is None):
            since = state.kept.unused_since = self._scheduler.now()
            self._queue.wake(self._options.failover_after)
            self._scheduler.after(self._options.hold_instances, partial(self._expire, state, since))

    def let_go(self, state: PathState) -> None:
        self._set(state, state.chain, [], None)

    def _expire(self, state: PathState, since: float) -> None:
        if (kept := state.kept) and kept.unused_since == since:
            in_use = self._in_use(state)
            steps = [step for step in kept.steps if in_use.intersection(step.members)]
            if idle := [id for step in kept.steps if step not in steps for id in step.members]:
                self._report(
                    state, idle, f"it could not use them for {self._options.hold_instances:g} s"
                )
                self._set(state, kept.chain, steps, kept.last)

    def _steps_of(self, chain: Chain, version: PathVersion | VersionRecord) -> Iterator[KeptStep]:
        placement = version.placement
        if not any(self._is_kept(chain, step.function) for step in placement.steps):
            return
        ways = [path.steps[:: -1 if back else 1] for back, path in enumerate(version.paths)]
        for step, copy, *segments in zip(placement.steps, copies(placement), *ways, strict=True):
            if self._is_kept(chain, step.function):
                labels = zip(
                    *([part.label for part in each.parts] for each in segments), strict=True
                )
                yield KeptStep(step.function, copy[1], step.instances, tuple(labels))

    def _is_kept(self, chain: Chain, function: str) -> bool:
        known = function in chain.functions
        return known and (chain.pinned or self._network.functions[function].stateful)

    def _surviving(self, state: PathState, steps: Iterable[KeptStep]) -> list[KeptStep]:
        left = []
        for step in steps:
            members = tuple(id if id and self.works(id) else None for id in step.members)
            if lost := [id for id in step.members if id and id not in members]:
                self._report(state, lost, "that instance has failed")
            left += [step._replace(members=members)] if any(members) else []
        return left

    def _set(
        self, state: PathState, chain: Chain, steps: list[KeptStep], last: Placement | None
    ) -> None:
        before, state.kept = state.kept, None
        if steps:
            ids = dict.fromkeys(id for step in steps for id in step.members if id)
            instances = {each.instance.id: each for each in self._instances.use(ids, chain)}
            labels = {
                ((each.instance.node, min(each.numbers)), label)
                for step in steps
                for id, known in zip(step.members, step.labels, strict=True)
                if (each := instances.get(id or "")) and each.numbers
                for label in filter(None, known)
            }
            self._allocator.retain(sorted(labels))
            since = before.unused_since if before else None
            state.kept = Kept(chain, tuple(steps), last, list(instances.values()), labels, since)
            loads = (step_on(s.function, 0, [id or "" for id in s.members]) for s in steps)
            self._ledger.hold(Placement(chain, (chain.source,), (), tuple(loads)))
        elif before:
            self._ledger.release_hold(state.chain.id)
        if before:
            self._allocator.release(before.labels)
            self._instances.release(before.instances)
        if (before.steps if before else ()) != tuple(steps):
            self._registry.save(state)

    def _report(self, state: PathState, ids: Iterable[str | None], why: str) -> None:
        message = f"connections through {', '.join(filter(None, ids))} were lost: {why}"
        self._events.add("connections", message, state.chain.id)

    # What that means for the next placement

    def works(self, id: str) -> bool:
        found = self._instances.states.get(id)
        if found is None or found.status != "running":
            return False
        compute = Resource("compute", found.instance.node)
        return compute not in self._ledger.barred and not self._instances.is_gone(id)

    def members(self, state: PathState, chain: Chain) -> Members:
        """Return the kept instances that a form of the chain is to stay on."""
        steps = (
            (s for s in state.kept.steps if self._is_kept(chain, s.function)) if state.kept else ()
        )
        return self._by_position(chain, ((step[:2], step.members) for step in steps))

    def spread_members(self, state: PathState, chain: Chain) -> Members:
        """Return those of its spread steps. In their places, they go on with their connections."""
        if state.serving is None:
            return {}
        placement = state.serving.placement
        steps = zip(copies(placement), (step.instances for step in placement.steps), strict=True)
        return self._by_position(chain, ((copy, ids) for copy, ids in steps if ids[1:]))

    def _by_position(
        self, chain: Chain, steps: Iterable[tuple[tuple[str, int], tuple[str | None, ...]]]
    ) -> Members:
        found: Members = {}
        for (function, copy), ids in steps:
            positions = [i for i, name in enumerate(chain.functions) if name == function]
            if copy < len(positions):
                owner = chain.id if chain.is_dedicated(function, self._network) else None
                members = tuple(
                    id
                    if id and self.works(id) and self._ledger.instances[id].owner == owner
                    else None
                    for id in ids
                )
                found |= {positions[copy]: members} if any(members) else {}
        return found

    def may_give_up(self, state: PathState, chain: Chain) -> Callable[[str], bool]:
        """Return the test of whether a form may leave a kept instance, if it cannot stay."""
        kept, in_use = state.kept, self._in_use(state)
        if kept is None or _ends(kept.chain) != _ends(chain):
            return lambda id: True
        since, is_other_job = kept.unused_since, job_of(kept.chain) != job_of(chain)
        is_other_job &= state.working is not None  # A repair that bypasses is no other job.
        has_waited = (
            since is not None and self._scheduler.now() >= since + self._options.failover_after
        )

        def test(id: str) -> bool:
            only_pinned = not self._instances.states[id].function.stateful
            return (has_waited and id not in in_use) or (only_pinned and is_other_job)

        return test

    def _in_use(self, state: PathState) -> set[str | None]:
        return set(instances_of(state.serving.placement)) if state.serving else set()

    def obstacles(self, state: PathState, placement: Placement) -> list[tuple[Placement, set[str]]]:
        """Return the chain's placements that must be empty of packets before a new one takes any.

        With each come the instances that it shares with the new one, and that are not kept.
        """
        kept = {each.instance.id for each in state.kept.instances} if state.kept else set()
        latest = state.serving.placement if state.serving else state.kept and state.kept.last
        others = [version.placement for version in state.versions()]
        others += [latest] if latest and not state.serving else []
        found = []
        for other in others:
            pairs = (
                {}
                if other is placement
                else joints(other, placement, self._network.functions, kept)
            )
            if not mixes_safely(other, placement, pairs, self._network.functions, other is latest):
                found.append((other, set[str]().union(*pairs.values()) - kept))
        return found


def _ends(chain: Chain) -> tuple[str, str]:
    return chain.source, chain.destination


def job_of(chain: Chain) -> tuple[object, ...]:
    """Return what an update may not change, if a pinned chain is to stay where it is."""
    return *_ends(chain), chain.functions, chain.order, chain.dedicated

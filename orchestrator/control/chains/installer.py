"""Make before break: putting one version into the network, and taking another out.

The order is: reserve, start instances, install and confirm the transit rules, store, install and
confirm the exits of routed instances and then the classifier entries, wait for the packets in
flight, remove the old version. A packet follows one version whole, but for what `mixing` allows.
This is the two-phase update of Reitblatt et al., "Abstractions for Network Update" (SIGCOMM 2012),
with labels as the version tags.
"""

from dataclasses import dataclass

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.chains.reclassifier import Reclassifier
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.state import CLEAN_UP_SECONDS, ChainState, PathState, PathVersion
from orchestrator.control.chains.transit import Transit
from orchestrator.control.kernel.journal import Journal
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.network.availability import Availability
from orchestrator.control.network.hosts import Hosts
from orchestrator.control.network.instance_state import InstanceState
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.switches import RuleRef, Switches, claim, nodes_of, release
from orchestrator.control.settings import Options
from orchestrator.model.cost import instances_of
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.steering.desired_table import leaves_a_hole
from orchestrator.steering.paths import RenderedPath, Segment, groups
from orchestrator.steering.rules import Group, Rule


class SupersededError(FailedError):
    """A move gave up waiting for an instance that the next request does not need."""


@dataclass(eq=False)
class Installer:
    """Owns what versions hold. It decides nothing: the `Reconciler` or a `Transaction` does."""

    _ledger: Ledger
    _options: Options
    _scheduler: Scheduler
    _journal: Journal
    _availability: Availability
    _switches: Switches
    _instances: Instances
    _hosts: Hosts
    _registry: Registry
    _allocator: PathAllocator
    _classifier: Classifier
    _reclassifier: Reclassifier

    def __post_init__(self) -> None:
        self._transit = Transit(self._switches, self._allocator.routes)

    # Making

    def stage(self, state: PathState, version: PathVersion) -> None:
        """Reserve for the next version, and start its new instances. `install` must follow."""
        state.staged = version
        self._reserve(state, version)
        if isinstance(state, ChainState):
            self._classifier.register(version)
            self._registry.note_staged(version.chain)

    async def prepare(self, state: PathState, version: PathVersion) -> None:
        """Wait for the staged version's instances and hosts. It fails like `install`."""
        try:
            await self.wait_for_instances(state, version)
        except FailedError:
            await self._scheduler.within(CLEAN_UP_SECONDS, [self.unstage(state, version)])
            raise

    async def wait_for_instances(
        self, state: PathState, version: PathVersion, aborted: Future[FailedError] | None = None
    ) -> None:
        for instance in version.instances:
            if not instance.started.done:
                await self._wait_for(state, instance, aborted)
            if instance.error:
                raise instance.error
            self._instances.expect(instance, version.chain)
        steps, chain = version.placement.steps, version.chain
        is_routed = any(each.function.mode == "routed" for each in version.instances)
        if is_routed or any(step.instances[1:] for step in steps):
            ends = (chain.destination, chain.source)[: 1 + chain.symmetric]
            for node, scan in [(node, self._hosts.resolve(node)) for node in ends]:
                await scan
                self._hosts.require_rules(node)
        _require_sound(version)

    async def _wait_for(
        self, state: PathState, instance: InstanceState, aborted: Future[FailedError] | None
    ) -> None:
        while not instance.started.done:
            if self._registry.is_superseded(state, instance.function.name):
                raise SupersededError("a newer request has taken its place")
            if aborted and aborted.done:
                raise aborted.result
            state.news = self._scheduler.first_of(filter(None, [instance.started, aborted]))
            await state.news

    async def wait_until_empty(self, closed: list[Placement]) -> None:
        """Wait until no packet is left on some placements, whose rules have been released."""
        await self._switches.confirm({node: None for each in closed for node in each.path})
        await self._scheduler.sleep(self._options.in_flight_seconds)

    async def install(self, state: PathState, version: PathVersion, is_repair: bool) -> None:
        """Send packets along the staged version, or raise FailedError and remove it."""
        late: list[RuleRef] = []
        try:
            contested = await self.install_transit(state, version)
            if not is_repair:  # That has nothing to lose in a crash, so it waits for no store.
                await self._journal.flush()
            await self.install_exits(state, version)
            _require_sound(version)
            late, refs = self.open(state, version, contested)
            await self._confirm(version, refs)
        except FailedError:
            _release_late(version, late)
            await self._scheduler.within(CLEAN_UP_SECONDS, [self.unstage(state, version)])
            raise
        state.staged = None

    def open(
        self, state: PathState, version: PathVersion, contested: list[RuleRef]
    ) -> tuple[list[RuleRef], list[RuleRef]]:
        """Claim what puts packets on a version. Return the contested claims, and all to confirm."""
        late = claim(contested)
        version.transit += late
        version.entries = claim(self._classifier.entries(state, version))
        shared = self._classifier.update(state)
        vital = [ref for ref in shared if isinstance(ref[1], Rule) and leaves_a_hole(ref[1])]
        return late, [*late, *version.entries, *vital]

    def close(self, state: PathState, version: PathVersion, late: list[RuleRef]) -> None:
        """Undo `open`, if it was called."""
        _release_late(version, late)
        if entries := version.entries:
            version.entries, version.had_packets = [], True
            self._classifier.update(state)
            release(entries)

    def unstage(self, state: PathState, version: PathVersion) -> Future[None]:
        state.staged = None
        return self.retire(state, version)

    def lend(self, version: PathVersion) -> bool:
        """Give up a version's reservation while it goes on serving, and tell if it had one."""
        if was_reserved := version.reserved:
            self._ledger.remove(version.placement, keep_instances=True)
        version.reserved = False
        return was_reserved

    def reclaim(self, version: PathVersion) -> bool:
        """Reserve again what was lent, and tell whether there was still room."""
        if version.works and placement_faults(version.placement, self._ledger, new=False):
            return False
        if version.works:
            self._ledger.add(version.placement)
            version.reserved = True
        return True

    def adopt(self, state: PathState, version: PathVersion, serving: bool) -> None:
        """Claim again what a stored version holds. One that is not to serve is then removed."""
        version.stored = True
        exits = self._reclassifier.exits(state, version)
        try:
            self._reclassifier.check(exits)
        except FailedError as error:
            version.fault, version.closed, exits = f"the scenario has changed: {error}", True, []
            version.failed_at = self._scheduler.now()
        self._reserve(state, version)
        version.paths = self._allocator.hold(version.paths, state.rate(version), state.is_route)
        if not version.closed:
            self._transit.claim_all(state, version)
        self._reclassifier.add(version, exits)
        if not serving:
            state.previous.append(version)
            self._scheduler.spawn(self._remove(state, version, had_packets=True))
            return
        if isinstance(state, ChainState):
            self._classifier.register(version)
        version.entries = claim(self._classifier.entries(state, version))
        if isinstance(state, ChainState):
            nodes = dict.fromkeys(version.placement.path)
            version.adopted_on = tuple([self._switches.by_node[node] for node in nodes])

    def _reserve(self, state: PathState, version: PathVersion) -> None:
        placement = version.placement
        if isinstance(state, ChainState) and version.works:
            self._ledger.add(placement)
            version.reserved = True
            version.routing_cost = placement.routing_cost(self._ledger.network)
        version.instances = self._instances.use(instances_of(placement), version.chain)

    async def install_transit(self, state: PathState, version: PathVersion) -> list[RuleRef]:
        """Install what no packet reaches yet, have it stored, and return the contested rules."""
        _require_sound(version)
        kept = state.kept.steps if state.kept else ()
        if state.is_route:
            version.paths = self._allocator.allocate_route(version.placement, state.rate(version))
        else:
            version.paths = self._allocator.allocate(version.placement, state.rate(version), kept)
        contested = self._transit.claim_uncontested(state, version)
        await self._transit.verdict(version.transit_nodes, version.transit.copy(), version.labels)
        _require_sound(version)
        version.stored = True
        self._registry.save(state)
        return contested

    async def install_exits(self, state: PathState, version: PathVersion) -> None:
        """The old version's packets may take an exit at once, so the later ones come first."""
        exits, deadline = (
            self._reclassifier.exits(state, version),
            self._scheduler.now() + CLEAN_UP_SECONDS,
        )
        for left in sorted({len(exit.remaining) for exit in exits}):
            batch = [exit for exit in exits if len(exit.remaining) == left]
            while True:
                _require_sound(version)
                try:
                    self._reclassifier.check(batch)
                    break
                except FailedError:  # The other chain's version may be on its way out.
                    if self._scheduler.now() > deadline:
                        raise
                await self._scheduler.sleep(self._options.in_flight_seconds or CLEAN_UP_SECONDS)
            await self._confirm(version, self._reclassifier.add(version, batch))

    async def _confirm(self, version: PathVersion, refs: list[RuleRef]) -> None:
        """Raise at the first refusal, so that its rule is given up before others make way."""
        await self.verdict(refs)
        _require_sound(version)

    def verdict(self, refs: list[RuleRef]) -> Future[None]:
        """Wait until the switches have some claims. It fails at the first refusal."""
        return self._transit.verdict(nodes_of(refs), refs)

    # Breaking

    def mark_failed(self, state: PathState, version: PathVersion, why: str, unsafe: bool) -> None:
        """Free a broken version's capacity for the repairs. If unsafe, make its entries drop."""
        if version.works:
            version.fault, version.failed_at = why, self._scheduler.now()
        self._unreserve(version)
        if unsafe and not version.closed:
            version.closed = True
            if entries := version.entries:
                version.entries = claim(self._classifier.entries(state, version))
                release(entries)
                self._classifier.update(state)
            self._transit.release(version)
            self._reclassifier.close(version)
        self._registry.save(state)

    def shed(self, version: PathVersion, failed: InstanceState) -> bool:
        """Take a failed member out of a spread step, and tell whether the others can go on.

        Its bucket stays, and drops. So no other connection moves.
        """
        node, ports = failed.instance.node, set(failed.numbers or ())
        others = [each for each in version.instances if each is not failed]
        alive = {(each.instance.node, port) for each in others for port in each.numbers or ()}

        def thinned(segment: Segment) -> Segment:
            members = (m if m and (m.node, m.out_port) in alive else None for m in segment.members)
            return segment._replace(members=tuple(members))

        steps = [each for path in version.paths for each in path.steps]
        hit = [s for s in steps if any(p.node == node and p.out_port in ports for p in s.parts)]
        # A packet goes on past a tap whatever its bucket does.
        if version.closed or any(s.passage == "tap" or not any(thinned(s).members) for s in hit):
            return False

        def is_stale(ref: RuleRef) -> bool:
            switch, item = ref
            at_port = isinstance(item, Rule) and dict(item.match)["in_port"] in ports
            return isinstance(item, Group) or (switch.node == node and at_port)

        stale = [ref for ref in version.transit if is_stale(ref)]
        version.transit = [ref for ref in version.transit if not is_stale(ref)]
        remade = groups(RenderedPath(node, tuple(map(thinned, steps))))
        version.transit += claim((self._switches.by_node[at], group) for at, group in remade)
        release(stale)
        self._reclassifier.remove(version, {(node, port) for port in ports})
        version.instances = others
        version.shed += (self._scheduler.spawn(self._release([failed], [node])),)
        return True

    def retire(self, state: PathState, version: PathVersion) -> Future[None]:
        """Remove a version's entries now, and the rest once no packet can still be on it."""
        had_packets = version.had_packets or bool(version.entries)
        self._classifier.update(state)
        release(version.entries)
        self._classifier.unregister(version)
        if state.serving is None or state.serving.chain != version.chain:
            self._availability.note_capacity()  # A chain that clashed with it may fit now.
        state.previous.append(version)
        self._registry.save(state)
        return self._scheduler.spawn(self._remove(state, version, had_packets))

    async def _remove(self, state: PathState, version: PathVersion, had_packets: bool) -> None:
        if had_packets:
            await self._wait_in_flight(state, version)
        nodes = version.transit_nodes + self._reclassifier.remove(version)
        self._transit.release(version)
        await self._switches.confirm(nodes)
        state.previous.remove(version)
        self._unreserve(version)
        self._registry.save(state)
        self._scheduler.spawn(self._free_labels(state, version))
        await self._release(version.instances, [])

    async def _release(self, instances: list[InstanceState], nodes: list[str]) -> None:
        """Give up some instances, once some switches have confirmed that nothing leads to them."""
        await self._switches.confirm(nodes)
        for stopped in self._instances.release(instances):
            await stopped

    async def _wait_in_flight(self, state: PathState, version: PathVersion) -> None:
        """An ingress that is out of step may still be using the version, so wait for it too."""
        ingresses = {path.start: self._switches.by_node[path.start] for path in version.paths}

        def is_clear() -> bool:
            could_deliver = version.works and state.working is not None
            return not could_deliver or all(switch.in_step for switch in ingresses.values())

        while True:
            await self._scheduler.until(is_clear)
            await self._switches.confirm(ingresses)
            if is_clear():
                break
        if state.working:
            latency = version.placement.latency(self._ledger.network) if version.works else 0
            await self._scheduler.sleep(self._options.in_flight_seconds + latency / 1000)

    async def _free_labels(self, state: PathState, version: PathVersion) -> None:
        """A label rests until no stored version names it, and its last packets have left."""
        await self._scheduler.sleep(self._options.in_flight_seconds)
        await self._journal.flush_with_retry()
        self._allocator.give_back(version.paths, state.is_route)

    def _unreserve(self, version: PathVersion) -> None:
        if self.lend(version):
            self._availability.note_capacity()


def _require_sound(version: PathVersion) -> None:
    if version.fault:
        raise FailedError(version.fault)


def _release_late(version: PathVersion, late: list[RuleRef]) -> None:
    if late and not version.closed:
        del version.transit[-len(late) :]
        release(late)

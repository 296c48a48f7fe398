"""Make before break: bringing a flow from one version to the next, and back if that fails.

The order is: reserve, start instances, install and confirm the transit rules, store, switch the
entries, drain, remove the old version. A packet follows one version whole.
"""

from collections.abc import Iterable

from orchestrator.control.channel import Outcome
from orchestrator.control.claims import Claims
from orchestrator.control.context import Context
from orchestrator.control.fabric import Fabric
from orchestrator.control.flows import Claim, Flow, FlowKey, Version
from orchestrator.control.instances import Instances
from orchestrator.control.tasks import Future
from orchestrator.control.wiring import Wiring
from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.plan import Placement
from orchestrator.steering.lanes import drop_rule, entry_rules, transit_rules
from orchestrator.steering.table import key_of
from orchestrator.steering.traffic import Entry, chain_entries, neighbour_entries

TIDY_SECONDS = 3.0
"""How long an answer waits for what is left over to be cleared away."""


class Installer:
    def __init__(
        self, context: Context, fabric: Fabric, instances: Instances, wiring: Wiring
    ) -> None:
        self._context, self._fabric = context, fabric
        self._instances, self._wiring = instances, wiring
        self.claims = Claims(context.addresses)
        self.flows: dict[FlowKey, Flow] = {}
        self.by_number: dict[int, Flow] = {}
        self.last_number = 0

    def create(self, key: FlowKey, chain: Chain, number: int | None = None) -> Flow:
        self.flows[key] = flow = Flow(key, number or self.last_number + 1, chain)
        self.by_number[flow.number] = flow
        self.last_number = max(self.last_number, flow.number)
        return flow

    def chains(self) -> list[Flow]:
        return [flow for flow in self.flows.values() if flow.is_chain]

    def save(self, flow: Flow) -> None:
        if not flow.gone:
            self._context.journal.put(*flow.key, flow.record())

    def stage(self, flow: Flow, chain: Chain, placement: Placement) -> Version:
        """Reserve for a flow's next version. `switch` must follow."""
        flow.staged = version = Version(chain, placement, self._rank(flow, chain))
        self._reserve(flow, version, placement)
        if flow.is_chain:
            self.claims.add(version)
        return version

    async def switch(self, flow: Flow, version: Version) -> Future[None]:
        """Make the staged version serve, or raise FailedError and leave the flow as it was.

        The result is done once the old version is gone.
        """
        old, late = flow.serving, list[Claim]()
        try:
            contested = await self._install_transit(flow, version)
            version.stored = True
            self.save(flow)
            # A repair has nothing to lose in a crash, so it waits for no store.
            if not (old and old.fault and old.chain == version.chain):
                await self._context.journal.flush()
            _require_sound(version)
            late = _claim(contested)
            version.entries = _claim(self._entries(flow, version))
            await self._confirm(version, [*late, *version.entries])
        except FailedError:
            _release(late)
            flow.staged = None
            await self._context.tasks.within(TIDY_SECONDS, [self._dismiss(flow, version)])
            raise
        version.transit += late
        version.confirmed = True
        flow.serving, flow.staged = version, None
        if old is None:
            return self._context.tasks.within(0, [])
        ingresses = {channel.node: None for channel, _ in old.entries}
        retired = self._dismiss(flow, old)
        if old.chain != version.chain:  # Its entries may have other keys, and outrank the new.
            await self._fabric.confirm(ingresses)
        return retired

    def drop(self, flow: Flow) -> None:
        """Serve a flow no more. A chain keeps its packets from broader chains, and drops them."""
        old, flow.serving = flow.serving, None
        if flow.is_chain:
            chain = old.chain if old else flow.chain
            flow.serving = version = Version(chain, None, old.rank if old else 0)
            version.entries = _claim(self._drops(flow, version))
            self.claims.add(version)
        if old:
            self._dismiss(flow, old)

    async def remove(self, flow: Flow) -> bool:
        """Remove all that a flow has, and tell whether its packets are known to be shut out."""
        self.forget(flow)
        old, flow.serving = flow.serving, None
        if old is None:
            return True
        ingresses = {channel.node: None for channel, _ in old.entries}
        retired = self._dismiss(flow, old)
        outcomes = await self._fabric.confirm(ingresses)
        await self._context.tasks.within(TIDY_SECONDS, [retired])
        await self._context.tasks.until(lambda: not flow.previous)
        return all(outcome == Outcome() for outcome in outcomes.values())

    def forget(self, flow: Flow) -> None:
        if not flow.gone:
            self._context.journal.put(*flow.key, None)
        flow.gone = True
        del self.flows[flow.key], self.by_number[flow.number]

    def condemn(self, flow: Flow, version: Version, why: str, unsafe: bool) -> None:
        """Mark a version as broken, and free its share for the repairs."""
        if version.fault is None:
            version.fault, version.failed_at = why, self._context.tasks.now()
        self._unreserve(version)
        if unsafe:
            if version.entries:
                entries = version.entries
                version.entries = _claim(self._drops(flow, version))
                _release(entries)
            _release(version.transit)
        self.save(flow)

    def adopt(self, flow: Flow, version: Version, serving: bool) -> None:
        """Want the rules of a stored version again. The serving one comes last."""
        version.stored = True
        if version.placement:
            self._reserve(flow, version, version.placement)
        self._wiring.hold(version.lanes)
        version.transit = _claim(self._transit(flow, version))
        if serving:
            version.entries = _claim(self._entries(flow, version))
            flow.serving = version
            if flow.is_chain:
                self.claims.add(version)
        else:
            flow.previous.append(version)
            self._context.tasks.spawn(self._retire(flow, version, had_packets=True))

    # Making

    def _reserve(self, flow: Flow, version: Version, placement: Placement) -> None:
        if flow.is_chain and version.fault is None:
            self._context.ledger.add(placement)
            version.reserved = True
            version.routing_cost = placement.routing_cost(self._context.network)
        ids = dict.fromkeys(step.instance for step in placement.steps if step.instance)
        version.runners = self._instances.use(ids)

    async def _install_transit(self, flow: Flow, version: Version) -> list[Claim]:
        """Install what no packet reaches yet, and return the rest of the transit rules.

        That rest leads out of untagged instances that the old version is still using.
        """
        for runner in version.runners:
            await runner.started
            if runner.error:
                raise runner.error
        _require_sound(version)
        assert version.placement is not None
        version.lanes = self._wiring.lay(version.placement, metered=flow.is_chain)
        contested = []
        for channel, item in self._transit(flow, version):
            if key_of(item) in channel.table.items:
                contested.append((channel, item))
            else:
                version.transit += _claim([(channel, item)])
        await self._confirm(version, version.transit.copy())
        return contested

    async def _confirm(self, version: Version, claims: list[Claim]) -> None:
        outcomes = await self._fabric.confirm({channel.node: None for channel, _ in claims})
        for node, outcome in outcomes.items():
            if outcome.lost:
                raise FailedError(outcome.lost)
            for change, why in outcome.errors:
                if (self._fabric.channels[node], change.item) in claims:
                    raise FailedError(f"switch {node} refused a rule: {why}")
        _require_sound(version)

    def _rank(self, flow: Flow, chain: Chain) -> int:
        """Equal entries replace each other. Unequal ones of one priority would be ambiguous."""
        old = flow.serving
        return 0 if old is None else old.rank ^ (_traffic(old.chain) != _traffic(chain))

    def _transit(self, flow: Flow, version: Version) -> Iterable[Claim]:
        channels = self._fabric.channels
        for lane in version.lanes:
            yield from ((channels[node], rule) for node, rule in transit_rules(lane, flow.cookie))
            if lane.meter:
                yield channels[lane.start], lane.meter

    def _entries(self, flow: Flow, version: Version) -> Iterable[Claim]:
        for lane, entries in zip(version.lanes, self._matches(flow, version), strict=True):
            channel = self._fabric.channels[lane.start]
            yield from ((channel, rule) for rule in entry_rules(lane, entries, flow.cookie))

    def _drops(self, flow: Flow, version: Version) -> Iterable[Claim]:
        ends = version.chain.source, version.chain.destination
        for node, entries in zip(ends, self._matches(flow, version), strict=False):
            yield from ((self._fabric.channels[node], drop_rule(e, flow.cookie)) for e in entries)

    def _matches(self, flow: Flow, version: Version) -> list[list[Entry]]:
        chain, addresses = version.chain, self._context.addresses
        if flow.is_chain:
            return chain_entries(chain, addresses, version.rank)
        ends = dict.fromkeys([(chain.source, chain.destination), (chain.destination, chain.source)])
        return [neighbour_entries(*pair, addresses) for pair in ends]

    # Breaking

    def _dismiss(self, flow: Flow, version: Version) -> Future[None]:
        """Take a version's entries out now, and the rest when its last packet has left."""
        had_packets = bool(version.entries)
        _release(version.entries)
        self.claims.discard(version)
        if flow.serving is None or flow.serving.chain != version.chain:
            self._context.note_room()  # A chain whose match clashed with it may fit now.
        flow.previous.append(version)
        self.save(flow)
        return self._context.tasks.spawn(self._retire(flow, version, had_packets))

    async def _retire(self, flow: Flow, version: Version, had_packets: bool) -> None:
        context = self._context
        if had_packets:
            await self._drain(flow, version)
        nodes = {channel.node: None for channel, _ in version.transit}
        _release(version.transit)
        await self._fabric.confirm(nodes)
        flow.previous.remove(version)
        self._unreserve(version)
        if version.placement:
            self.save(flow)
            context.tasks.spawn(self._free_labels(version))
        for stopped in self._instances.release(version.runners):
            await stopped

    async def _drain(self, flow: Flow, version: Version) -> None:
        """An ingress that is out of touch may still be using the version, so wait for it."""
        tasks = self._context.tasks
        ingresses = {lane.start: self._fabric.channels[lane.start] for lane in version.lanes}

        def matters() -> bool:
            return version.works and flow.working is not None

        def in_step() -> bool:
            return all(channel.in_step for channel in ingresses.values())

        while True:
            await tasks.until(lambda: not matters() or in_step())
            await self._fabric.confirm(ingresses)
            if not matters() or in_step():
                break
        if version.placement and flow.working:
            latency = version.placement.latency(self._context.network) if version.works else 0
            await tasks.sleep(self._context.options.drain_seconds + latency / 1000)

    async def _free_labels(self, version: Version) -> None:
        """A label rests until no stored version names it, and no switch's cache remembers it."""
        await self._context.tasks.sleep(self._context.options.drain_seconds)
        await self._context.journal.insist()
        self._wiring.give_back(version.lanes)

    def _unreserve(self, version: Version) -> None:
        if version.reserved and version.placement:
            self._context.ledger.remove(version.placement, keep_instances=True)
            self._context.note_room()
        version.reserved = False


def _traffic(chain: Chain) -> tuple[object, ...]:
    return chain.source, chain.destination, chain.match, chain.symmetric, chain.translated_source


def _require_sound(version: Version) -> None:
    if version.fault:
        raise FailedError(version.fault)


def _claim(claims: Iterable[Claim]) -> list[Claim]:
    made = list(claims)
    for channel, item in made:
        channel.claim(item)
    return made


def _release(claims: list[Claim]) -> None:
    while claims:
        channel, item = claims.pop()
        channel.release(item)

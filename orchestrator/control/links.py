"""Which of the scenario's links exist, on which ports, and whether they carry frames.

A signed hello, heard by the switch at the far end, tells where a port leads. From then on an echo
keeps the link alive. The far switch reflects it by a rule, so a switch that has only lost its
control channel keeps its links.
"""

from dataclasses import dataclass, field

from orchestrator.control.channel import Channel
from orchestrator.control.context import Context, Damage
from orchestrator.control.fabric import Fabric
from orchestrator.control.records import LinkRecord
from orchestrator.model.ledger import Resource
from orchestrator.model.network import Link

FLAP_MEMORY_SECONDS = 60.0
FREE_FLAPS = 2
LONGEST_HOLD_SECONDS = 30.0
GATHER_SECONDS = 1.0
"""How long a parallel link's cable waits for the others, so that all are named in port order."""

End = tuple[str, int]


@dataclass(eq=False)
class LinkState:
    link: Link
    ports: dict[str, int] | None = None
    verified: bool = False
    """A hello has confirmed the ports since the link was last down."""
    alive: bool | None = None
    """None: not known since the controller started. Chains stay, but no new one comes."""
    misses: int = 0
    falls: list[float] = field(default_factory=list)

    @property
    def up(self) -> bool:
        return self.verified and bool(self.alive)

    @property
    def resource(self) -> Resource:
        return Resource("link", self.link.id)


@dataclass
class _Cable:
    """Where a port leads, although the scenario has no such link."""

    far: End
    unheard: int = 0


class Links:
    def __init__(self, context: Context, fabric: Fabric) -> None:
        self._context, self._fabric = context, fabric
        self.states = {id: LinkState(link) for id, link in context.network.links.items()}
        self.at: dict[End, LinkState] = {}
        self._unplanned: dict[End, _Cable] = {}
        self._gathering: dict[tuple[End, ...], float] = {}
        for state in self.states.values():
            context.bar(state.resource, "down")

    def restore(self, id: str, record: LinkRecord) -> None:
        state = self.states.get(id)
        if state and set(record.ports) == set(state.link.ends):
            self._wire(state, record.ports)
        else:
            self._context.journal.put("link", id, None)

    def check_ports(self, channel: Channel) -> None:
        """Take down the links whose port the switch reports down or gone."""
        for link in self._context.network.incident[channel.node]:
            state = self.states[link.id]
            if state.ports and state.alive is not False:
                number = state.ports[channel.node]
                port = channel.ports.get(number)
                if port is None or not port.up or number in channel.hosts:
                    self.fail(state, f"port {number} of {channel.node} is down")

    def hear_hello(self, one: End, other: End) -> list[LinkState]:
        """Take note that two ports are joined, and return the links that this confirms."""
        return [state for ends in self._gather(one, other) if (state := self._join(*ends))]

    def _gather(self, one: End, other: End) -> list[tuple[End, ...]]:
        """Hold back a cable that could be any of several links. Return those that may be named."""
        state, now = self._identify(dict((one, other))), self._context.tasks.now()
        if state is None or state.ports or state.link.ports:
            return [(one, other)]
        ends = state.link.ends
        parallel = (self.states[link.id] for link in self._context.network.between(*ends))
        spare = sum(not (each.ports or each.link.ports) for each in parallel)
        self._gathering.setdefault(tuple(sorted((one, other))), now)
        cables = [cable for cable in self._gathering if {node for node, _ in cable} == set(ends)]
        if len(cables) < spare and now - self._gathering[cables[0]] < GATHER_SECONDS:
            return []
        for cable in cables:
            del self._gathering[cable]
        return sorted(cables, key=lambda cable: dict(cable)[ends[0]])

    def _join(self, one: End, other: End) -> LinkState | None:
        ports = dict((one, other))
        state = self._identify(ports)
        if state is None:
            if len(ports) == 2:  # Between two ports of one switch, it is an idle appliance.
                self._unplanned[one] = _Cable(other)
            return None
        if state.ports != ports:
            for stale in dict.fromkeys([state, self.at.get(one), self.at.get(other)]):
                if stale and stale.ports:
                    self.fail(stale, "it has moved to other ports", unsafe=True)
                    self._wire(stale, None)
                    self._context.journal.put("link", stale.link.id, None)
            self._wire(state, ports)
            self._context.journal.put("link", state.link.id, LinkRecord(ports))
        state.verified = True
        self._unplanned.pop(one, None)
        self._unplanned.pop(other, None)
        return state

    def note_hello(self, end: End) -> None:
        """Take note that a hello has left by a port, and forget a cable that loses them."""
        if cable := self._unplanned.get(end):
            cable.unheard += 1
            if cable.unheard > 2:
                del self._unplanned[end]

    def unplanned(self) -> list[tuple[End, End]]:
        """Return the cables that the scenario has no link for."""

        def is_up(end: End) -> bool:
            port = self._fabric.channels[end[0]].ports.get(end[1])
            return port is not None and port.up

        cables = {(min(end, c.far), max(end, c.far)) for end, c in self._unplanned.items()}
        return sorted(cable for cable in cables if all(map(is_up, cable)))

    def hear_echo(self, state: LinkState) -> None:
        state.misses = 0
        if state.alive is False and not state.verified:
            return  # It was on its way when the link went down.
        returned, state.alive = state.alive is False, True
        if returned:
            self._context.log("link", f"link {state.link.id} is up{self._damp(state)}")
        self._context.bar(state.resource, "down", barred=not state.verified)

    def fail(self, state: LinkState, why: str, unsafe: bool = False) -> None:
        message = f"link {state.link.id} is down: {why}"
        self._context.damage.append(Damage(state.resource, message, unsafe))
        if state.alive is not False:
            state.falls.append(self._context.tasks.now())
            self._context.log("link", message)
        state.alive, state.verified, state.misses = False, False, 0
        self._context.bar(state.resource, "down")

    def _damp(self, state: LinkState) -> str:
        """Keep chains off a link that keeps falling, for longer each time."""
        context, now = self._context, self._context.tasks.now()
        state.falls = falls = [time for time in state.falls if now - time < FLAP_MEMORY_SECONDS]
        context.bar(state.resource, "flapping", barred=len(falls) > FREE_FLAPS)
        if len(falls) <= FREE_FLAPS:
            return ""
        hold = min(2.0 ** min(len(falls) - FREE_FLAPS, 10), LONGEST_HOLD_SECONDS)

        def lift() -> None:
            if state.falls is falls:
                context.bar(state.resource, "flapping", barred=False)

        context.tasks.after(hold, lift)
        return f", but it flaps: it takes chains once it has been steady for {hold:g} s"

    def _identify(self, ports: dict[str, int]) -> LinkState | None:
        """Prefer the link that names these ports, then the one that had them, then a spare."""
        if len(ports) < 2:
            return None
        states = [self.states[link.id] for link in self._context.network.between(*ports)]
        for state in states:
            if state.link.ports and all(
                (port := self._fabric.channels[node].port(name)) and port.number == ports[node]
                for node, name in zip(state.link.ends, state.link.ports, strict=True)
            ):
                return state
        unnamed = [state for state in states if state.link.ports is None]
        for fits in (
            lambda state: state.ports == ports,
            lambda state: state.ports and state.ports.items() & ports.items(),
            lambda state: state.ports is None,
            lambda state: state.alive is False,
        ):
            if found := next(filter(fits, unnamed), None):
                return found
        return None

    def _wire(self, state: LinkState, ports: dict[str, int] | None) -> None:
        for end in (state.ports or {}).items():
            self.at.pop(end, None)
        state.ports = ports
        self.at.update(dict.fromkeys((ports or {}).items(), state))

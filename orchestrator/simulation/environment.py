"""A controller with switches, drivers and a store that do at once whatever they are asked."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from orchestrator.allocators.checking import CheckedAllocator
from orchestrator.control.controller import Controller, Environment
from orchestrator.control.messages.commands import Answer, Command
from orchestrator.control.messages.effects import (
    Attachment,
    Call,
    Check,
    Effect,
    Input,
    Output,
    Reply,
    Request,
    Returned,
    Search,
    Solve,
    Start,
)
from orchestrator.control.messages.openflow import (
    FrameReceived,
    Port,
    PortChanged,
    Program,
    Programmed,
    ReadTables,
    SendFrame,
    SwitchUp,
    TablesRead,
)
from orchestrator.control.messages.views import Event
from orchestrator.control.settings import Options
from orchestrator.model.errors import FailedError
from orchestrator.model.network import Network, Node
from orchestrator.placement.budget import Budget
from orchestrator.placement.online import is_custom
from orchestrator.steering.frames import NEXT_HOP, reflected
from orchestrator.steering.rules import GROUP_IDS

HOST_PORT = 1
NEVER = 1e12
STUCK_SECONDS = 3600.0
"""Simulated seconds after which a controller that has not answered is taken to be stuck."""
End = tuple[int, int]
"""A datapath id and a port."""


class SimulatedEnvironment:
    """Runs one command at a time. Simulated time passes only while the controller waits."""

    def __init__(
        self,
        network: Network,
        method: str,
        clock: Callable[[], float],
        moves_per_arrival: float = 0.0,
    ) -> None:
        """`clock` is the real one, and only times the solver."""
        self._real_clock, self._now = clock, 0.0
        self._free_ports = {name: itertools.count(HOST_PORT + 1) for name in network.nodes}
        self._network = self._wired(network)
        self._peers = _peers(self._network)
        self._inputs: deque[Input] = deque()
        self._answers: list[Answer | None] = []
        self._moved: list[str] = []
        self._settles = bool(moves_per_arrival)
        options = Options(
            method=method,
            moves_per_arrival=moves_per_arrival,
            allocator=CheckedAllocator(method) if is_custom(method) else None,
            reconcile_every=NEVER,
            probe_every=NEVER,
            check_every=NEVER,
            counters_every=NEVER,
            in_flight_seconds=0,
        )
        environment = Environment(lambda: self._now, lambda: self._now, b"simulation")
        self.controller = Controller(self._network, options, environment).start({}, ())
        for name, node in self._network.node_index.items():
            numbers = range(HOST_PORT, HOST_PORT + 1 + len(network.incident[name]))
            self._inputs.append(
                SwitchUp(node + 1, tuple(map(_port, numbers)), max_groups=len(GROUP_IDS))
            )
        self._run_until(lambda: self.controller.not_ready() is None)

    def ask(self, command: Command) -> Answer | None:
        self._inputs.append(Request(0, command))
        self._run_until(lambda: bool(self._answers))
        if self._settles:  # Spare moves follow the answer.
            self._run_until(self.controller.is_quiet)
        return self._answers.pop()

    def take_moved(self) -> list[str]:
        """Return the chain of each move since the last call."""
        moved, self._moved = self._moved, []
        return moved

    def _wired(self, network: Network) -> Network:
        """Return the network with default hosts, and ports that we choose."""
        links = (
            replace(link, ports=(next(self._free_ports[a]), next(self._free_ports[b])))
            for link in network.links.values()
            for a, b in [link.ends]
        )
        nodes = (Node(n.name, n.cores, position=n.position) for n in network.nodes.values())
        functions = (
            replace(function, probe=False, blocks=None) for function in network.functions.values()
        )
        return Network(nodes, links, functions, network.anti_affinity)

    def _run_until(self, condition: Callable[[], bool]) -> None:
        controller, deadline = self.controller, self._now + STUCK_SECONDS
        while True:
            while self._inputs:
                controller.handle(self._inputs.popleft())
            for output in controller.step():
                self._carry_out(output)
            if self._inputs or controller.next_due() <= self._now:
                continue
            if condition():
                return
            self._now = controller.next_due()
            if self._now > deadline:
                raise FailedError("the simulated controller does not answer")

    def _carry_out(self, output: Output) -> None:
        match output:
            case Program(switch, message_id):
                self._inputs.append(Programmed(switch, message_id))
            case Call(message_id, effect):
                self._inputs.append(Returned(message_id, self._result(effect)))
            case Reply(_, answer):
                self._answers.append(answer)
            case Event(kind="moved", chain=str(id)):
                self._moved.append(id)
            case ReadTables(switch, message_id):
                self._inputs.append(TablesRead(switch, message_id, (), ()))
            case SendFrame(switch, port, frame) if (switch, port) in self._peers:
                echo = reflected(frame, *self._peers[switch, port])
                end = (switch, port) if echo else self._peers[switch, port]
                self._inputs.append(FrameReceived(*end, echo or frame))

    def _result(self, effect: Effect) -> Any:
        match effect:
            case Start(instance):
                ports = tuple(itertools.islice(self._free_ports[instance.node], 2))
                switch = self._network.datapath_id(instance.node)
                self._inputs.extend(PortChanged(switch, _port(number)) for number in ports)
                return Attachment((ports[0], ports[1]), (NEXT_HOP, NEXT_HOP))
            case Solve(work, seconds):
                return work(Budget(self._real_clock, seconds))
            case Search(work):
                return work()
            case Check():
                return True
        return None


def _port(number: int) -> Port:
    return Port(number, f"port{number}", up=True)


def _peers(network: Network) -> dict[End, End]:
    peers = {}
    for link in network.links.values():
        one, other = zip(
            map(network.datapath_id, link.ends), map(int, link.ports or ()), strict=True
        )
        peers[one], peers[other] = other, one
    return peers

"""Standing in as the next hop of routed instances, and finding their MAC addresses."""

from collections.abc import Sequence
from dataclasses import dataclass

from orchestrator.control.network.instance_state import InstanceState
from orchestrator.control.network.probe_sender import ProbeSender
from orchestrator.control.network.switches import RuleRef, Switches, claim, release
from orchestrator.model.chain import Chain
from orchestrator.steering.addresses import Addresses, within
from orchestrator.steering.packets import answer, ask_anyone, is_foreign, read_claim
from orchestrator.steering.resolution import router_rules
from orchestrator.steering.samples import first_host, fitting

MAX_QUESTIONS = 256
"""For one instance. The controller itself answers the rest, each time."""


@dataclass(eq=False)
class Routers:
    """Owns the rules on routed instances' ports that belong to no chain."""

    _addresses: Addresses
    _switches: Switches
    _probes: ProbeSender

    def __post_init__(self) -> None:
        self._rules: dict[InstanceState, list[RuleRef]] = {}

    def update(self, state: InstanceState) -> None:
        """Bring an instance's rules in line with its status, and with what it has asked."""
        if state.function.mode != "routed":
            return
        before, switch = self._rules.pop(state, []), self._switches.by_node[state.instance.node]
        if state.numbers and state.status in ("starting", "running"):
            blocked = fitting(state.function.blocks, (4, 6)) if state.function.blocks else ()
            self._rules[state] = claim(
                (switch, rule)
                for port in dict.fromkeys(state.numbers)
                for asked in [[each for (at, _), each in state.questions.items() if at == port]]
                for rule in router_rules(port, asked, blocked, state.status == "starting")
            )
        release(before)

    def expect(self, state: InstanceState, chain: Chain) -> bool:
        """Answer ahead for a chain's hosts, and tell whether there is news to store.

        A router without a gateway asks for each host, perhaps only once the controller is gone.
        """
        asked = {
            (port, question.address.version): question
            for (port, target), question in state.questions.items()
            if target and self._addresses.home(target)
        }
        count = len(state.questions)
        for (port, version), question in asked.items():
            for node in chain.source, chain.destination:
                for host in map(first_host, within(self._addresses.at(node), None, version)):
                    if len(state.questions) < MAX_QUESTIONS // 2:
                        state.questions.setdefault((port, host), question._replace(asks_for=host))
        if has_news := len(state.questions) > count:
            self.update(state)
        return has_news

    def ask_for_macs(self, state: InstanceState, ports: Sequence[int]) -> None:
        for port in dict.fromkeys(ports):
            if port not in state.macs:
                self._probes.send_frame(
                    self._switches.by_node[state.instance.node], port, ask_anyone()
                )

    def hear(self, state: InstanceState, port: int, frame: bytes) -> bool:
        """Learn from a routed instance's frame, and tell whether there is news to store."""
        if state.status == "starting" and is_foreign(mac := int.from_bytes(frame[6:12])):
            state.macs.setdefault(port, mac)
        question = read_claim(frame)
        if question is None or question.asks_for is None:
            return False
        self._probes.send_frame(self._switches.by_node[state.instance.node], port, answer(question))
        if (port, question.asks_for) in state.questions or len(state.questions) >= MAX_QUESTIONS:
            return False
        state.questions[port, question.asks_for] = question
        self.update(state)
        return True

"""Controllers that share a real etcd and one network of simulated switches."""

import contextlib
import signal
from collections import Counter
from functools import partial

from orchestrator.formats.chains import chain_from_document
from orchestrator.formats.plans import plan_from_document
from orchestrator.formats.scenario import read_scenario
from orchestrator.model.chain import Chain
from orchestrator.model.verifier import plan_faults
from tests.support.serve.api import try_call
from tests.support.serve.process import Controller, scenario_file
from tests.support.stores.etcd import EtcdCluster
from tests.support.switches.simulated import SimulatedNetwork
from tests.support.waiting import wait_for

UDP = 17


class Deployment(contextlib.ExitStack):
    """Entering starts it all. On leaving, a traceback in a controller's log fails the test."""

    def __init__(self, scenario, folder, runtimes=("os-ken", "os-ken"), members=1, lease=2):
        super().__init__()
        self._path, self._folder = scenario_file(scenario, folder), folder
        self._runtimes, self._lease = runtimes, lease
        self.network = read_scenario(self._path).network
        self.etcd = EtcdCluster(folder, members)
        self.switches = SimulatedNetwork(self.network)
        self.routes = {}
        """Each controller's way to etcd."""
        self._changes = Counter()
        for switch in self.switches.switches.values():
            switch.answer = partial(self._count_changes, switch, switch.answer)

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.etcd)
            stack.enter_context(self.switches)
            for runtime in self._runtimes:
                route = self.etcd.route()
                store = f"{self.etcd.location(route=route)}?lease={self._lease}"
                controller = Controller(
                    self._path, self.switches, self._folder, runtime, store=store
                )
                self.routes[stack.enter_context(controller)] = route
                controller.start(until=None)
            for controller in self.controllers:
                controller.wait_until("/healthz")
            self.leader()
            wait_for(lambda: all(map(knows_a_leader, self.controllers)), 90, "the standbys")
            self.push(stack.pop_all())
        return self

    def __exit__(self, failure, *details):
        super().__exit__(failure, *details)
        for controller in [] if failure else self.controllers:
            before, traceback, after = controller.log().partition("Traceback")
            assert not traceback, before[-2000:] + traceback + after[:4000]

    @property
    def controllers(self):
        return list(self.routes)

    def leader(self, but=None, timeout=90):
        """Wait for a controller that is ready."""
        others = [controller for controller in self.controllers if controller is not but]
        return wait_for(lambda: next((c for c in others if c.answers()), None), timeout, "a leader")

    def standby(self, leader):
        """Wait for another controller to know that this one leads."""
        other = next(controller for controller in self.controllers if controller is not leader)
        wait_for(lambda: follows(other, leader), 90, "a standby")
        return other

    def changes_by(self, controller):
        """Return how many of this controller's flow and meter messages the switches carried out."""
        return self._changes[controller.openflow_port]

    def _count_changes(self, switch, answer, connection, *message):
        before = switch.changes
        result = answer(connection, *message)
        self._changes[connection.port] += switch.changes - before
        return result

    def carries(self, chain):
        return carries(self.switches, chain)

    def settled_plan(self, leader):
        """Wait until nothing is under way, and return the plan after checking it in full."""

        def settled():
            chains = leader.ask("GET", "/v1/chains")
            if any(chain["state"] == "installing" or chain["moving"] for chain in chains):
                return None
            plan = leader.ask("GET", "/v1/plan")
            planned = {(i["id"], i["node"], i["function"]) for i in plan["instances"]}
            running = {(i.id, i.node, i.function) for i in self.switches.instances.copy().values()}
            return planned == running and (chains, plan)

        listed, plan = wait_for(settled, 90, "the instances to be those of the plan", every=0.2)
        fields = Chain.__dataclass_fields__
        documents = ({k: v for k, v in chain.items() if k in fields} for chain in listed)
        chains = [chain_from_document(document, self.network) for document in documents]
        assert (
            plan_faults(plan_from_document(plan, self.network, chains), self.network, chains) == []
        )
        return plan


def carries(switches, chain):
    """Tell whether a packet of the chain arrives. One that skips a function fails the test."""
    port = chain["match"]["destination_port"]
    trace = switches.trace(chain["source"], chain["destination"], ip_proto=UDP, udp_dst=port)
    if trace.delivered:
        assert trace.delivered == [chain["destination"]], (chain["id"], trace)
        assert trace.functions == chain["functions"], (chain["id"], trace)
    return bool(trace.delivered)


def knows_a_leader(controller):
    return "\nsfc_leader_info{" in (try_call(controller, "GET", "/metrics")[1] or "")


def follows(standby, leader):
    status, text = try_call(standby, "GET", "/metrics")
    return status == 200 and f'address="{leader.api}"' in text and "\nsfc_leader 0" in text


@contextlib.contextmanager
def frozen(controller):
    controller.signal(signal.SIGSTOP)
    try:
        yield
    finally:
        controller.signal(signal.SIGCONT)

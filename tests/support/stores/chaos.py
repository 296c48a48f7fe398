"""Seeded kills, freezes and partitions of a deployment's own processes, under concurrent requests.

The seed fixes the faults and each client's draws. How they interleave is up to the machine.
"""

import itertools
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.support.lab.scenarios import chain, diamond
from tests.support.serve.api import try_call
from tests.support.stores.failover import Deployment, frozen
from tests.support.waiting import wait_for

CLIENTS = 3
CHAINS_PER_CLIENT = 14
"""Together more than the network has room for, so that capacity binds."""


class Client:
    """Adds, updates and removes chains of its own, and remembers what it was promised."""

    def __init__(self, deployment, number, seed):
        self.present, self.absent, self.unsure = {}, {}, {}
        self.answers = Counter()
        self._deployment = deployment
        self._draw = random.Random(f"{seed}/{number}")
        self._ports = itertools.count(1 + number, CLIENTS)
        self._controllers = itertools.cycle(deployment.controllers)
        self._controller = next(self._controllers)

    def run(self, stopping):
        while not stopping.wait(self._draw.uniform(0.02, 0.2)):
            for wanted in self.present.values():
                assert self._deployment.carries(wanted), f"{wanted['id']} lost its traffic"
            luck = self._draw.random()
            if len(self.present) >= CHAINS_PER_CLIENT or (self.present and luck < 0.2):
                self._remove(self._draw.choice(list(self.present)))
            elif self.present and luck < 0.35:
                self._resize(self._draw.choice(list(self.present)))
            elif luck < 0.38:
                self._call("POST", "/v1/reoptimize", {"wait": False, "time_limit": 0.5})
            elif self.unsure and luck < 0.7:
                self._remove(next(iter(self.unsure)))
            else:
                self._add()

    def _add(self):
        port = next(self._ports)
        ends = self._draw.choice([("west", "east"), ("west", "south"), ("north", "east")])
        functions = self._draw.sample(["firewall", "monitor"], self._draw.randint(1, 2))
        wanted = chain(f"c{port}", *ends, functions, port=port, bandwidth=self._bandwidth())
        status = self._call("POST", "/v1/chains", wanted)
        {201: self.present, 409: self.absent}.get(status, self.unsure)[wanted["id"]] = wanted

    def _resize(self, id):
        """Whatever comes of this, the chain must stay and carry its traffic."""
        self._call("PUT", f"/v1/chains/{id}", self.present[id] | {"bandwidth": self._bandwidth()})

    def _remove(self, id):
        was_present = id in self.present
        wanted = self.present.pop(id, None) or self.unsure.pop(id)
        status = self._call("DELETE", f"/v1/chains/{id}")
        assert status != 404 or not was_present, f"{id} was acknowledged, and is gone"
        if status == 204:
            self.absent[id] = wanted
        elif status != 404:  # After 404 its request may still be waiting in a frozen controller.
            self.unsure[id] = wanted

    def _bandwidth(self):
        return self._draw.choice([10, 20, 30, 45])

    def _call(self, method, path, body=None):
        status, answer = try_call(self._controller, method, path, body, timeout=3)
        assert status != 500, answer
        self.answers[status] += 1
        if status in (None, 307, 503):
            self._controller = next(self._controllers)
        return status


@contextmanager
def kill_controller(deployment, controller):
    controller.kill()
    yield
    controller.start(until="/healthz")


@contextmanager
def stop_controller(deployment, controller):
    controller.signal(signal.SIGTERM)
    yield
    status = controller.process.wait(30)
    assert status == 0, f"SIGTERM ended the controller with status {status}"
    controller.start(until="/healthz")


def freeze_controller(deployment, controller):
    return frozen(controller)


@contextmanager
def partition_controller(deployment, controller):
    deployment.routes[controller].cut()
    yield
    deployment.routes[controller].heal()


@contextmanager
def deafen_controller(deployment, controller):
    """Its writes reach etcd, but it never learns that."""
    deployment.routes[controller].holding_answers = True
    yield
    deployment.routes[controller].heal()


@contextmanager
def lose_machine(deployment, controller):
    """The controller and etcd's own leader fall silent together, and start afresh."""
    member = deployment.etcd.raft_leader()
    member.freeze()
    controller.signal(signal.SIGSTOP)
    yield
    controller.kill()
    member.kill()
    member.start()
    controller.start(until="/healthz")


@contextmanager
def kill_members(*members):
    for member in members:
        member.kill()
    yield
    for member in members:
        member.start()


@contextmanager
def freeze_members(*members):
    for member in members:
        member.freeze()
    yield
    for member in members:
        member.resume()


@contextmanager
def partition_members(*members):
    for member in members:
        member.isolated = True
    yield
    for member in members:
        member.isolated = False


CONTROLLER_FAULTS = (
    kill_controller,
    freeze_controller,
    partition_controller,
    deafen_controller,
    stop_controller,
    lose_machine,
)
MEMBER_FAULTS = kill_members, freeze_members, partition_members


def run_chaos(folder, seed, faults, runtimes, report=lambda line: None):
    """Inflict the faults in turn, check every promise, and return counts of what happened."""
    with Deployment(diamond(), folder, runtimes, members=3) as deployment:
        bare = _counts_of_rules(deployment)
        clients = [Client(deployment, number, seed) for number in range(CLIENTS)]
        draw, stopping = random.Random(seed), threading.Event()
        with ThreadPoolExecutor(CLIENTS) as pool:
            running = [pool.submit(client.run, stopping) for client in clients]
            try:
                for fault in faults:
                    if any(client.done() for client in running):
                        break
                    _await_progress(clients, running)
                    report(_inflict(deployment, fault, draw))
                _await_progress(clients, running)
            finally:
                stopping.set()
                for client in running:
                    client.result()
        present = _check_promises(deployment, clients)
        _check_nothing_is_left(deployment, bare)
    return {"present": present, "answers": sum((client.answers for client in clients), Counter())}


def _inflict(deployment, fault, draw):
    """Mostly strike a leader. Some faults end within the lease, and some outlast it."""
    at_leader, both, seconds = draw.random() < 0.8, draw.random() < 0.3, draw.uniform(1, 6)
    if fault in CONTROLLER_FAULTS:
        leader = deployment.leader()
        victim = leader if at_leader else deployment.standby(leader)
        strike, whom = fault(deployment, victim), "the leader" if at_leader else "a standby"
    else:
        leader = deployment.etcd.raft_leader()
        members = sorted(deployment.etcd.members, key=lambda m: (m is leader) != at_leader)
        strike, whom = fault(*members[: 1 + both]), "two members" if both else "one member"
    with strike:
        time.sleep(seconds)
    deployment.etcd.await_health()
    return f"{fault.__name__}: {whom} for {seconds:.1f} s"


def _await_progress(clients, running):
    def served():
        return sum(client.answers[201] + client.answers[204] for client in clients)

    goal = served() + 5
    wait_for(lambda: served() >= goal or any(c.done() for c in running), 90, "service to resume")


def _check_promises(deployment, clients):
    """Judge by a controller that has only the store to go by."""
    for controller in deployment.controllers:
        controller.kill()
    leader = deployment.controllers[0].start()
    plan = deployment.settled_plan(leader)
    placed = {placement["chain"] for placement in plan["placements"]}
    assert len(placed) == len(plan["placements"])
    assert plan["rejected"] == []
    for client in clients:
        assert client.present.keys() - placed == set()
        assert client.absent.keys() & placed == set()
        for id, wanted in (client.present | client.absent | client.unsure).items():
            assert deployment.carries(wanted) == (id in placed), id
    return sum(len(client.present) for client in clients)


def _check_nothing_is_left(deployment, bare):
    """A chain that was placed twice would leave one set of rules or instances behind."""
    leader = deployment.leader()
    for listed in leader.ask("GET", "/v1/chains"):
        leader.ask("DELETE", f"/v1/chains/{listed['id']}")
    wait_for(lambda: _counts_of_rules(deployment) == bare, what="the chains' rules to go")
    wait_for(lambda: not deployment.switches.instances, what="the instances to stop")
    assert not any(switch.table.meters for switch in deployment.switches.switches.values())


def _counts_of_rules(deployment):
    return {node: len(rules) for node, rules in deployment.switches.rules().items()}

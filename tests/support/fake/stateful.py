"""A seeded run of arrivals, departures, updates, reloads, failures and crashes, under the watchdog.

`python -m tests.support.fake.stateful STEPS [FIRST_SEED]` runs the long form.
"""

import random
import re
import sys
from collections import Counter
from dataclasses import replace

from orchestrator.control.chains.rebalancer import Rebalancer
from orchestrator.control.chains.reconciler import PAUSED
from orchestrator.control.chains.registry import Registry
from orchestrator.control.messages import commands
from orchestrator.control.messages.views import Event
from orchestrator.control.network.links import Links
from orchestrator.control.network.switches import Switches
from orchestrator.control.persistence.restore import RECONNECT_SECONDS, declared_changes
from orchestrator.model.errors import BadInputError
from orchestrator.model.ledger import Ledger
from orchestrator.model.match import Match
from orchestrator.model.plan import copies
from orchestrator.model.verifier import plan_faults
from orchestrator.steering.desired_table import key_of
from orchestrator.steering.pipeline import CLASSIFY, PORTS
from orchestrator.watchdog import find_leaks
from tests.support.fake.dataplane import dataplane_of
from tests.support.fake.draws import edited, random_chain, random_network, widened, with_a_subnet
from tests.support.fake.fabric import Journey
from tests.support.fake.network import FakeNetwork
from tests.support.fake.watch import Watch, stored_policy
from tests.support.placement.allocators import erratic_allocator, using

STEPS_PER_RUN = 250
IDS = [f"c{i}" for i in range(6)]
"""Each has a port of its own, and its packets are followed one by one."""
WIDE_IDS, FILE_IDS = ["w0", "w1"], ["f0", "f1", "f2", "f3"]
"""These overlap each other and the rest, and may clash. The first two come through the API."""
PRIORITY = 3
DRAIN_MOVE = re.compile(r"node \S+ is drained: now (.*); was (.*)")


class Run:
    """With `faults` off, nothing fails but the controller, and no packet may be lost.

    An `erratic` run places its chains by a user's allocator that is often wrong. With `moving`,
    arrivals have an allowance of moves, and are placed by `scarcity` unless the run is erratic.
    """

    def __init__(self, seed, faults, on_output=lambda output: None, erratic=False, moving=False):
        self.rng, self.faults = random.Random(seed), faults
        options = using(erratic_allocator(seed)) if erratic else {}
        if moving:
            options = {"method": "scarcity", "moves_per_arrival": 2} | options
        self.world = FakeNetwork(random_network(self.rng), seed=seed, reconcile_every=5, **options)
        self.world.keeps_events, self.world.on_output = False, self._hear
        self.on_output, self.kept = on_output, {}
        """For each chain: its number, and its stateful instances since it last lost connections."""
        self.world.start().ready()
        self.watch = Watch(self.world, self._asked)
        self.swaps, self.dead_taps = [], set()
        for switch in self.world.switches.values():
            switch.table.break_tie = self.rng.choice  # Old and new entries tie for a moment.
        self.world.watch = self._move_packets
        self.forms = {id: [] for id in IDS + WIDE_IDS + FILE_IDS}
        """The forms of each chain that a switch may still be following."""
        self.promised, self.deferred, self.open, self.travellers = {}, set(), {}, []
        self.batches, self.last_deferred = {}, {}
        """For each chain, the latest request with a 202. It outdates any earlier one's answer."""
        self.overlapped = set()
        """Requests that ran beside another. That one may spoil a move and prevent its undoing."""
        self.in_place = Counter()
        """For each chain, the drains in a row that left its nodes and instances as they were."""
        self.counts = Counter()

    def go(self, steps):
        for _ in range(steps):
            self.step()
        self.finish()
        return self.counts + self.watch.counts

    def step(self):
        rng, world = self.rng, self.world
        moves = [self.arrive] * 5 + [self.update] * 3 + [self.depart] * 2 + [self.maintain]
        moves += [self.batch, self.reload, self.hurry, self.hurry, *[self.nothing] * 8]
        moves += [self.fail, self.heal] * 2 * self.faults
        rng.choices([*moves, self.crash, self.reoptimize], [1] * len(moves) + [0.7, 0.4])[0]()
        for _ in range(rng.choice((1, 3, 10, 30, 90))):
            if not world.act():
                self._land_packets()
                world.wait(world.now + 1)
        if rng.random() < 0.3:  # Let the switches catch up, so that the watchdog can be strict.
            while world.act() or world.controller.next_due() <= world.now:
                world.wait(world.now)
        self.check()

    # What happens

    def nothing(self):
        pass

    def arrive(self):
        self._request(commands.AddChain(self._draw(self._pick(present=False))))

    def update(self):
        chain = self._draw(self._pick(present=True))
        if (old := self.promised.get(chain.id)) and self.rng.random() < 0.7:
            chain = edited(self.rng, old, chain)
        self._request(commands.UpdateChain(chain))

    def depart(self):
        self._request(commands.RemoveChain(self._pick(present=True)))

    def batch(self):
        """Each entry is then followed as the single request that it stands for."""
        rng, entries = self.rng, []
        for id in rng.sample(IDS + WIDE_IDS, rng.randint(1, 4)):
            chain, old = self._draw(id), self.promised.get(id)
            if self.world.view(id) and rng.random() < 0.3:
                entries.append(commands.RemoveChain(id))
            else:
                entries.append(commands.UpdateChain(edited(rng, old, chain) if old else chain))
        puts = tuple(each.chain for each in entries if hasattr(each, "chain"))
        deletes = tuple(each.id for each in entries if hasattr(each, "id"))
        self._request(commands.Batch(puts, deletes, atomic=rng.random() < 0.6), entries)

    def hurry(self):
        for message_id in dict.fromkeys(message_id for message_id, _ in self.open):
            self.world.hurry(message_id)

    def reload(self):
        rng, world = self.rng, self.world
        if not world.controller.is_quiet():
            return
        self._collect()
        self._land_packets()
        chains, network = self._edit_file(), with_a_subnet(rng, world.network)
        changes = declared_changes(world.records(), chains)
        try:
            world.reload(chains, network if rng.random() < 0.3 else None)
        except BadInputError:
            self.counts["reloads refused"] += 1
        else:
            self.counts["reloads"] += 1
            self._note_file(changes)

    def reoptimize(self):
        self._request(commands.Reoptimize(reroute=self.rng.random() < 0.5, time_limit=0.2))

    def maintain(self):
        kind = self.rng.choice(("node", "link"))
        name = self.rng.choice(list(getattr(self.world.network, f"{kind}s")))
        self._request(
            commands.Drain(
                kind, name, self.rng.random() < 0.2, self.faults and self.rng.random() < 0.3
            )
        )

    def crash(self, chains=None):
        self._collect()
        self._land_packets()
        for id, chain in list(self.promised.items()):
            if self._is_paused(chain):
                del self.promised[id]
        self.world.crash()
        self.kept.clear()  # The last moves may not have been stored.
        for command in self.open.values():  # Unanswered, so either outcome is right.
            if not isinstance(command, commands.AddChain):
                self.promised.pop(_id(command), None)
                self.deferred.discard(_id(command))
        self.open.clear()
        self._send_packets()
        self._land_packets()
        if chains is not None:
            self.world.chains = chains
        elif self.faults and self.rng.random() < 0.3:  # No start refuses a clash.
            self.world.chains = self._edit_file()
        self._note_file(declared_changes(self.world.records(), self.world.chains))
        self.world.start()
        self.counts["crashes"] += 1

    def fail(self):
        rng, world = self.rng, self.world
        node, link = rng.choice(list(world.switches)), rng.choice(list(world.ends))
        box = rng.choice([*world.boxes.values()] or [None])
        switch, picky = world.switches[node], random.Random(rng.random())
        rng.choice(
            [
                lambda: world.set_link(link, False, silently=rng.random() < 0.3),
                lambda: world.set_power(node, False),
                lambda: world.set_reachable(node, False),
                lambda: setattr(switch, "stalled", True),
                lambda: setattr(switch, "refuses", lambda change: picky.random() < 0.2),
                lambda: self._delete_a_rule(switch),
                lambda: self._fill_a_table(switch),
                lambda: self._fill_a_table(switch),
                lambda: self._swap_cables(rng.sample(list(world.ends), 2)),
                lambda: world.renumber(node),
                self._start_without_an_ingress,
                lambda: world.slow_to_start.add(rng.choice(list(world.network.functions))),
                lambda: box and self._kill(box),
                lambda: box and setattr(box, "passes", box.mode == "tap"),
                lambda: box and setattr(box, "fails_open", True),
                lambda: world.will_not_start.add(rng.choice(list(world.network.functions))),
                lambda: setattr(world, rng.choice(("disk_full", "solver_dead")), True),
                lambda: self._request(commands.SetCompute(node, up=False)),
            ]
        )()
        self.counts["faults"] += 1

    def _start_without_an_ingress(self):
        """Start twice on a file with a new chain, while that chain's first switch is away."""
        rng, world = self.rng, self.world
        unused = sorted({*FILE_IDS} - {chain.id for chain in world.chains})
        self.heal(share=1)
        self.run_for(RECONNECT_SECONDS)
        if not unused or not world.controller.is_quiet():
            return
        chain = replace(self._draw(unused[0]), symmetric=False, translated_source=None)
        world.set_reachable(chain.source, False)
        self.crash([*world.chains, chain])
        self.run_for(rng.uniform(0.5, 8))
        self.crash(world.chains)
        self.run_for(RECONNECT_SECONDS + 5)
        if chain.source != chain.destination:  # Else no other switch sees its packets.
            leaks = find_leaks(world.network, [stored_policy(world)], dataplane_of(world))
            assert not [leak for leak in leaks if leak.chain == chain.id], leaks
            self.counts["starts without an ingress"] += 1

    def run_for(self, seconds):
        self._land_packets()
        self.world.run_for(seconds)

    def _kill(self, box):
        """Packets go on past a dead tap until the controller has heard of it."""
        self.world.kill_instance(box.instance.id)
        if box.mode == "tap":
            self.dead_taps.add(box.instance.id)
            self.world.switches[box.instance.node].dead_tap_ports.update(box.ports)
            self.watch.excuse(lambda: self.dead_taps.discard(box.instance.id) or True)

    def _delete_a_rule(self, switch):
        key = self.rng.choice([*switch.table.rules] or [0])
        wanted = lambda: self.world.part(Switches).by_node[switch.node].table  # noqa: E731
        claimed = key_of(rule) if (rule := switch.table.rules.pop(key, None)) else key
        self.watch.excuse(
            lambda: key in switch.table.rules or claimed not in wanted() or key in wanted().holes
        )

    def _fill_a_table(self, switch):
        table = self.rng.choice((PORTS, CLASSIFY, CLASSIFY))
        size = switch.table.rules.counts[table]
        switch.table.limits[table] = max(12, size + self.rng.randint(-4, 6))
        self.counts["full tables"] += 1

    def _swap_cables(self, pair, undo=False):
        world, silently = self.world, self.rng.random() < 0.3
        world.swap_cables(*pair, silently)
        self.swaps += [] if undo else [pair]
        self.counts["cables swapped"] += 1

        def is_known():
            wired = (s.ports for s in world.part(Links).states.values() if s.in_use)
            ends = (list(ports.items()) for ports in wired)
            return all(world.cables.get(one, [0, other])[1] == other for one, other in ends)

        self.watch.excuse(is_known)

    def heal(self, share=0.5):
        rng, world = self.rng, self.world
        while self.swaps and rng.random() < share:
            self._swap_cables(self.swaps.pop(), undo=True)
        for id in sorted(world.cut):
            if rng.random() < share:
                world.set_link(id, True)
        for node, switch in world.switches.items():
            if rng.random() < share:
                switch.reachable, switch.stalled, switch.refuses = True, False, None
                switch.table.limits.clear()
                world.set_power(node, True)
                self._request(commands.SetCompute(node, up=True))
        if rng.random() < share:
            world.disk_full = world.solver_dead = False
            world.will_not_start.clear()
            world.slow_to_start.clear()

    def finish(self):
        """Repair everything, see that the switches match the plan, and remove every chain."""
        world = self.world
        world.watch = lambda: None
        self.heal(share=1)
        world.run_for(12)
        world.run(lambda: world.controller.not_ready() is None and world.controller.is_quiet())
        self.check()
        for switch in world.switches.values():
            switch.table.break_tie = None
        views = world.controller.snapshot().chains.values()
        for view in views:
            if view.state == "active" and self._has_its_packets(view.chain, views):
                met = self._send(view.chain, reverse=False)
                planned = [step.instances for step in view.placement.steps]
                if all(world.boxes[id].passes for ids in planned for id in ids):
                    assert met.delivered, f"{view.chain.id} is active, and drops its packets"
                    assert all(i.id in ids for i, ids in zip(met.instances, planned, strict=True))
                    assert met.packet["eth_dst"] == world.mac(view.chain.destination)
                    if view.chain.symmetric:
                        assert self._send(view.chain, reverse=True).instances == met.instances[::-1]
                    self.counts["delivered at the end"] += 1
        for id in self.forms:
            world.ask(commands.RemoveChain(id))
        world.run_for(3)
        assert world.leftovers() == []

    # What must hold

    def check(self):
        self._collect()
        world, snapshot = self.world, self.world.controller.snapshot()
        plan = snapshot.plan()
        chains = [view.chain for view in snapshot.chains.values()]
        assert plan_faults(plan, world.network, chains) == []
        ledger = world.part(Ledger)
        assert ledger.bandwidth_left.min() > -1e-6
        assert world.part(Rebalancer).allowance.left() >= 0
        cores = Counter()
        for instance in (box.instance for box in world.boxes.values()):
            cores[instance.node] += world.network.functions[instance.function].cores
        assert all(cores[name] <= node.cores for name, node in world.network.nodes.items())
        for id, chain in self.promised.items():
            if not self._is_changing(id):
                assert id in snapshot.chains, f"{id} was acknowledged, and is gone"
                assert snapshot.chains[id].chain == chain
        for id in self.deferred:
            assert id in snapshot.chains or self._is_changing(id), f"{id} had a 202, and is gone"
        self._check_kept(snapshot.chains)
        self.watch.check()
        self._send_packets()

    def _check_kept(self, views):
        """A chain leaves a stateful instance only with an event that says so."""
        functions, states = self.world.network.functions, self.world.part(Registry).chains
        self.kept = {id: each for id, each in self.kept.items() if id in views}
        for id, state in states.items():
            if id in self.kept and state.promised:  # A step that was given up comes back as new.
                number, steps = self.kept[id]
                count = state.promised.functions.count
                self.kept[id] = number, {c: ids for c, ids in steps.items() if c[1] < count(c[0])}
            if (version := state.working) and not state.staged:
                steps = zip(copies(version.placement), version.placement.steps, strict=True)
                now = {c: s.instances for c, s in steps if functions[s.function].stateful}
                number, before = self.kept.get(id, (None, {}))
                for copy in before.keys() & now.keys() if number == state.number else ():
                    assert before[copy] == now[copy], f"{id} left {before[copy]} in silence"
                self.kept[id] = state.number, now
                self.counts["checks of kept instances"] += bool(now)
                self.counts["checks of spread steps"] += any(
                    s.instances[1:] for s in version.placement.steps
                )

    def _hear(self, output):
        self.on_output(output)
        for words in "to make room", "a spare move", "not admitted after all":
            if words in getattr(output, "message", ""):
                self.counts[f"moves: {words}"] += 1
        if isinstance(output, Event) and (move := DRAIN_MOVE.fullmatch(output.message)):
            self.in_place[output.chain] = (self.in_place[output.chain] + 1) * (move[1] == move[2])
            assert self.in_place[output.chain] < 5, f"{output.chain} moves in circles"
        if isinstance(output, Event) and output.kind in ("connections", "removed"):
            self.kept.pop(output.chain, None)
        elif isinstance(output, Event) and output.kind == "moved" and output.chain in self.kept:
            # A step that one update takes away and the next brings back is a new one.
            number, steps = self.kept[output.chain]
            now = output.message.partition("; was ")[0]
            counts = Counter(
                part.split()[0].rpartition("-")[0] for part in re.split("through |, ", now)[1:]
            )
            self.kept[output.chain] = (
                number,
                {c: ids for c, ids in steps.items() if c[1] < counts[c[0]]},
            )

    def _has_its_packets(self, chain, views):
        """Tell whether a chain is one of IDS, and no wide one can take or drop its packets."""
        rivals = (v.chain for v in views if v.chain.id not in IDS and v.chain.priority >= PRIORITY)
        return chain.id in IDS and not any(rivals)

    def _send_packets(self):
        for id in IDS:
            forms = self.forms[id]
            for chain in {_ends(form): form for form in forms[-3:]}.values():
                for reverse in (False, True)[: 1 + chain.symmetric]:
                    journey = self._send(chain, reverse)
                    self._judge(chain, reverse, journey, forms)
                    steady = self._is_owed(chain)
                    assert journey.delivered or self.faults or not steady, f"{id} lost a packet"
        followed = [chain for id, chain in self.promised.items() if id in IDS]
        if len(self.travellers) < 3 and followed:
            chain = self.rng.choice(followed)
            journey, packet = Journey(), self._packet(chain, False)
            way = self.world.travel(journey, chain.source, 1, packet)
            self.travellers.append((chain, journey, way, self.forms[chain.id].copy()))

    def _judge(self, chain, reverse, journey, forms):
        if journey.delivered is None or self.dead_taps:
            return
        self.counts["packets delivered"] += 1
        met = journey.functions[::-1] if reverse else journey.functions
        ends = journey.nodes[0], journey.delivered[0]
        wide = (form for id in WIDE_IDS + FILE_IDS for form in self.forms[id])
        if (self.faults or not self._is_owed(chain)) and any(
            {*ends} == {*_ends(w)[:2]} for w in wide
        ):
            return  # Whose packet it was is for the watchdog to say.
        assert any(
            _in_order(met, form)
            and (form.source, form.destination) == (ends[::-1] if reverse else ends)
            for form in forms
        ), f"a packet of {chain.id} went {journey.nodes} through {met}; allowed: {forms}"

    def _move_packets(self):
        if self.travellers and self.rng.random() < 0.2:
            self._advance(self.rng.choice(self.travellers))

    def _land_packets(self):
        """Time is about to pass, and a packet lives for less than a drain."""
        while self.travellers:
            self._advance(self.travellers[0])

    def _advance(self, traveller):
        chain, journey, way, forms = traveller
        if next(way, "ended") == "ended":
            self.travellers = [each for each in self.travellers if each is not traveller]
            self._judge(chain, False, journey, forms + self.forms[chain.id])
            steady = self._is_owed(chain)
            assert journey.delivered or self.faults or not steady, "a packet was lost on its way"

    # Bookkeeping

    def _pick(self, present):
        ids = IDS + WIDE_IDS
        apt = [id for id in ids if bool(self.world.view(id)) == present]
        return self.rng.choice(apt if apt and self.rng.random() < 0.9 else ids)

    def _draw(self, id):
        chain = random_chain(self.rng, self.world.network, id)
        if id in IDS:
            match = Match(protocol=6, destination_port=(_port(id), _port(id)))
            return replace(chain, match=match, priority=PRIORITY)
        return widened(self.rng, chain, self.world.network, PRIORITY - (not self.faults))

    def _edit_file(self):
        """Return the scenario's chains with a few added, changed, removed or exchanged."""
        rng, chains = self.rng, {chain.id: chain for chain in self.world.chains}
        for id in rng.sample(FILE_IDS, rng.randint(1, 3)):
            old, new = chains.pop(id, None), self._draw(id)
            if old is None or rng.random() < 0.8:
                chains[id] = edited(rng, old, new) if old else new
        if len(chains) > 1 and rng.random() < 0.3:
            field, pair = rng.choice(("priority", "match")), rng.sample(list(chains.values()), 2)
            for one, other in pair, pair[::-1]:
                chains[one.id] = replace(
                    one, translated_source=None, **{field: getattr(other, field)}
                )
        return list(chains.values())

    def _note_file(self, changes):
        self.watch.reload(changes)
        for id, chain in changes.items():
            self.forms[id] += [chain] if chain else []

    def _request(self, command, entries=None):
        for entry in entries or [command]:
            if hasattr(entry, "chain"):
                self.forms[entry.chain.id].append(entry.chain)
            if id := _id(entry):
                self.watch.allow(id, getattr(entry, "chain", None))
        message_id = self.world.submit(command)
        self.open |= {(message_id, i): entry for i, entry in enumerate(entries or [command])}
        if entries:
            self.batches[message_id] = command
        if len(self.open) > 1:
            self.overlapped.update(message_id for message_id, _ in self.open)

    def _asked(self):
        return [(_id(c), getattr(c, "chain", None)) for c in self.open.values() if _id(c)]

    def _collect(self):
        for key in [key for key in self.open if key[0] in self.world.answers]:
            message_id, command = key[0], self.open.pop(key)
            answer = self.world.answers[message_id]
            if batch := self.batches.pop(message_id, None):
                self.counts[f"{'atomic ' * batch.atomic}batch: {type(answer).__name__}"] += 1
            if isinstance(answer, commands.BatchAnswers):
                answer = answer.answers[_id(command)]
            self.counts[f"{type(command).__name__}: {type(answer).__name__}"] += 1
            id, refusal = _id(command), getattr(answer, "kind", None)
            if isinstance(answer, commands.Reoptimized):
                self.counts["moves"] += len(answer.moves)
                if not self.faults and message_id not in self.overlapped:
                    assert answer.cost_after <= answer.cost_before, answer
            elif isinstance(answer, commands.Accepted):
                view, outdated = self.world.view(id), message_id < self.last_deferred.get(id, -1)
                if view and view.chain == command.chain and view.state == "active" and not outdated:
                    self.promised[id] = command.chain
                else:
                    self.promised.pop(id, None)
                if not self.faults and not self._is_changing(id) and id in self.promised:
                    self.forms[id] = [command.chain]
            elif isinstance(answer, commands.Deferred):
                self.promised.pop(id, None)
                self.last_deferred[id] = message_id
                self.deferred |= {id} if self.world.view(id) else set()
            elif refusal == "unavailable" or (
                isinstance(command, commands.RemoveChain) and refusal != "conflict"
            ):
                self.promised.pop(id, None)
                self.deferred.discard(id)
            elif refusal in ("conflict", "not_found") and hasattr(command, "chain"):
                self.forms[id] = [f for f in self.forms[id] if f is not command.chain]

    def _is_changing(self, id):
        return any(_id(command) == id for command in self.open.values())

    def _is_owed(self, chain):
        """Tell whether the chain was promised these packets, and nobody has asked otherwise."""
        promised = self.promised.get(chain.id)
        return (
            promised
            and not self._is_paused(chain)
            and _ends(promised) == _ends(chain)
            and all(
                not isinstance(command, commands.RemoveChain)
                and _ends(command.chain) == _ends(chain)
                for command in self.open.values()
                if _id(command) == chain.id
            )
        )

    def _is_paused(self, chain):
        state = self.world.controller and self.world.part(Registry).chains.get(chain.id)
        return state and any(version.fault == PAUSED for version in state.versions())

    def _packet(self, chain, reverse):
        if reverse:
            ends, ports = (
                (chain.destination, chain.source),
                {"tcp_src": _port(chain.id), "tcp_dst": 40000},
            )
        else:
            ends, ports = (chain.source, chain.destination), {"tcp_dst": _port(chain.id)}
        return self.world.packet(*ends, **ports)

    def _send(self, chain, reverse):
        node = chain.destination if reverse else chain.source
        return self.world.send(node, 1, self._packet(chain, reverse))


def _in_order(met, chain):
    wanted = [name for name in chain.functions if name in met or name not in chain.bypass]
    return met == wanted if chain.order is None else sorted(met) == sorted(wanted)


def _id(command):
    return command.chain.id if hasattr(command, "chain") else getattr(command, "id", None)


def _ends(chain):
    return chain.source, chain.destination, chain.symmetric


def _port(id):
    return 1000 + IDS.index(id)


if __name__ == "__main__":
    steps, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    total = Counter()
    for seed in range(first, first + steps // STEPS_PER_RUN):
        try:
            total += Run(seed, faults=seed % 3 > 0, erratic=seed % 5 == 4, moving=seed % 4 == 1).go(
                STEPS_PER_RUN
            )
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print(f"{steps} steps:", ", ".join(f"{n} {what}" for what, n in sorted(total.items())))

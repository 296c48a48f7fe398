"""The controller's logic in a world with no threads and no real time.

Everything that can happen next is one action, chosen by a seeded generator: a switch applies one
change, an event arrives, a commit lands, a driver returns. So a test can look, or crash the
controller, between any two of them.
"""

import json
import random
import time
from itertools import count

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.controller import Controller, Environment
from orchestrator.control.messages import effects, openflow
from orchestrator.control.messages.commands import AddChain
from orchestrator.control.messages.views import Event
from orchestrator.control.network.switches import Switches
from orchestrator.control.settings import Options
from orchestrator.model.ledger import Ledger
from orchestrator.placement.budget import Budget
from orchestrator.service.encoding import decode, encode
from orchestrator.steering.desired_table import Change
from orchestrator.steering.frames import SENDER
from orchestrator.steering.rules import CONTROLLER, LEARNT, OWNER
from tests.support.fake import frames
from tests.support.fake.boxes import Box
from tests.support.fake.fabric import Fabric, Switch
from tests.support.fake.flow_table import frame_of, packet_of


class FakeNetwork(Fabric):
    def __init__(self, network, chains=(), seed=0, **options):
        super().__init__(network)
        self.chains, self.options, self.rng = chains, Options(**options), random.Random(seed)
        self.now, self.store, self.answers, self.changes = 0.0, {}, {}, []
        self.disk_full = self.solver_dead = self.calls_hang = False
        self.will_not_start, self.slow_to_start, self.keeps_events = set(), set(), True
        self.watch, self.on_output, self.errors = lambda: None, lambda output: None, 0
        self.controller, self._calls, self._message_ids = None, [], count(1)
        self.on_start, self.last_words, self.silent_hosts = lambda box: None, {}, set()
        self._order_ids, self._parts, self.hangs = count(1), {}, lambda effect: False
        self._by_datapath = {switch.datapath_id: switch for switch in self.switches.values()}

    # The controller

    def start(self):
        self.controller = self._new_controller(self.network, self.chains)
        self._reconnect()
        self._step()
        return self

    def reload(self, chains=None, network=None):
        """Do as the service does: a new controller takes over the connections, or it raises."""
        self.run(self.controller.is_quiet)
        chains, network = self.chains if chains is None else chains, network or self.network
        controller = self._new_controller(network, chains, self.controller.handover())
        self.controller.close()
        self.controller, self.chains, self.network = controller, chains, network
        for switch in self.switches.values():
            switch.events.clear()
            self._announce(switch)
        self._step()
        return self

    def records(self):
        return decode({key: json.loads(text) for key, text in self.store.items()})

    def _new_controller(self, network, chains, handover=None):
        clock, secret = lambda: self.now, self.rng.randbytes(8)
        environment = Environment(clock, clock, secret, self._order_ids)
        return Controller(network, self.options, environment, handover).start(
            self.records(), chains
        )

    def ready(self):
        self.run(lambda: self.controller.not_ready() is None)
        return self

    def crash(self):
        """Kill the controller. Of what it had ordered, any part may still happen."""
        for switch in self.switches.values():
            for _ in range(self.rng.randint(0, len(switch.orders))):
                if switch.orders and not switch.stalled:
                    self._obey(switch)
            self._disconnect(switch)
            switch.events.clear()
        for call in self._calls:
            if isinstance(call.effect, effects.Save):
                self._commit(call.effect, self.rng.randint(0, len(call.effect.records)))
            elif self.rng.random() < 0.5 and not isinstance(call.effect, effects.Solve):
                self._carry_out(call.effect)
        self._calls.clear()
        self.controller.close()
        self.controller = None

    def restart(self):
        self.crash()
        return self.start().ready()

    def submit(self, command):
        message_id = next(self._message_ids)
        self.controller.handle(effects.Request(message_id, command))
        self._step()
        return message_id

    def ask(self, command):
        message_id = self.submit(command)
        self.run(lambda: message_id in self.answers)
        return self.answers[message_id]

    def hurry(self, message_id):
        """Tell the controller that a request's client has waited long enough."""
        self.controller.handle(effects.Overdue(message_id))
        self._step()

    def add(self, chain):
        view = self.ask(AddChain(chain)).chain
        assert view.state == "active"
        return view

    def view(self, id):
        return self.controller.chain(id)

    def ping(self, source, destination, **fields):
        port = self.network.hosts(source)[0].port
        return self.send(source, port, self.packet(source, destination, **fields))

    def part(self, kind):
        """Return the running controller's one part of some class."""
        if self._parts.get(Controller) is not self.controller:
            parts, seen = [self.controller], {id(self.controller)}
            self._parts = {}
            for part in parts:
                self._parts.setdefault(type(part), part)
                if type(part).__module__.startswith("orchestrator.control"):
                    held = {id(each): each for each in getattr(part, "__dict__", {}).values()}
                    parts += [each for key, each in held.items() if key not in seen]
                    seen.update(held)
        return self._parts[kind]

    def leftovers(self):
        """Return whatever chains have left in the switches, the drivers, the store or memory."""
        switches, ledger = self.switches.values(), self.part(Ledger)
        return [
            *(
                r
                for s in switches
                for r in s.table.rules.values()
                if 0 < r.cookie - OWNER < 2**48 and r.cookie != LEARNT
            ),
            *(group for switch in switches for group in switch.table.groups),
            *(meter for switch in switches for meter in switch.table.meters),
            *(id for state in self.part(Switches).by_node.values() for id in state.meters.taken),
            *self.boxes,
            *(end for end, pool in self.part(PathAllocator).labels.items() if len(pool)),
            *self.part(Registry).by_key,
            *self.part(Reconciler).route_users.counts,
            *self.part(Classifier).guards,
            *ledger.instances,
            *ledger.placements,
            *(key for key in self.store if key.startswith(("chain/", "neighbours/", "instance/"))),
        ]

    # Time

    def run(self, until, seconds=120):
        deadline = self.now + seconds
        while not until():
            assert self.now < deadline, "it never happened"
            self.act() or self.wait(deadline)

    def run_for(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.act() or self.wait(end)

    def wait(self, end):
        self.now = max(self.now, min(self.controller.next_due(), end))
        self._reconnect()
        self._step()

    def act(self):
        """Take one action, and tell whether there was any."""
        choices = [(self._finish, call) for call in self._calls if not self._hangs(call.effect)]
        for switch in self.switches.values():
            if switch.orders and not switch.stalled:
                choices.append((self._obey, switch))
            if switch.events:
                choices.append((self._report, switch))
        if not choices:
            return False
        action, subject = self.rng.choice(choices)
        action(subject)
        self.watch()
        return True

    # Faults

    def set_link(self, id, up, silently=False):
        (self.cut.discard if up else self.cut.add)(id)
        if not silently:
            self._update_carrier(id)

    def set_power(self, node, on):
        switch = self.switches[node]
        switch.powered = on
        if not on:
            self._disconnect(switch)
            switch.table.rules.clear()
            switch.table.meters.clear()
            switch.table.groups.clear()
        for id, ends in self.ends.items():
            if node in dict(ends):
                self._update_carrier(id)

    def swap_cables(self, one, other, silently=False):
        """Exchange the second plugs of two cables. A patch panel can do so and keep the carrier."""
        for id in () if silently else sorted({one, other} - self.cut):
            self.cut.add(id)
            self._update_carrier(id)
            self.cut.remove(id)
        self.ends[one][1], self.ends[other][1] = self.ends[other][1], self.ends[one][1]
        for id in one, other:
            self.plug(id)
            self._update_carrier(id)

    def renumber(self, node):
        """Bring a switch back empty, with its cables and instances on other port numbers."""
        self.set_power(node, False)
        switch = self.switches[node]
        old = sorted(switch.ports.keys() - switch.hosts)
        new = dict(zip(old, old[1:] + old[:1], strict=True)) | {n: n for n in switch.hosts}
        switch.ports = {new[n]: port._replace(number=new[n]) for n, port in switch.ports.items()}
        for box in {id(box): box for box in switch.boxes.values()}.values():
            box.ports = tuple(map(new.get, box.ports))
        switch.boxes = {new[n]: box for n, box in switch.boxes.items()}
        self.cables.clear()
        for cable, ends in self.ends.items():
            ends[:] = [(n, new[port] if n == node else port) for n, port in ends]
            self.plug(cable)
        self.set_power(node, True)

    def clone(self, node, ports):
        """Have a switch with no cables connect under a node's datapath id."""
        datapath_id = self.switches[node].datapath_id
        clone = Switch(f"clone of {node}", datapath_id)
        clone.ports = {number: openflow.Port(number, f"eth{number}", True) for number in ports}
        self.switches[clone.node] = self._by_datapath[datapath_id] = clone
        return clone

    def remove_clone(self, node):
        del self.switches[f"clone of {node}"]
        self._by_datapath[self.switches[node].datapath_id] = self.switches[node]

    def set_reachable(self, node, reachable):
        self.switches[node].reachable = reachable
        if not reachable:
            self._disconnect(self.switches[node])

    def kill_instance(self, id):
        if box := self.boxes.pop(id, None):
            switch = self.switches[box.instance.node]
            for number in dict.fromkeys(box.ports):
                del switch.boxes[number]
                self._tell(switch, openflow.PortChanged, switch.ports.pop(number), True)

    def _update_carrier(self, id):
        up = id not in self.cut and all(self.switches[n].powered for n, _ in self.ends[id])
        for node, number in self.ends[id]:
            switch = self.switches[node]
            switch.ports[number] = switch.ports[number]._replace(up=up)
            self._tell(switch, openflow.PortChanged, switch.ports[number])

    # Switches

    def _tell(self, switch, event, *values):
        if switch.connected:
            switch.events.append(event(switch.datapath_id, *values))

    def _reconnect(self):
        for switch in self.switches.values():
            if switch.powered and switch.reachable and not (switch.connected or switch.stalled):
                switch.connected = True
                switch.events = type(switch.events)(filter(_is_farewell, switch.events))
                self._announce(switch)

    def _announce(self, switch):
        self._tell(
            switch,
            openflow.SwitchUp,
            tuple(switch.ports.values()),
            switch.max_meters,
            254,
            switch.max_groups,
        )

    def _disconnect(self, switch):
        self._tell(switch, openflow.SwitchDown)
        switch.connected = False
        switch.orders.clear()
        switch.errors.clear()

    def _report(self, switch):
        self.controller.handle(switch.events.popleft())
        self._step()

    def _obey(self, switch):
        match switch.orders.popleft():
            case Change() as change:
                refused = switch.refuses and switch.refuses(change)
                if error := "table full" if refused else switch.table.apply(change):
                    switch.errors.append((change, error))
                    self.errors += 1
                else:
                    self.changes.append((switch.node, change))
            case openflow.Program(_, message_id):
                self._tell(switch, openflow.Programmed, message_id, tuple(switch.errors))
                switch.errors.clear()
            case openflow.ReadTables(_, message_id):
                rules = tuple(r for r in switch.table.rules.values() if r.is_ours)
                others = tuple(r for r in switch.table.rules.values() if not r.is_ours)
                meters = tuple(switch.table.meters.values())
                groups = tuple(switch.table.groups.values())
                self._tell(switch, openflow.TablesRead, message_id, rules, meters, others, groups)
            case openflow.SendFrame(_, _, frame, group) if group is not None:
                for _, packet in switch.table.through_group(group, packet_of(frame)):
                    self._tell(switch, openflow.FrameReceived, CONTROLLER, frame_of(packet))
            case openflow.SendFrame(_, port, frame) if port in switch.hosts and frame[
                6:12
            ] == SENDER.to_bytes(6):
                self._answer_as_host(switch.node, port, packet_of(frame))
            case openflow.SendFrame(_, port, frame):
                self.inject(switch.node, port, frame, leaving=True)

    def _answer_as_host(self, node, port, question):
        """A port's one host has the first address of each of its prefixes."""
        target, mac = (
            question.get("arp_tpa") or question.get("ipv6_nd_target"),
            self.mac(node, port),
        )
        prefixes = (p for h in self.network.hosts(node) if h.port == port for p in h.addresses)
        for address in (prefix[prefix.num_addresses > 2] for prefix in prefixes):
            if int(address) == target and node not in self.silent_hosts:
                if address.version == 4:
                    layer = frames.arp(address, "0.0.0.0", 2, mac)
                else:
                    layer = frames.ip(address, "fe80::1", frames.icmpv6(136, target=address))
                self.inject(node, port, frames.ethernet(layer, source=mac, destination=SENDER))

    def inject(self, node, port, frame, leaving=False):
        journey = self.send(node, port, packet_of(frame), leaving)
        if journey.punted:
            node, port, packet = journey.punted
            self._tell(self.switches[node], openflow.FrameReceived, port, frame_of(packet))

    def _step(self):
        for output in self.controller.step():
            self.on_output(output)
            if isinstance(output, effects.Reply):
                assert output.message_id not in self.answers
                self.answers[output.message_id] = output.answer
            elif isinstance(output, effects.Call):
                self._calls.append(output)
            elif isinstance(output, openflow.Disconnect):
                self._disconnect(self._by_datapath[output.datapath_id])
            elif not isinstance(output, Event):
                switch = self._by_datapath[output.datapath_id]
                # Orders for an earlier connection are dropped with it.
                if switch.connected and not any(map(_is_greeting, switch.events)):
                    is_program = isinstance(output, openflow.Program)
                    switch.orders.extend([*(output.every_change() if is_program else ()), output])

    # The store, the drivers and the solver

    def _hangs(self, effect):
        starts = isinstance(effect, effects.Start)
        is_slow = starts and effect.instance.function in self.slow_to_start
        return self.calls_hang or is_slow or self.hangs(effect)

    def _finish(self, call):
        self._calls.remove(call)
        self.controller.handle(effects.Returned(call.message_id, *self._carry_out(call.effect)))
        self._step()

    def _carry_out(self, effect):
        match effect:
            case effects.Save():
                self._commit(effect)
                return None, "disk full" if self.disk_full else None
            case effects.Start(instance) if instance.function in self.will_not_start:
                return None, "no such image"
            case effects.Start(instance):
                return self.start_instance(instance), None
            case effects.ReadLog(instance):
                return self.last_words.get(instance.function, ""), None
            case effects.Check(instance):
                return instance.id in self.boxes, None
            case effects.Stop(instance):
                return self.kill_instance(instance.id), None
            case effects.StopOrphan():
                return False, None
            case effects.Search(work):
                return work(), None
            case effects.Solve() if self.solver_dead:
                return None, "the solver's process died"
            case effects.Solve(work, seconds):
                return self.solve(work, seconds)

    def solve(self, work, seconds):
        return work(Budget(time.monotonic, seconds)), None

    def _commit(self, save, count=None):
        changes = [] if self.disk_full else list(encode(save.records).items())[:count]
        for key, document in changes:
            if document is None:
                self.store.pop(key, None)
            elif self.keeps_events or not key.startswith("event/"):
                self.store[key] = json.dumps(document)

    def start_instance(self, instance):
        assert instance.id not in self.boxes, f"{instance.id} was started twice"
        switch, names = self.switches[instance.node], (f"{instance.id}-in", f"{instance.id}-out")
        function = self.network.functions[instance.function]
        numbers = {
            name: switch.add_port(name)
            for name in names[: 1 if function.mode == "tap" else function.ports]
        }
        names = names[0], names[len(numbers) - 1]
        self.boxes[instance.id] = box = Box(instance, function, tuple(map(numbers.get, names)))
        self.on_start(box)
        for number in numbers.values():
            switch.boxes[number] = box
            self._tell(switch, openflow.PortChanged, switch.ports[number])
        return effects.Attachment(names, box.macs)


def _is_greeting(event):
    return isinstance(event, openflow.SwitchUp | openflow.SwitchDown)


def _is_farewell(event):
    return isinstance(event, openflow.SwitchDown)

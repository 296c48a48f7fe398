"""Every way that one packet can take, for the oracle.

A packet is a dict, as in the fake flow table. A MAC address that is absent is unknown.
"""

from typing import NamedTuple

from orchestrator.steering.rules import CONTROLLER, FOREIGN, IN_PORT, VLAN_PRESENT
from tests.support.fake.flow_table import FlowTable
from tests.support.fake.packets import PLAIN_TAG, tags_of, with_tags

MACS = "eth_src", "eth_dst"
OWN = "own"
"""The source MAC address of what a router sends."""
LOOP, UNFOLLOWED = "loop", "unfollowed"


class State(NamedTuple):
    at: tuple
    fields: dict
    translated: frozenset = frozenset()
    """Holds "src" and "dst" once a NAT has changed them."""


class Journeys:
    def __init__(self, network, dataplane):
        self.dataplane = dataplane
        self.modes = {name: each.effective_mode for name, each in network.functions.items()}
        self.instances = {
            (i.node, p): (i.function, ps) for i, ps in dataplane.instances for p in ps
        }
        self.tables = {node: FlowTable() for node in dataplane.tables}
        self.with_macs = {node: [] for node in dataplane.tables}
        for node, rules in dataplane.tables.items():
            for rule in rules:
                if any(name in MACS for name, _ in rule.match):
                    self.with_macs[node].append(rule)
                else:
                    self.tables[node].rules[rule.key] = rule

    def ends(self, state, translate, met=(), path=()):
        """Yield LOOP, UNFOLLOWED, or what was met, the host port and whether a tag is left.

        `translate(end, functions)` returns each set of fields that NATs among them may write.
        """
        if state in path or len(state.fields.get("inner_vlans", ())) >= 8:
            yield LOOP
            return
        node, path = state.at[0], (*path, state)
        for output in self._outputs(state.at, state.fields):
            if output == UNFOLLOWED:
                yield UNFOLLOWED
                continue
            port, sent, tapped = output
            here, seen = (node, port), (*met, *((function, None) for function in tapped))
            if here in self.instances:
                for onward, crossed in self._cross(
                    State(here, sent, state.translated), translate, seen
                ):
                    yield from self.ends(onward, translate, crossed, path)
            elif far := self.dataplane.cables.get(here):
                yield from self.ends(State(far, sent, state.translated), translate, seen, path)
            elif here in self.dataplane.hosts:
                yield seen, here, "vlan_vid" in sent

    # Instances

    def _cross(self, state, translate, met):
        (node, port), fields, translated = state
        function, (first, second) = self.instances[node, port]
        mode, is_tagged = self.modes[function], "vlan_vid" in fields
        if mode == "tap":
            return []
        if mode == "routed":
            if is_tagged or "ip_proto" not in fields:
                return []
            fields = {k: v for k, v in fields.items() if k not in MACS} | {"eth_src": OWN}
        if not (mode == "bridge" and is_tagged):
            met = *met, (function, None if first == second else port == first)
        nats = {}
        if mode != "bridge" and port == second:
            nats["dst"] = {function}
        if mode == "routed":
            forwards = {name for name, way in met if way is not False}
            nats["src"] = {name for name in forwards if self.modes[name] not in ("bridge", "tap")}
        states = [State((node, first + second - port), fields, translated)]
        for end in nats.keys() - translated:
            states += [
                State(each.at, each.fields | new, each.translated | {end})
                for new in translate(end, nats[end])
                for each in states
            ]
        return [(each, met) for each in states]

    # Switches

    def _outputs(self, at, fields):
        """A switch reads one tag. It takes a second for the frame's type, and sees no further."""
        if at[0] not in self.tables:
            return []
        tags, outputs = tags_of(fields), []
        pending = [(0, with_tags(fields, tags[:1]), ())]
        while pending:
            table, packet, tapped = pending.pop()
            seen = packet
            if tags[1:]:
                seen = {name: packet[name] for name in (*MACS, "vlan_vid") if name in packet}
                seen["eth_type"] = PLAIN_TAG[0]
            for rule in self._winners(at[0], table, {"vlan_vid": 0, **seen, "in_port": at[1]}):
                for after in self._run(at, rule.actions, packet, tags[1:], tapped, outputs):
                    pending += [(rule.goto, *after)] if rule.goto else []
        return [each for i, each in enumerate(outputs) if each not in outputs[:i]]

    def _winners(self, node, table, packet):
        """Return every rule that wins for some side of a tie, or some value of an unknown MAC."""
        sure, unsure = [], []
        if best := self.tables[node].rules.best(table, packet, sure.extend):
            sure.append(best)
        for rule in self.with_macs[node]:
            known = [(name, v) for name, v in rule.match if name in packet or name not in MACS]
            if rule.table == table and all(_holds(v, packet.get(name)) for name, v in known):
                (sure if len(known) == len(rule.match) else unsure).append(rule)
        floor = max((rule.priority for rule in sure), default=0)
        return [rule for rule in sure + unsure if rule.priority >= floor]

    def _run(self, at, actions, packet, hidden, tapped, outputs):
        """Add to `outputs`, and yield the packet and its taps for each choice of buckets."""
        if not actions:
            yield packet, tapped
            return
        (kind, value), ways = actions[0], [tapped]
        if kind == "group":
            ways = self._group(at, value, packet, hidden, tapped, outputs)
        elif kind != "output":
            packet = _changed(packet, kind, value)
        elif value not in (at[1], CONTROLLER):
            port = at[1] if value == IN_PORT else value
            sent = with_tags(packet, tags_of(packet) + hidden)
            outputs.append((port, sent, tapped))
            function, ports = self.instances.get((at[0], port), (None, None))
            if self.modes.get(function) == "tap" and port == ports[0] and "vlan_vid" not in sent:
                ways = [(*tapped, function)]
        for way in ways:
            yield from self._run(at, actions[1:], packet, hidden, way, outputs)

    def _group(self, at, id, packet, hidden, tapped, outputs):
        groups = {group.id: group.buckets for group in self.dataplane.groups.get(at[0], ())}
        buckets = [bucket for bucket in groups.get(id, ()) if FOREIGN not in bucket.actions]
        if id not in groups or len(buckets) < len(groups[id]):
            outputs.append(UNFOLLOWED)
        runs = (self._run(at, b.actions, packet, hidden, tapped, outputs) for b in buckets)
        return {way for run in runs for _, way in run} or {tapped}


def _holds(given, value):
    wanted, mask = given if isinstance(given, tuple) else (given, -1)
    return value not in (None, OWN) and value & mask == wanted


def _changed(packet, kind, value):
    if kind == "push_vlan":
        return with_tags(packet, [(VLAN_PRESENT, PLAIN_TAG), *tags_of(packet)])
    if kind == "pop_vlan":
        return with_tags(packet, tags_of(packet)[1:])
    return packet if kind == "foreign" else packet | {kind: value}

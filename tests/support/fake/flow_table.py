"""A fake OpenFlow 1.3 pipeline over the plain rules of `orchestrator.steering.rules`.

A packet is a dict of OXM field names to integers. `vlan_vid` is the outer tag with VLAN_PRESENT
set, and is absent when the packet is untagged. Tags under it are the tuple `inner_vlans`. Other
keys ride along untouched.

Like Open vSwitch with its default `vlan-limit`, a switch reads one tag. In a packet that arrives
with more, it takes the second tag's type for the `eth_type`, and sees nothing beyond, even after
a pop.
"""

import hashlib
from collections import Counter
from collections.abc import MutableMapping

from orchestrator.steering.rules import (
    CONTROLLER,
    IN_PORT,
    OWNER_MASK,
    VLAN_PRESENT,
    Action,
    Group,
    Meter,
)
from tests.support.fake.packets import (
    PLAIN_TAG,
    frame_of,
    packet_of,
    tags_of,
    with_field,
    with_tags,
)

__all__ = ["FlowTable", "frame_of", "packet_of"]

TABLES = 254
_IP = "eth_type", (0x0800, 0x86DD)
_FIELDS = {
    "in_port": (32, None),
    "eth_dst": (48, None),
    "eth_src": (48, None),
    "eth_type": (16, None),
    "vlan_vid": (13, None),
    "ip_proto": (8, _IP),
    "ipv4_src": (32, ("eth_type", (0x0800,))),
    "ipv4_dst": (32, ("eth_type", (0x0800,))),
    "ipv6_src": (128, ("eth_type", (0x86DD,))),
    "ipv6_dst": (128, ("eth_type", (0x86DD,))),
    "tcp_src": (16, ("ip_proto", (6,))),
    "tcp_dst": (16, ("ip_proto", (6,))),
    "udp_src": (16, ("ip_proto", (17,))),
    "udp_dst": (16, ("ip_proto", (17,))),
    "sctp_src": (16, ("ip_proto", (132,))),
    "sctp_dst": (16, ("ip_proto", (132,))),
    "icmpv4_type": (8, ("ip_proto", (1,))),
    "icmpv4_code": (8, ("ip_proto", (1,))),
    "arp_op": (16, ("eth_type", (0x0806,))),
    "arp_spa": (32, ("eth_type", (0x0806,))),
    "arp_tpa": (32, ("eth_type", (0x0806,))),
    "arp_sha": (48, ("eth_type", (0x0806,))),
    "arp_tha": (48, ("eth_type", (0x0806,))),
    "icmpv6_type": (8, ("ip_proto", (58,))),
    "icmpv6_code": (8, ("ip_proto", (58,))),
    "ipv6_nd_target": (128, ("icmpv6_type", (135, 136))),
    "ipv6_nd_sll": (48, ("icmpv6_type", (135,))),
    "ipv6_nd_tll": (48, ("icmpv6_type", (136,))),
}
"""Each field's width in bits, and the field and values that it presupposes."""
_MAX_GROUP = 0xFFFFFF00
_NEVER_MASKED = {"in_port", "eth_type", "ip_proto", "arp_op"} | {
    f"icmpv{version}_{part}" for version in (4, 6) for part in ("type", "code")
}


class FlowTable:
    """One switch's tables. Tests may also write to `rules`, `meters` and `groups`."""

    def __init__(self):
        self.rules = _Rules()
        self.meters = {}
        self.groups = {}
        self.limits = {}
        """The most rules that a table holds, by its number. A full table still replaces rules."""
        self.unmaskable = set()
        """The fields on which this switch refuses a mask, beyond those on which any does."""
        self.break_tie = None
        """Picks one from a list of tied rules that differ in effect. If None, such a tie raises."""

    def apply(self, change):
        """Carry out a change, or return the error that a switch would give."""
        if isinstance(change.item, Meter):
            return self._change_meter(change.verb, change.item)
        if isinstance(change.item, Group):
            return self._change_group(change.verb, change.item)
        rule = change.item
        if error := _match_error(rule.match, self.unmaskable):
            return error
        if change.verb == "delete":
            present = self.rules.get(rule.key)
            if present and not (present.cookie ^ rule.cookie) & OWNER_MASK:
                del self.rules[rule.key]
            return None
        if error := self._instruction_error(rule) or self._action_error(rule.actions, rule.match):
            return error
        limit = self.limits.get(rule.table)
        is_full = limit is not None and self.rules.counts[rule.table] >= limit
        if is_full and rule.key not in self.rules:
            return "OFPFMFC_TABLE_FULL"
        self.rules[rule.key] = rule
        return None

    def process(self, in_port, packet, met=None):
        """Return each port that the packet leaves by, with the packet as it leaves.

        The rules that it meets are appended to `met`, if that is given.
        """
        sent = []
        table, seen = 0, _seen(packet)
        while table is not None:
            rule = self.rules.best(
                table, {"vlan_vid": 0, **seen, "in_port": in_port}, self.break_tie
            )
            if rule is None:
                break
            if met is not None:
                met.append(rule)
            packet, seen = self._run(rule.actions, in_port, packet, seen, sent)
            table = rule.goto
        return sent

    def through_group(self, id, packet):
        """Return what `process` does, for a packet that the controller sends to a group."""
        sent = []
        self._run([Action("group", id)], CONTROLLER, packet, _seen(packet), sent)
        return sent

    def _run(self, actions, in_port, packet, seen, sent):
        """Add what the actions output to `sent`. Return the packet, and what lookups see of it."""
        for action in actions:
            if action.kind == "group":
                if (group := self.groups.get(action.value)) and (buckets := group.buckets):
                    bucket = buckets[_select([each.weight for each in buckets], seen)]
                    self._run(_action_set(bucket.actions), in_port, packet, seen, sent)
            elif action.kind != "output":
                sees_all = seen is packet
                packet = _rewritten(packet, action)
                seen = packet if sees_all else _rewritten(seen, action)
            elif action.value != in_port:
                sent.append((in_port if action.value == IN_PORT else action.value, dict(packet)))
        return packet, seen

    def _change_group(self, verb, group):
        if verb == "add" and not 0 <= group.id <= _MAX_GROUP:
            return "OFPGMFC_INVALID_GROUP"
        if verb == "delete":
            if self.groups.pop(group.id, None):
                use = Action("group", group.id)
                for rule in [rule for rule in self.rules.values() if use in rule.actions]:
                    del self.rules[rule.key]
            return None
        if verb == "add" and group.id in self.groups:
            return "OFPGMFC_GROUP_EXISTS"
        if verb == "modify" and group.id not in self.groups:
            return "OFPGMFC_UNKNOWN_GROUP"
        for bucket in group.buckets:
            assert 0 <= bucket.weight <= 0xFFFF, f"a weight does not fit in 16 bits: {group}"
            if error := self._action_error(bucket.actions, None):
                return error
        self.groups[group.id] = group
        return None

    def _action_error(self, actions, match):
        """A bucket has no match, so nothing is presupposed of its packets."""
        given = dict(match or ())
        vid = given.get("vlan_vid", 0)
        tags = int(bool((vid[0] if isinstance(vid, tuple) else vid) & VLAN_PRESENT))
        for kind, value in actions:
            lacks_tag = kind in ("pop_vlan", "vlan_vid") and not tags
            if match is not None and (lacks_tag or (kind in _FIELDS and _lacks(given, kind))):
                return "OFPBAC_MATCH_INCONSISTENT"
            if kind == "vlan_vid" and value >> 12 != 1:
                return "OFPBAC_BAD_SET_ARGUMENT"
            if kind == "output" and not 0 < value < 0xFFFFFFFF:
                return "OFPBAC_BAD_OUT_PORT"
            if kind == "group" and value not in self.groups:
                return "OFPBAC_BAD_OUT_GROUP"
            if kind not in ("output", "group", "push_vlan", "pop_vlan", "foreign", *_FIELDS):
                return "OFPBAC_BAD_TYPE"
            tags += (kind == "push_vlan") - (kind == "pop_vlan")
        return None

    def _change_meter(self, verb, meter):
        if not 0 < meter.id <= 0xFFFF0000:
            return "OFPMMFC_INVALID_METER"
        if verb == "delete":
            if self.meters.pop(meter.id, None):
                for rule in [rule for rule in self.rules.values() if rule.meter == meter.id]:
                    del self.rules[rule.key]
            return None
        if verb == "add" and meter.id in self.meters:
            return "OFPMMFC_METER_EXISTS"
        if verb == "modify" and meter.id not in self.meters:
            return "OFPMMFC_UNKNOWN_METER"
        if not 0 < meter.kbit_per_second < 1 << 32:
            return "OFPMMFC_BAD_RATE"
        if not 0 <= meter.burst_kbit < 1 << 32:
            return "OFPMMFC_BAD_BURST"
        self.meters[meter.id] = meter
        return None

    def _instruction_error(self, rule):
        assert 0 <= rule.priority <= 0xFFFF, f"the priority does not fit in 16 bits: {rule}"
        if not 0 <= rule.table < TABLES:
            return "OFPFMFC_BAD_TABLE_ID"
        if rule.goto is not None and not rule.table < rule.goto < TABLES:
            return "OFPBIC_BAD_TABLE_ID"
        if rule.meter is not None and rule.meter not in self.meters:
            return "OFPMMFC_INVALID_METER"
        return None


class _Rules(MutableMapping):
    """Rules by key, hashed also by the fields that they match, so that look-ups stay quick."""

    def __init__(self):
        self.counts = Counter()  # by table
        self._by_key = {}
        self._index = {}  # table -> the fields and masks matched -> their values -> rules

    def __getitem__(self, key):
        return self._by_key[key]

    def __setitem__(self, key, rule):
        self.counts[rule.table] += key not in self._by_key
        self._by_key[key] = rule
        shape, values = _split(rule.match)
        group = self._index.setdefault(rule.table, {}).setdefault(shape, {})
        group[values] = (*(r for r in group.get(values, ()) if r.priority != rule.priority), rule)

    def __delitem__(self, key):
        rule = self._by_key.pop(key)
        self.counts[rule.table] -= 1
        shape, values = _split(rule.match)
        shapes = self._index[rule.table]
        if others := tuple(r for r in shapes[shape].pop(values) if r.priority != rule.priority):
            shapes[shape][values] = others
        elif not shapes[shape]:
            del shapes[shape]

    def __iter__(self):
        return iter(self._by_key)

    def __len__(self):
        return len(self._by_key)

    def __repr__(self):
        return repr(self._by_key)

    def values(self):
        return self._by_key.values()

    def best(self, table, packet, break_tie=None):
        """Return the matching rule of the highest priority, or None."""
        hits = []
        for shape, group in self._index.get(table, {}).items():
            if all(name in packet for name, _ in shape):
                hits += group.get(tuple(packet[name] & mask for name, mask in shape), ())
        winner = max(hits, key=lambda rule: rule.priority, default=None)
        for rule in hits:
            if rule.priority == winner.priority and _effect(rule) != _effect(winner):
                if break_tie is None:
                    raise AssertionError(f"{packet} matches both {winner} and {rule}")
                return break_tie([hit for hit in hits if hit.priority == winner.priority])
        return winner


def _seen(packet):
    """Return what lookups see of a packet that has just arrived."""
    if "inner_vlans" not in packet:
        return packet
    _, (kind, _) = tags_of(packet)[1]
    outer = {name: packet[name] for name in ("eth_dst", "eth_src", "vlan_vid") if name in packet}
    return {**outer, "eth_type": kind}


def _effect(rule):
    return rule.actions, rule.goto, rule.meter


def _split(match):
    shape = tuple((name, v[1] if isinstance(v, tuple) else -1) for name, v in match)
    return shape, tuple(v[0] if isinstance(v, tuple) else v for _, v in match)


def _match_error(match, unmaskable):
    given = dict(match)
    if len(given) < len(match):
        return "OFPBMC_DUP_FIELD"
    for name, value in match:
        if name not in _FIELDS:
            return "OFPBMC_BAD_FIELD"
        if _lacks(given, name):
            return "OFPBMC_BAD_PREREQ"
        bits, _ = _FIELDS[name]
        if isinstance(value, tuple):
            value, mask = value
            # A switch would take the rule but report it in another form, so it would never
            # be found in step.
            assert 0 < mask < (1 << bits) - 1, f"the mask of {name} is not partial: {match}"
            if name in unmaskable or name in _NEVER_MASKED:
                return "OFPBMC_BAD_MASK"
            if value & ~mask:
                return "OFPBMC_BAD_WILDCARDS"
        if not 0 <= value < 1 << bits or (name == "vlan_vid" and 0 < value < VLAN_PRESENT):
            return "OFPBMC_BAD_VALUE"
    return None


def _lacks(given, name):
    """Tell whether a match lacks what a field presupposes."""
    _, needs = _FIELDS[name]
    return bool(
        (needs and given.get(needs[0]) not in needs[1])
        or (name.startswith("icmpv") and given.get("eth_type") != _IP[1][name[5] == "6"])
        or (name.startswith("ipv6_nd") and given.get("icmpv6_code"))
    )


def _select(weights, packet):
    """Return a bucket's position, by rendezvous hashing of the fields that Open vSwitch hashes.

    UDP's ports are not among them.
    """
    flow = [packet.get("vlan_vid", 0) & 0xFFF, packet.get("eth_type", 0), packet.get("ip_proto", 0)]
    for layer in "eth", "ipv4", "ipv6", "tcp", "sctp":
        flow.append(packet.get(f"{layer}_src", 0) ^ packet.get(f"{layer}_dst", 0))

    def score(position):
        digest = hashlib.blake2s(repr((position, flow)).encode(), digest_size=2).digest()
        return int.from_bytes(digest) * weights[position]

    return max(range(len(weights)), key=score)


def _action_set(actions):
    """Return a bucket's actions as they run: one of each kind, in OpenFlow's fixed order."""
    last = {action.kind: action for action in actions}
    if "group" in last:
        last.pop("output", None)
    order = {"pop_vlan": 0, "push_vlan": 1, "group": 3, "output": 3}
    return sorted(last.values(), key=lambda action: order.get(action.kind, 2))


def _rewritten(packet, action):
    if action.kind == "foreign":
        return packet
    if action.kind not in ("push_vlan", "pop_vlan"):
        return with_field(packet, *action)
    tags = tags_of(packet)
    # The standard copies the id of the tag below into a new one. Open vSwitch leaves it 0.
    pushed = VLAN_PRESENT, PLAIN_TAG
    return with_tags(packet, tags[1:] if action.kind == "pop_vlan" else [pushed, *tags])

"""A packed label rule is, on the wire and back, exactly the rule that it stands for."""

import random

import pytest

from orchestrator.steering.desired_table import Change, DesiredTable, key_of
from orchestrator.steering.label_rules import label_key, label_value, unpacked
from orchestrator.steering.rules import CONTROLLER, IN_PORT, OWNER, ROUTES, VLAN_PRESENT, Action
from ryu_apps import messages
from ryu_apps.label_codec import take_label_rules
from ryu_apps.rule_codec import MalformedError, encode_instructions, encode_match


def drawn(count=300):
    rng = random.Random(0)
    ports, labels = [1, 2, 65535, 65536, 0xFFFFFF00], [1, 2, 2048, 4094]
    cookies = [ROUTES, OWNER | 1, OWNER | 70_000, OWNER | 1 << 40]
    for _ in range(count):
        onward = rng.choice([(0, 0), (rng.choice([*ports, IN_PORT]), rng.choice(labels))])
        key = label_key(rng.choice(ports), VLAN_PRESENT | rng.choice(labels))
        yield key, label_value(rng.choice(cookies), *onward)


def entry(rule, idle=0, hard=0):
    rest = encode_match(rule.match) + encode_instructions(rule.actions, rule.goto, rule.meter)
    head = rule.table, 5, 6, rule.priority, idle, hard, 0, rule.cookie, 7, 8
    return messages.FLOW_STATS.pack(messages.FLOW_STATS.size + len(rest), *head) + rest


def read(data):
    labels = {}
    return labels, [rule for rule, _, _ in messages.decode_rules(take_label_rules(data, labels))]


@pytest.mark.parametrize("timeout", [0, 9])
def test_it_is_sent_as_the_rule_would_be(timeout):
    labels = list(drawn())
    changes = [Change("add", unpacked(*label)) for label in labels]
    assert list(messages.add_label_rules(5, labels, timeout)) == [
        messages.encode_change(xid, change, timeout) for xid, change in enumerate(changes, 5)
    ]


def test_it_is_read_back_packed_or_not():
    for key, value in drawn():
        rule = unpacked(key, value)
        assert key_of(rule) == key
        assert read(entry(rule)) == ({key: value}, [])
        assert list(messages.decode_rules(entry(rule))) == [(rule, 7, 8)]


KEY, VALUE = label_key(3, VLAN_PRESENT | 9), label_value(OWNER | 4, 5, 6)
RULE = unpacked(KEY, VALUE)
ALTERED = {
    "table": entry(RULE._replace(table=1)),
    "priority": entry(RULE._replace(priority=101)),
    "cookie": entry(RULE._replace(cookie=OWNER | 5)),
    "owner": entry(RULE._replace(cookie=4)),
    "idle timeout": entry(RULE, idle=1),
    "hard timeout": entry(RULE, hard=1),
    "meter": entry(RULE._replace(meter=1)),
    "order": entry(RULE._replace(actions=RULE.actions[::-1])),
    "label": entry(RULE._replace(actions=(Action("vlan_vid", VLAN_PRESENT), RULE.actions[1]))),
    "port": entry(RULE._replace(actions=(RULE.actions[0], Action("output", CONTROLLER)))),
}


@pytest.mark.parametrize("name", ALTERED)
def test_a_rule_that_differs_in_any_way_is_repaired(name):
    table = DesiredTable()
    table.claim_key(KEY, VALUE)
    labels, rules = read(entry(RULE))
    assert table.difference(rules, labels=labels).changes == ()
    labels, rules = read(ALTERED[name])
    assert Change("add", RULE) in table.difference(rules, labels=labels).changes


@pytest.mark.parametrize("length", [0, 47, 113, 60_000])
def test_an_entry_with_a_wrong_length_is_refused(length):
    with pytest.raises(MalformedError):
        read(entry(RULE) + length.to_bytes(2) + entry(RULE)[2:])

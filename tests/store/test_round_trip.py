"""Whatever the readers accept and a controller makes of it, both stores give back equal."""

import json
import random
import sys
import unicodedata
from contextlib import suppress
from dataclasses import replace
from functools import cache
from ipaddress import IPv4Address, IPv6Address
from itertools import pairwise
from pathlib import Path

import pytest
from typer.testing import CliRunner

from orchestrator.api.escaping import path_to
from orchestrator.api.http import parse_object
from orchestrator.cli.store import app
from orchestrator.control.messages.commands import AddChain, Drain, SetCompute, UpdateChain
from orchestrator.control.messages.views import Event
from orchestrator.formats.chains import chain_from_document
from orchestrator.formats.documents import parse
from orchestrator.formats.scenario import scenario_from_document
from orchestrator.formats.values import MAX_NAME
from orchestrator.model.chain import MAX_FUNCTIONS, MAX_PRIORITY
from orchestrator.model.errors import BadInputError
from orchestrator.service.encoding import decode, encode
from orchestrator.store.etcd.keys import MAX_BATCH_BYTES
from tests.support.fake.network import FakeNetwork
from tests.support.lab import checked as lab
from tests.support.lab.scenarios import chain, diamond
from tests.support.serve.process import running_controller
from tests.support.stores.candidate import fill, stored
from tests.support.stores.failover import carries

pytestmark = pytest.mark.slow

AWKWARD = (
    "aZ09 /\\\"'%.-:~=<{}\xa0é東\U0001f600\u0301\u0323\u0338\u1100\u1161\u11a8\ufeff\U0010fffd"
)
WORDS = ["null", "true", "~", "1", "01", "1e3", "...", "a/..", " x ", "--", "-1", 0, -7, 10**29]
BANDWIDTHS = [1e-6, "1 bit/s", 0.1 + 0.2, 1 / 3, 7, "64k", "1e15", 10**15 - 0.125, "1_000.5 kbps"]
LATENCIES = [None, 0, -0.0, 5e-324, "1e-9999", "0.1 ns", 1e15, "1e12 s", "2.5"]
PROTOCOLS = [None, "any", 0, 1, "icmp", 58, "58", "ICMPv6", "ipv6-icmp", "gre", 255]
PORTS = [None, 1, 65535, "80", "1-65535", "443..443", "٨٠-٩٠"]


@cache
def unstable_characters():
    """Those that normal form C replaces, some by two or three."""
    characters = map(chr, range(sys.maxunicode + 1))
    return [c for c in characters if not unicodedata.is_normalized("NFC", c)]


@cache
def growing_characters():
    return [c for c in unstable_characters() if len(unicodedata.normalize("NFC", c)) > 1]


def draw_name(rng):
    if rng.random() < 0.2:
        return rng.choice(WORDS)
    alphabet = rng.choice([AWKWARD, unstable_characters(), growing_characters()])
    return "".join(rng.choices(alphabet, k=rng.choice([2, 9, 128, MAX_NAME - 1, MAX_NAME])))


def draw_names(rng, count):
    """Return names that differ, and are not blank, also once they are normalised."""
    names = {}
    while len(names) < count:
        name = draw_name(rng)
        if str(name).strip(" .\xa0\u2000\u2001"):
            names[unicodedata.normalize("NFC", str(name))] = name
    return list(names.values())


def draw_prefix(rng, version):
    bits, kind = (32, IPv4Address) if version == 4 else (128, IPv6Address)
    address = kind(rng.choice([0, rng.getrandbits(bits), (0xFFFF01020304 % 2**bits)]))
    return rng.choice([None, str(address), f"{address}/{rng.randint(0, bits)}"])


def draw_match(rng, version):
    match = {
        rng.choice(["ip_version", "ethertype"]): rng.choice([None, version, f"IPv{version}"]),
        rng.choice(["source_prefix", "source_ip_prefix"]): draw_prefix(rng, version),
        "destination_prefix": draw_prefix(rng, version),
        "protocol": rng.choice(PROTOCOLS),
    }
    if rng.random() < 0.4:
        match["protocol"] = rng.choice(["tcp", "UDP", 132])
        match |= {"source_port": rng.choice(PORTS), "destination_port": rng.choice(PORTS)}
    return match


def draw_chain(rng, nodes, functions):
    def some(names):
        return rng.sample(names, rng.randint(0, len(names)))

    own, version = some(functions), rng.choice([4, 6])
    repeated, ordered = own[:1] * rng.randint(0, 1), own[1:]
    sequences = [[f for f in ordered if rng.random() < 0.7] for _ in range(rng.randint(0, 3))]
    return {
        "id": draw_name(rng),
        "source": rng.choice(nodes),
        "destination": rng.choice(nodes),
        "bandwidth": rng.choice(BANDWIDTHS),
        "functions": own + repeated,
        "order": rng.choice([None, sequences]),
        "max_latency": rng.choice(LATENCIES),
        "anti_affinity": [rng.sample(functions, 2) for _ in range(rng.randint(0, 2))],
        "symmetric": rng.choice([None, True, "no"]),
        "match": rng.choice([None, draw_match(rng, version)]),
        "priority": rng.choice([None, 0, "3", MAX_PRIORITY]),
        "dedicated": some(own),
        "pinned": rng.choice([None, "on", False]),
        "bypass": some(own),
        "translated_source": rng.choice([None, None, draw_prefix(rng, version)]),
    }


def accepted(rng, document):
    """Return the chain as the API or a file would give it, or None if it is refused."""
    text = json.dumps(document)
    with suppress(BadInputError):
        return chain_from_document(
            parse(text) if rng.random() < 0.5 else parse_object(text.encode())
        )


def assert_round_trip(records, location, folder):
    """Pass the records through a store, a backup of it, and a restore."""
    fill(location, encode(records))
    assert decode(stored(location)) == records
    for verb in "backup", "restore":
        arguments = [verb, str(folder / "backup.db"), "--store", location, "--replace"]
        assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    assert decode(stored(location)) == records


def test_every_chain_that_is_accepted_reads_back(location, tmp_path):
    rng, records = random.Random(1), {}
    for _ in range(600):
        if found := accepted(rng, draw_chain(rng, draw_names(rng, 2), draw_names(rng, 4))):
            hosts = (rng.choice([None, None, found.id]) for _ in range(2))
            records["declared", found.id] = replace(
                found, source_host=next(hosts), destination_host=next(hosts)
            )
    assert len(records) > 350
    assert max(len(id) for _, id in records) > 2 * MAX_NAME
    assert_round_trip(records, location, tmp_path)


def test_any_text_reads_back_from_an_event(location, tmp_path):
    rng, alphabet = random.Random(2), AWKWARD + "\0\n\x7f\u2028\ud83d\ude00\udcff\uffff"
    texts = ["".join(rng.choices(alphabet, k=size)) for size in [*range(100), MAX_BATCH_BYTES]]
    events = [Event(n, rng.random() * 2e9, "instance", text) for n, text in enumerate(texts)]
    assert_round_trip({("event", str(e.number)): e for e in events}, location, tmp_path)


def test_a_chain_with_every_list_at_its_limit_reads_back(location, tmp_path):
    functions = [f"{n:02}".ljust(MAX_NAME, "f") for n in range(MAX_FUNCTIONS)]
    longest = "\U0001d160" * MAX_NAME  # Each becomes three characters of four bytes.
    lists = dict.fromkeys(["functions", "dedicated", "bypass"], functions)
    lists["order"] = [functions] * MAX_FUNCTIONS**2
    lists["anti_affinity"] = [functions[:2]] * MAX_FUNCTIONS**2
    names = dict.fromkeys(["id", "source", "destination"], longest)
    largest = chain_from_document({**names, **lists, "bandwidth": 1})
    assert_round_trip({("declared", largest.id): largest}, location, tmp_path)


@cache
def records_of_a_busy_controller(seed):
    """Return the records of each commit, on a ring where everything has an awkward name."""
    rng, commits = random.Random(seed), []
    nodes, functions = draw_names(rng, 4), draw_names(rng, 4)
    link = {"bandwidth": 1e15, "latency": 0, "cost": 1}
    network = scenario_from_document(
        {
            "functions": {name: {"rate": 1e15, "cost": 1} for name in functions},
            "nodes": {name: {"cores": 100} for name in nodes},
            "links": [{"ends": ends, **link} for ends in pairwise([*nodes, nodes[0]])],
        }
    ).network

    def draw(**fields):
        document = draw_chain(rng, nodes, functions) | fields
        return accepted(rng, document) or draw(**fields)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "tests.support.fake.network.encode", lambda r: commits.append(dict(r)) or encode(r)
        )
        world = FakeNetwork(network, [draw()], seed).start().ready()
        chains = [draw(priority=n + 1) for n in range(10)]
        chains.append(draw(functions=functions, order=[functions], bypass=functions[1:2],
                           dedicated=[], bandwidth=1, match=None, priority=20))  # fmt: skip
        for each in chains:
            world.ask(AddChain(each))
        for each in chains[:4]:
            world.ask(UpdateChain(draw(id=each.id, priority=each.priority)))
        world.ask(Drain("link", rng.choice(list(network.links))))
        world.will_not_start.add(list(network.functions)[1])
        for id, box in list(world.boxes.items()):
            if box.instance.function in world.will_not_start:
                world.kill_instance(id)
        world.run_for(3)
        world.ask(SetCompute(rng.choice(list(network.nodes)), up=False))
        world.run_for(3)
    return [{key: r for key, r in commit.items() if r is not None} for commit in commits]


def test_every_record_that_a_controller_writes_reads_back(location, tmp_path):
    records, bypassed = {}, 0
    for seed in range(3):
        for number, commit in enumerate(records_of_a_busy_controller(seed)):
            for (kind, name), record in commit.items():
                records[kind, f"{name}/{seed}/{number}"] = record
                if kind == "chain" and record.serving:
                    bypassed += record.serving.placement.chain != record.serving.chain
    kinds = {"chain", "neighbours", "declared", "instance", "link", "closed", "event"}
    assert bypassed and {kind for kind, _ in records} >= kinds
    assert_round_trip(records, location, tmp_path)


def test_an_id_that_grew_past_255_characters_is_served_changed_and_removed(location, tmp_path):
    """`long_id.json` is what commit e0e4260 stored for this id, and then could not read."""
    typed = "\u095b" * 128
    id = unicodedata.normalize("NFC", typed)
    fill(location, json.loads(Path(__file__).with_name("long_id.json").read_text("utf-8")))
    with running_controller(diamond(), tmp_path, store=location) as controller:

        def sfc_chain(*arguments):
            access = "--api", controller.api, "--token-file", controller.state_dir / "admin.token"
            return json.loads(lab.sfc("chain", *arguments, *access, "--json").stdout)

        assert [each["id"] for each in sfc_chain("list")] == ["web", id]
        controller.settled(id)
        assert carries(controller.switches, chain(id, "west", "east", ["monitor"], port=25))
        assert controller.ask("GET", path_to("chains", typed))["id"] == id
        assert sfc_chain("update", id, "--bandwidth", 30)["bandwidth"] == 30
        assert controller.stop() == 0
        controller.start()
        assert sfc_chain("show", id)["bandwidth"] == 30
        sfc_chain("remove", typed)
        assert [key for key in controller.ask("GET", "/v1/chains") if key["id"] != "web"] == []
    assert [key for key in stored(location) if key.startswith("chain/")] == ["chain/web"]

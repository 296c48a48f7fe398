import dataclasses
import json
import subprocess
import sys
import unicodedata
from ipaddress import ip_network

import pytest
import yaml

from orchestrator.formats.chains import ChainDocument, read_chains
from orchestrator.formats.documents import parse, to_yaml
from orchestrator.formats.networks import FunctionDocument, LinkDocument, NodeDocument
from orchestrator.formats.scenario import (
    read_scenario,
    scenario_from_document,
    scenario_to_document,
)
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Match
from orchestrator.model.network import Function, HostPort, Link, Node

CLEAN = """\
functions:
  firewall: {rate: 5000, cost: 200}
  dpi: {rate: 5000, cost: 1000}
nodes:
  Zürich: {cores: 20}
  Genève: {cores: 20}
  rome: {cores: 20}
links:
  - {ends: [Zürich, Genève], bandwidth: 40000, latency: 2.1, cost: 10}
  - {ends: [Genève, rome], bandwidth: 10000, latency: 3.5, cost: 10}
chains:
  - id: office
    source: Zürich
    destination: rome
    bandwidth: 300
    functions: [firewall, dpi]
"""

EVERY_KEY = """\
functions:
  nat: {rate: 1G, cost: 2.5, cores: 2, delay: 500us, nodes: {a: 2, b: null}, tagged: no,
        probe: true, driver: {kind: nat, retries: 3, version: 1.10, fast: true, zone: NO}}
  ids: {rate: 10, cost: 0, nodes: [b]}
nodes:
  a:
    cores: 4
    datapath_id: 0x1f
    position: [-3.5, 40]
    hosts:
      - {port: eth1, addresses: [10.1.0.0/24, fd01::1], mac: 02-00-00-00-00-AA}
      - {port: 2, addresses: 0.0.0.0/0}
  b: {cores: 0, hosts: []}
links:
  - {id: east, ends: [a, b], bandwidth: 1, latency: 0, cost: 0, ports: [3, up0]}
anti_affinity: [[nat, ids]]
chains:
  - {id: 7, source: a, destination: b, bandwidth: 1k, max_latency: 0, functions: [nat, ids],
     order: [], anti_affinity: [[ids, nat]], symmetric: yes, priority: 5, dedicated: [ids],
     pinned: true, bypass: [ids], translated_source: 192.0.2.1,
     match: {ip_version: 4, protocol: udp, source_prefix: 10.1.0.0/25, destination_port: 53}}
"""


@pytest.fixture
def read(save):
    return lambda content, **name: scenario_to_document(*read_scenario(save(content, **name)))


def test_every_key_reaches_the_model(save):
    network, chains = read_scenario(save(EVERY_KEY))
    options = {"kind": "nat", "retries": 3, "version": "1.10", "fast": True, "zone": "NO"}
    assert network.functions["nat"] == Function(
        "nat", 1000, 2.5, 2, 0.5, {"a": 2, "b": None}, False, True, options
    )
    site = (ip_network("10.1.0.0/24"), ip_network("fd01::1/128"))
    hosts = HostPort("eth1", site, "02:00:00:00:00:aa"), HostPort(2, (ip_network("0.0.0.0/0"),))
    assert list(network.nodes.values()) == [
        Node("a", 4, 31, hosts, (-3.5, 40)),
        Node("b", 0, None, ()),
    ]
    assert network.links["east"] == Link("east", ("a", "b"), 1, 0, 0, (3, "up0"))
    match = Match(4, 17, ip_network("10.1.0.0/25"), destination_port=(53, 53))
    assert chains == (
        Chain(
            *("7", "a", "b", 0.001, ("nat", "ids"), (), 0, (("ids", "nat"),), True, match, 5),
            *(("ids",), True, ("ids",), ip_network("192.0.2.1")),
        ),
    )


def test_a_chain_that_names_a_host_is_at_its_node_and_is_written_as_it_was_read(save, read):
    text = hosts("{port: 1, addresses: [fd::1], name: 007}").replace("n: rome", "n: 007")
    (chain,) = read_scenario(save(text)).chains
    assert (chain.destination, chain.destination_host, chain.source_host) == ("rome", "007", None)
    assert read(text)["chains"][0]["destination"] == "007"
    assert scenario_from_document(read(text)).chains == (chain,)


@pytest.mark.parametrize(
    ("model", "document"),
    [
        (Chain, ChainDocument),
        (Function, FunctionDocument),
        (Node, NodeDocument),
        (Link, LinkDocument),
    ],
)
def test_the_file_has_a_key_for_every_field_of_the_model(model, document):
    keyless = {"name", "source_host", "destination_host"}  # Given by a key, or in an end's value.
    assert {f.name for f in dataclasses.fields(model)} - keyless == set(document.model_fields)


@pytest.mark.parametrize("write", [to_yaml, json.dumps])
def test_what_is_written_reads_back_the_same(save, write):
    network, chains = read_scenario(save(EVERY_KEY))
    again = scenario_from_document(parse(write(scenario_to_document(network, chains))))
    assert (vars(again.network), again.chains) == (vars(network), chains)


@pytest.mark.parametrize(
    "name",
    ["NO", "on", "null", "~", "1.10", "007", "1e3", "a: b", "#x", "<b>{'\"}", "😀", "東京", "<<"],
)
def test_written_yaml_means_the_same_to_other_readers(name):
    document = {"nodes": {name: {"cores": 1, "position": [1e-05, 1e22]}}, "links": [[name]]}
    assert yaml.safe_load(to_yaml(document)) == document


SAVED = {
    "UTF-8 with a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with a mark": CLEAN.encode("utf-16"),
    "UTF-16 big-endian with a mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "a declared code page": f"# coding: cp850\n{CLEAN}".encode("cp850"),
    "a comment in another code page": "# Москва\n".encode("cp1251") + CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "document markers": f"---\n{CLEAN}...\n",
    "an empty second document": f"{CLEAN}---\n",
    "empty sections": f"anti_affinity:\n{CLEAN}    order:\n    match:\n    max_latency: ~\n",
    "5e3": CLEAN.replace("5000", "5e3"),
    "units": CLEAN.replace("40000", "40 Gbps").replace("10000", "10G").replace("2.1", "2100 us"),
    "quoted numbers": CLEAN.replace("300", '"300"').replace("20}", "20.0}"),
    "anchors": CLEAN.replace("Zürich: {", "Zürich: &n {").replace("rome: {cores: 20}", "rome: *n"),
    "merges": "x-f: &f {rate: 5000, cost: 1}\n" + CLEAN.replace("rate: 5000", "<<: *f"),
    "a key for anchors": "defaults:\n  f: &f {rate: 5000}\n"
    + CLEAN.replace("rate: 5000", "<<: *f"),
    "JSON": json.dumps(yaml.safe_load(CLEAN), indent="\t"),
    "JSON with a decomposed accent in escapes": json.dumps(yaml.safe_load(CLEAN)).replace(
        "\\u00fc", "u\\u0308", 1
    ),
    "JSON in UTF-16": json.dumps(yaml.safe_load(CLEAN), ensure_ascii=False).encode("utf-16"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, form):
    assert read(SAVED[form]) == read(CLEAN)


@pytest.mark.parametrize("name", ["s.YAML", "s.Yml", "s.JSON", "s.txt", "s"])
def test_the_extension_does_not_matter(read, name):
    assert read(CLEAN, name=name) == read(CLEAN)


@pytest.mark.parametrize(
    "name",
    [
        "NO",
        "on",
        "true",
        "null",
        "1",
        "1.10",
        "007",
        "0x1f",
        "1e3",
        "12:30",
        "2024-01-01",
        "Москва",
    ],
)
def test_an_unquoted_name_stays_as_typed(read, name):
    document = read(CLEAN.replace("rome", name))
    assert list(document["nodes"])[2] == document["chains"][0]["destination"] == name


def test_a_guessed_code_page_is_reported(read, caplog):
    read(CLEAN.encode("cp1252"))
    assert "line 5: not UTF-8, so read as Windows-1252. If 'Zürich' is wrong" in caplog.text


def test_sections_may_be_empty(read):
    document = read("functions:\nnodes: {a: {cores: 1}}\nlinks:\nchains:\n")
    assert document == {"functions": {}, "nodes": {"a": {"cores": 1}}, "links": [], "chains": []}


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


def hosts(value):
    return changed("rome: {", f"rome: {{hosts: [{value}], ")


FAULTS = [
    (changed("destination: rome", "destination: roma"), 14, "chains[0].destination: unknown node"),
    (changed("[firewall, dpi]", "[firewal, dpi]"), 16, "'firewal'; did you mean 'firewall'?"),
    (changed("[Genève, rome]", "[Genève, roma]"), 10, "links[1].ends[1]: unknown node 'roma'"),
    (changed("[Genève, rome]", "[rome, rome]"), 10, "links[1].ends: both ends"),
    (changed("[Genève, rome]", "[rome]"), 10, "links[1].ends: expected a list of two"),
    (changed("[firewall, dpi]", "[firewall, ids]"), 16, "functions[1]: unknown function 'ids'"),
    (changed("[firewall, dpi]", "firewall"), 16, "chains[0].functions: expected a list"),
    (changed("    functions: [firewall, dpi]\n", ""), 12, "functions: this key is required"),
    (CLEAN + "    order: [[dpi, firewall], [firewall, dpi]]", 17, "chains[0].order: a cycle"),
    (CLEAN + "    order: [dpi, firewall]", 17, "order[0]: expected a list"),
    (changed("dpi]", "dpi, dpi]\n    order: [[dpi, firewall]]"), 17, "'dpi' repeats"),
    (CLEAN + "    symetric: true", 17, "chains[0].symetric: unknown key; did you mean 'symmetric'"),
    (CLEAN + "    symmetric: maybe", 17, "symmetric: expected true or false"),
    (CLEAN + "anti_afinity: &a [[dpi, firewall]]", 17, "did you mean 'anti_affinity'"),
    (CLEAN + "anti_affinity: [[dpi, ids]]", 17, "anti_affinity[0][1]: unknown function"),
    (changed("{cores: 20}", "{cores:20}"), 5, "put a space after the colon"),
    (CLEAN + "    bandwidth: 1", 17, "duplicate key 'bandwidth', first on line 15"),
    (changed("  rome:", "  Genève:"), 7, "duplicate key 'Genève'"),
    (CLEAN + CLEAN[CLEAN.index("  - id") :], 17, "chains[1].id: duplicate chain id 'office'"),
    (CLEAN.replace("{ends", "{id: x, ends"), 10, "links[1]: 'x' appears twice"),
    (changed("300", "-300"), 15, "chains[0].bandwidth: cannot be negative"),
    (changed("300", "0"), 15, "bandwidth: must be positive"),
    (changed("rate: 5000", "rate: 0"), 2, "functions.firewall.rate: must be positive"),
    (changed("300", ".inf"), 15, "bandwidth: expected a finite number"),
    (changed("2.1", ".nan"), 9, "links[0].latency: expected a finite number"),
    (changed("300", "1e400"), 15, "too large"),
    (changed("300", "true"), 15, "expected a finite number, not 'true'"),
    (changed("cores: 20", "cores: 2.5"), 5, "nodes.Zürich.cores: expected a whole number"),
    (changed("300", "1,500"), 15, "bandwidth: '1,500' is ambiguous"),
    (changed("40000", "1,500"), 9, "links[0].bandwidth: '1,500' is ambiguous"),
    (changed("40000", "1,500,000 kbps"), 9, "'1,500,000 kbps' is ambiguous"),
    (changed("2.1", "2,1"), 9, "links[0].latency: '2,1' is ambiguous"),
    (changed("300", "10 MB"), 15, "'10 MB' is ambiguous: B means bytes"),
    (changed("id: office", 'id: "a\\nb"'), 12, "chains[0].id: the name 'a\\nb' holds a control"),
    (changed("  rome:", '  "\\e[2J":'), 7, "holds a control character"),
    (changed("id: office", "id: .."), 12, "cannot be a name"),
    (changed("rome: {", "rome: {datapath_id: 1, "), 7, "'Zürich' already has the datapath id 1"),
    (changed("Zürich: {", "Zürich: {datapath_id: 3, "), 5, "'rome' already has the datapath id 3"),
    (hosts("{port: 1, addresses: [10.0.0.1]}"), 7, "already on the default host of node 'Zürich'"),
    (hosts("{port: 1, addresses: [fd::1]}, {port: 2, addresses: [fd::1]}"), 7, "already on port 1"),
    (hosts("{port: 1, addresses: [fd::1]}, {port: 1, addresses: [fd::2]}"), 7, "already used"),
    (hosts("{port: 1, addresses: [fd::1], name: Genève}"), 7, "already the name of a node"),
    (
        hosts("{port: 1, addresses: [fd::1], name: h}, {port: 2, addresses: [fd::2], name: h}"),
        7,
        "hosts[1].name: 'h' is already the name of a host of node 'rome'",
    ),
    (
        hosts("{port: 1, addresses: [fd::1], name: h}").replace("n: rome", "n: g"),
        14,
        "chains[0].destination: unknown node or host 'g'",
    ),
    (hosts("{port: 1, addresses: [10.1.0.5/24]}"), 7, "write 10.1.0.5 for the one address"),
    (changed("cost: 10}", "cost: 10, ports: [2, 1]}"), 9, "already used by its default host"),
    (changed("cost: 200", "cost: 200, driver: pol"), 2, "functions.firewall.driver"),
    (changed("cost: 200", "cost: 200, nodes: [oslo]"), 2, "nodes: unknown node 'oslo'"),
    (changed("rome: {cores: 20}", "rome: {cores: 20"), 8, "that starts on line 7"),
    (changed("    source", "\tsource"), 13, "indent with spaces"),
    (f"```yaml\n{CLEAN}```", 1, "a Markdown code fence"),
    ('// mine\n\n[\n {\n  "id": 1\n }\n]', 1, "only # starts a comment"),
    ('{\n "links": [],\n // mine\n "nodes": {"a": {}}\n}', 3, "only # starts a comment"),
    (CLEAN[:-3], 16, "ends too early"),
    (CLEAN + "---\nnodes: {}", 18, "a second YAML document"),
    (changed("300", "!!python/object/apply:os.getcwd []"), 15, "is not supported"),
    (changed("300", "*nowhere"), 15, "no complete anchor"),
    (changed("300", "&self [*self]"), 15, "no complete anchor"),
    (changed("300", "[" * 100_000), 15, "nested more than"),
    ("[" * 100_000, 1, "nested more than"),
    (changed("rome", "Москва").encode("cp1251", "ignore"), 7, "neither UTF-8 nor Windows-1252"),
    (CLEAN.encode() + b"# \xe9", 17, "a character on this line is not"),
    ('{"nodes": {\n"\\ud83d\\ude00": {"cores": 1},\n"b": {"cores": true}}}', 3, "nodes.b.cores"),
    ('{"nodes": {\n"a": {"cores": 1},\n"a": {"cores": 1}}}', 3, "duplicate key 'a'"),
    ('{"nodes": {\n"a": {"cores": NaN}}}', 2, "expected a finite number"),
]


@pytest.mark.parametrize(("content", "line", "message"), FAULTS, ids=[f[2] for f in FAULTS])
def test_a_fault_is_named_with_its_field_and_line(save, content, line, message):
    path = save(content)
    with pytest.raises(BadInputError) as refusal:
        read_scenario(path)
    assert str(refusal.value).startswith(f"{path}, line {line}: ")
    assert message in str(refusal.value)


@pytest.mark.parametrize("level", ["[{0}]", "{{<<: [{0}]}}"])
def test_an_alias_bomb_is_refused(save, level):
    lines = [f"x-{i}: &a{i} " + level.format(", ".join([f"*a{i - 1}"] * 9)) for i in range(1, 30)]
    with pytest.raises(BadInputError, match="aliases expand"):
        read_scenario(save("\n".join(["x-0: &a0 {a: b}", *lines, CLEAN])))


def test_a_long_text_repeated_by_aliases_is_a_bomb_too(save):
    copies = ", ".join(["*a"] * 5000)
    with pytest.raises(BadInputError, match="aliases expand"):
        read_scenario(save(f"x-a: &a {'a' * 2**20}\nx-b: [{copies}]\n{CLEAN}"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("- a", "expected a mapping"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"\x89PNG\0", "text"),
    ],
)
def test_a_file_of_another_kind_is_refused(save, content, message):
    with pytest.raises(BadInputError, match=message):
        read_scenario(save(content))


def test_a_missing_or_endless_file_is_refused(tmp_path):
    for path, message in (
        (tmp_path / "x", "No such"),
        (tmp_path, "directory"),
        ("/dev/zero", "limit"),
    ):
        with pytest.raises(BadInputError, match=message):
            read_scenario(path)


def test_a_link_keeps_its_id_when_others_come_and_move():
    def ids(*links):
        nodes = {name: {"cores": 1} for name in "abc"}
        links = [{"bandwidth": 1, "latency": 1, "cost": 1, **link} for link in links]
        return list(scenario_from_document({"nodes": nodes, "links": links}).network.links)

    ab, ba, wired = (
        {"ends": ["a", "b"]},
        {"ends": ["b", "a"]},
        {"ends": ["b", "a"], "ports": [2, 3]},
    )
    assert ids(ab, wired) == ["a--b", "a:3--b:2"]
    assert ids(wired, {"ends": ["c", "a"]}, ba, ab) == ["a:3--b:2", "a--c", "a--b", "a--b--2"]


def test_a_pool_limits_where_its_function_runs(save):
    pool = "driver: {name: pool, appliances: [{node: rome, ports: [3, 4]}]}"
    network, _ = read_scenario(save(changed("cost: 200", f"cost: 200, {pool}")))
    assert network.functions["firewall"].nodes == {"rome": 1}


def test_a_file_of_chains_holds_one_or_many(save):
    one = "{id: a, source: x, destination: y, bandwidth: 1, functions: []}"
    for text in one, f"- {one}", f"chains: [{one}]":
        assert read_chains(save(text)) == (Chain("a", "x", "y", 1),)


def test_chains_can_be_completed_and_checked_as_they_are_read(save):
    network, _ = read_scenario(save(CLEAN))
    path = save("- {id: a, source: rome}\n- {id: b, source: oslo}")
    rest = {"destination": "rome", "bandwidth": 1, "functions": []}
    assert read_chains(path, edit=lambda entry: entry | rest)[1] == Chain("b", "oslo", "rome", 1)
    with pytest.raises(BadInputError, match=r"line 2: \[1\].source: unknown node 'oslo'"):
        read_chains(path, network, lambda entry: entry | rest)


def test_a_file_without_chains_says_what_is_wrong(save):
    assert read_chains(save("chains:\n")) == ()
    for text, message in ("# none\n", "is empty"), ("chains: {id: a}", "chains: expected a list"):
        with pytest.raises(BadInputError, match=message):
            read_chains(save(text))


def test_reading_chains_loads_nothing_heavy():
    code = "import sys, orchestrator.formats.chains; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "networkx", "topohub", "orchestrator.drivers"} & set(loaded)

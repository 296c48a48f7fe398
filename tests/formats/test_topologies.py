import csv
import json
import os
from pathlib import Path

import networkx as nx
import pytest

from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import scenario_to_document
from orchestrator.formats.topologies import Defaults, load_topology
from orchestrator.formats.topologies.labels import speed_in
from orchestrator.formats.topologies.loading import topohub_names
from orchestrator.model.errors import BadInputError
from orchestrator.model.graph import components
from orchestrator.model.verifier import plan_faults
from orchestrator.planning import solve
from tests.support import topology_files as files

ZOO = Path(os.environ.get("SFC_TEST_TOPOLOGIES", Path(__file__).parents[3] / "shared/topologies"))
"""Topology Zoo files with their counts in expected.tsv. They are not part of the project."""


@pytest.fixture
def load(save):
    return lambda content, *defaults, **options: load_topology(save(content), *defaults, **options)


def links(topology, key="bandwidth"):
    return [(*link.ends, getattr(link, key)) for link in topology.network.links.values()]


def gml(*entries):
    return "\n".join(["graph [", *entries, "]"])


def edge(source, target, rest=""):
    return f"edge [ source {source} target {target} {rest} ]"


TWO = 'node [ id 0 label "a" ]', 'node [ id 1 label "b" ]'


@pytest.mark.parametrize("form", files.TOPOLOGIES)
def test_every_format_gives_the_same_ring(load, form):
    topology, reference = load(files.TOPOLOGIES[form](5)), load(files.gml(5))
    assert len(topology.network.nodes) == 5
    assert [link[2] for link in links(topology)] == [10000] * 5
    latencies = [link[2] for link in links(topology, "latency")]
    assert latencies == [link[2] for link in links(reference, "latency")]


@pytest.mark.parametrize("form", files.TOPOLOGIES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_encoding_and_line_ends_do_not_matter(load, form, encoding):
    text = files.TOPOLOGIES[form](3).replace("City", "Liège").replace("N1", "Liège")
    saved = load(("\n" + text).replace("\n", "\r\n").encode(encoding))
    assert scenario_to_document(saved.network) == scenario_to_document(load(text).network)


@pytest.mark.parametrize("form", files.TOPOLOGIES)
def test_a_truncated_file_is_refused(load, form):
    text = files.TOPOLOGIES[form](4)
    for cut in range(len(text) // 2, len(text) - 2, 7):
        if form != "SNDlib native" or not text[:cut].rstrip().endswith("\n)"):
            with pytest.raises(BadInputError, match=r"line \d+"):
                load(text[:cut])


def test_a_code_page_can_be_named(load):
    saved = gml('node [ id 0 label "Москва" ]').encode("cp1251")
    assert list(load(saved, encoding="cp1251").network.nodes) == ["Москва"]


def test_every_node_gets_a_name_of_its_own(load):
    labels = ["a", "a", "a-1", "None", "?", "", "NO", "2", "x &amp; [y] #z", "two\nlines"]
    topology = load(gml(*(f'node [ id {i} label "{label}" ]' for i, label in enumerate(labels))))
    assert list(topology.network.nodes) == [
        *("a-0", "a-1--2", "a-1", "node-3", "node-4", "node-5"),
        *("NO", "2", "x & [y] #z", "two lines"),
    ]


def test_parallel_links_stay_and_self_loops_go(load):
    topology = load(gml(*TWO, edge(0, 1, "LinkSpeedRaw 1e9"), edge(1, 0), edge(1, 1)))
    assert links(topology) == [("a", "b", 1000), ("b", "a", 1000)]
    assert "dropped 1 self-loop" in topology.notes


def test_the_directions_of_unequal_parallel_links_pair_up(load):
    edges = [edge(0, 1, "bw 10"), edge(0, 1, "bw 99"), edge(1, 0, "bw 90"), edge(1, 0, "bw 10")]
    assert links(load(gml("directed 1", *TWO, *edges))) == [("a", "b", 10), ("a", "b", 90)]


def test_each_assumption_is_noted(load):
    topology = load(gml(*TWO, edge(0, 1)), Defaults(cores=3, bandwidth=7, latency=2.5, cost=4))
    assert topology.notes == (
        "2 nodes: assumed 3 cores (--cores)",
        "2 nodes: no coordinates",
        "1 link: assumed a bandwidth of 7 Mbit/s (--bandwidth)",
        "1 link: assumed a latency of 2.5 ms (--latency)",
        "1 link: assumed a cost of 4 per Mbit/s (--cost)",
    )


def test_latency_follows_the_great_circle(load):
    pole, equator = "Longitude 0 Latitude 90", "Longitude 10 Latitude 0"
    topology = load(gml(f"node [ id 0 {pole} ]", f"node [ id 1 {equator} ]", edge(0, 1)))
    assert links(topology, "latency") == [("0", "1", pytest.approx(10_007.5 / 200, abs=0.001))]


@pytest.mark.parametrize(
    ("label", "speed"),
    {"10 Gbit/s": 10000, "2Mb/s": 2, "34-155 Mbps": 34, "2,5 Gbps": 2500, "<1Gbps": 1000,
     "STM-16": 2488.32, "OC-192c": 9953.28, "T1": 1.544, "GE": 1000, "10GE": 10000,
     "Dark Green": None, "100 km": None, "1,500 Mbps": None, "2 Tunnels": None}.items(),
)  # fmt: skip
def test_a_speed_given_as_text(label, speed):
    assert speed_in(label) == speed


NATIVE = """\
?SNDlib native format; type: network; version: 1.0
META (
  unit = KBITPERSEC
  origin = measured (roughly
)
NODES (
  A ( 283.00 48.00 )
  B ( 16.00 30.00 )  # a comment
  C
)
LINKS (
  L1 ( A B ) 0.00 0.00 0.00 0.00 ( 1000.00 12.00 4000.00 30.00 )
  L2 ( B A ) 0.00 0.00 0.00 0.00 ( 1000.00 12.00 4000.00 30.00 )
  L3 ( B C ) 2500.00 0.00 0.002 0.00 ( 9000.00 1.00 )
)
DEMANDS (
  D1 ( A C ) 1 64.00 UNLIMITED
  D2 ( A C ) 1 4000.00 3
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 L3 )
  )
)
"""


def test_sndlib_units_modules_directions_and_pixels(load):
    topology = load(NATIVE)
    assert links(topology) == [("A", "B", 4), ("B", "C", 2.5)]
    assert links(topology, "cost") == [("A", "B", 10), ("B", "C", 2)]
    assert links(topology, "latency") == [("A", "B", 1), ("B", "C", 1)]
    assert [demand[:4] for demand in topology.demands] == [
        ("D1", "A", "C", 0.064),
        ("D2", "A", "C", 4),
    ]


def test_pixels_that_look_like_degrees_are_believed_when_declared(load):
    declared = load(files.sndlib_xml(3).replace("geographical", "pixel"))
    overruled = load(files.sndlib_native(3), geographic=False)
    assert {link[2] for link in links(declared, "latency") + links(overruled, "latency")} == {1}


@pytest.mark.parametrize(("demands", "count"), [("D9 ( N2 N0 ) 1 7.5 UNLIMITED", 1), ("", 0)])
def test_a_demand_matrix_replaces_the_demands(load, save, demands, count):
    matrix = save(f"NODES (\n N0\n N2\n)\nLINKS (\n)\nDEMANDS (\n{demands}\n)\n", "matrix.txt")
    topology = load(files.sndlib_xml(3), demands=matrix)
    assert [demand[:4] for demand in topology.demands] == [("D9", "N2", "N0", 7.5)] * count


@pytest.mark.parametrize(
    "write",
    [
        lambda graph: json.dumps(nx.node_link_data(graph, edges="links")),
        lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
        lambda graph: "\n".join(nx.generate_gml(graph)),
        lambda graph: "\n".join(nx.generate_graphml(graph)),
    ],
)
@pytest.mark.parametrize("kind", [nx.MultiGraph, nx.MultiDiGraph])
def test_what_networkx_writes(load, write, kind):
    graph = nx.MultiGraph()
    graph.add_edge("Köln", "NO", capacity=100.0, delay="2ms")
    graph.add_edge("Köln", "NO", capacity=200.0, delay="2ms")
    topology = load(write(kind(graph)))
    assert links(topology) == [("Köln", "NO", 100), ("Köln", "NO", 200)]
    assert {link[2] for link in links(topology, "latency")} == {2}


def test_an_id_with_a_point_is_the_same_node(load):
    topology = load(
        '{"nodes": [{"id": 1.0}, {"id": 2}], "links": [{"source": 1, "target": 2.0}],'
        '"graph": {"demands": {"1.0": {"2": 5}}}}'
    )
    assert links(topology) == [("1", "2", 40000)]
    assert [demand[1:4] for demand in topology.demands] == [("1", "2", 5)]


def test_topohub_lengths_count_unless_they_come_from_pixels():
    def longest(name):
        return max(link[2] for link in links(load_topology(name), "latency"))

    assert longest("geant") == pytest.approx(6797.25 / 200, abs=0.001)
    assert longest("gabriel/25/0") == pytest.approx(164.39 / 200, abs=0.001)
    assert longest("sndlib/atlanta") == Defaults().latency


def test_topohub_demands_find_their_nodes():
    assert len(load_topology("sndlib/geant").demands) == 462
    assert max(demand.bandwidth for demand in load_topology("sndlib/brain").demands) < 1000


BOMB = "".join(f'<!ENTITY e{i} "{f"&e{i - 1};" * 10}">' for i in range(1, 12))
FAULTS = [
    (gml(*TWO, edge(0, 7)), "line 4: a link to the missing node '7'"),
    (gml(*TWO, TWO[0]), "line 4: duplicate node id '0'"),
    (gml(*TWO, edge(0, 1, "LinkSpeedRaw -5")), "line 4: linkspeedraw: cannot be negative"),
    (gml(*TWO, edge(0, 1, 'bandwidth "10 MB"')), "line 4: bandwidth: '10 MB' is ambiguous"),
    (gml('node [ label "a" ]'), "line 2: a node has no id"),
    (gml(), "no nodes"),
    (gml("a [ " * 10_000), "nested more than"),
    (NATIVE.replace("( B C )", "( B X )"), "line 14: a link to the missing node 'X'"),
    (NATIVE.replace("D2 ( A", "D2 ( X"), "line 18: a demand of the missing node 'X'"),
    (NATIVE.replace("2500.00", "2,500"), "line 14: capacity: '2,500' is ambiguous"),
    (NATIVE.replace("KBITPERSEC", "ERLANG"), "line 3: unknown unit 'ERLANG'"),
    (NATIVE[: NATIVE.index("LINKS")], "truncated"),
    (files.graphml(3).replace('target="2"', 'target="9"'), "line 12: a link to the missing node"),
    ('{"nodes": [{"id": 1}],\n"links": [{"source": 1, "target": 2}]}', "line 2: a link to the"),
    (f'<!DOCTYPE g [<!ENTITY e0 "x">{BOMB}]><graphml>&e11;</graphml>', "entity 'e0' is refused"),
    ("<graphml>" + "<a>" * 10_000, "nested more than"),
    ("<svg/>", "unknown format"),
    ("Some words,\nand no table.\n", "unknown format"),
    ('{"a": 1}', "unknown format"),
    ("nodes: {a: {cores: 1}}", "a scenario already"),
    ("", "empty"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_a_fault_is_named(load, content, message):
    with pytest.raises(BadInputError, match=message):
        load(content)


@pytest.mark.parametrize("doctype", ['[<!ENTITY e SYSTEM "{}">]', 'SYSTEM "{}"'])
def test_external_entities_are_never_read(load, save, doctype):
    outside = save('<!ENTITY e "leaked">', "outside.dtd").as_uri()
    body = '<graphml><graph><node id="0"><data key="label">&e;</data></node></graph></graphml>'
    with pytest.raises(BadInputError, match="entity 'e' is refused"):
        load(f"<!DOCTYPE graphml {doctype.format(outside)}>{body}")


@pytest.mark.parametrize(
    ("name", "message"), [("sndlib/gaent", "did you mean 'sndlib/geant'"), ("abilene", "ambiguous")]
)
def test_a_wrong_topohub_name_gets_advice(name, message):
    with pytest.raises(BadInputError, match=message):
        load_topology(name)


def assert_plans(network):
    scenario = generate(network, chains=3, anti_affinity=0, demand=(0.001, 0.002), length=(2, 4))
    plan = solve(*scenario, method="greedy")
    assert len(plan.placements) == 3
    assert plan_faults(plan, *scenario) == []


def test_every_zoo_and_sndlib_topology_in_topohub_imports_and_plans():
    known = {k: v for k, v in topohub_names().items() if k.startswith(("topozoo/", "sndlib/"))}
    assert len(known) > 200
    for name, path in known.items():
        raw, network = json.loads(path.read_bytes()), load_topology(name).network
        assert (len(network.nodes), len(network.links)) == (len(raw["nodes"]), len(raw["edges"]))
        assert_plans(network)


@pytest.mark.parametrize("path", sorted(ZOO.glob("*.g*ml")), ids=lambda path: path.name)
def test_a_zoo_file_has_its_counts_and_plans(path):
    rows = csv.reader((ZOO / "expected.tsv").read_text().splitlines(), delimiter="\t")
    expected = next(tuple(map(int, row[1:])) for row in rows if row[0] == path.stem)
    network = load_topology(path).network
    unplaced = sum(node.position is None for node in network.nodes.values())
    assert (len(network.nodes), len(network.links), len(components(network)), unplaced) == expected
    assert_plans(network)


@pytest.mark.parametrize("path", sorted(ZOO.glob("made-up.sndlib.*")), ids=lambda path: path.name)
def test_an_sndlib_file_has_its_values_and_plans(path):
    nodes, bandwidths, demands = {
        ".txt": (4, [4000, 2500, 1000], [0.064, 4, 250]),
        ".xml": (3, [11000, 40000], [598.25]),
    }[path.suffix]
    topology = load_topology(path)
    assert len(topology.network.nodes) == nodes
    assert [link[2] for link in links(topology)] == bandwidths
    assert [demand.bandwidth for demand in topology.demands] == demands
    assert_plans(topology.network)

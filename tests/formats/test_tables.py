"""Tables of links, chains, demands and traces, in the ways in which people save them."""

import csv
import io
import json
import re
import zipfile
from pathlib import Path

import networkx as nx
import pytest

from orchestrator.formats.chain_files import ChainFile
from orchestrator.formats.chains import chain_to_document
from orchestrator.formats.scenario import read_scenario, scenario_to_document
from orchestrator.formats.tables import rows as table_rows
from orchestrator.formats.tables.headings import to_heading
from orchestrator.formats.topologies import load_topology, meanings
from orchestrator.formats.traces import read_trace
from orchestrator.model.errors import BadInputError
from tests.formats.test_commands import blocks

SCENARIO = """
functions: {fw: &f {rate: 9000, cost: 1}, nat: *f, dpi: *f, load balancer: *f}
nodes:
  ash: {cores: 4, hosts: [{name: h1, port: 1, addresses: [10.1.0.1]}]}
  Liège: {cores: 4}
  oak: {cores: 4}
"""
TABLES = {
    "links": [
        ["source", "target", "bandwidth", "latency"],
        ["ash", "Liège", "1000", "2.5"],
        ["Liège", "oak", "12.5", "3"],
    ],
    "chains": [
        ["id", "source", "destination", "bandwidth", "functions", "max_latency"],
        ["web", "ash", "oak", "20.5", "fw,nat", "30"],
        ["dns", "Liège", "oak", "1", "fw", "7.25"],
    ],
    "trace": [
        ["id", "source", "destination", "bandwidth", "functions", "arrival", "duration"],
        ["web", "ash", "oak", "20.5", "fw,nat", "3.5", "10"],
        ["dns", "Liège", "oak", "1", "fw", "0", "0.25"],
    ],
    "demands": [["source", "target", "demand"], ["ash", "oak", "2.5"], ["Liège", "ash", "4"]],
    "matrix": [
        ["", "ash", "Liège", "oak"],
        ["ash", "0", "0", "2.5"],
        ["Liège", "4", "0", "0"],
        ["oak", "0", "0", "0"],
    ],
}
EXPECTED = {
    "links": [("ash", "Liège", 1000, 2.5), ("Liège", "oak", 12.5, 3)],
    "chains": [
        ("web", "ash", "oak", 20.5, ("fw", "nat"), 30),
        ("dns", "Liège", "oak", 1, ("fw",), 7.25),
    ],
    "trace": [("dns", 1, ("fw",), 0, 0.25), ("web", 20.5, ("fw", "nat"), 3.5, 10)],
    "demands": [("ash", "oak", 2.5), ("Liège", "ash", 4)],
    "matrix": [("ash", "oak", 2.5), ("Liège", "ash", 4)],
}


def written(rows, separator=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **options).writerows(rows)
    return text.getvalue()


def with_commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


def padded(rows, *cells):
    return [*cells, *[""] * (len(rows[0]) - len(cells))]


WAYS = {
    "clean": written,
    "tabs": lambda rows: written(rows, "\t"),
    "semicolons and decimal commas": lambda rows: written(with_commas(rows), ";"),
    "quoted decimal commas": lambda rows: written(with_commas(rows)),
    "all quoted": lambda rows: written(rows, quoting=csv.QUOTE_ALL),
    "spaces after commas": lambda rows: (
        written(rows, "\t").replace("fw,nat", '"fw,nat"').replace("\t", ", ")
    ),
    "plain columns": lambda rows: "\n".join(" ".join(row) for row in rows),
    "plain decimal commas": lambda rows: "\n".join(" ".join(row) for row in with_commas(rows)),
    "aligned columns": lambda rows: "\n".join("".join(f"{c:>14}" for c in row) for row in rows),
    "plain title": lambda rows: "Traffic from east to west\n\n" + "\n".join(map(" ".join, rows)),
    "Markdown": lambda rows: "\n".join(
        f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])
    ),
    "sep line": lambda rows: "sep=;\r\n" + written(rows, ";"),
    "title": lambda rows: written([padded(rows, "Source: survey, 2024"), padded(rows), *rows], ";"),
    "bare title": lambda rows: "Bandwidth, by link\n" + written(rows),
    "title and date": lambda rows: written([padded(rows, "Exported", "2024"), *rows]),
    "comments": lambda rows: "# source: us\n" + written(rows) + "# the end, at last\n",
    "footnote": lambda rows: written([*rows, [], padded(rows, "Source: Lee et al.", "2019")]),
    "empty rows": lambda rows: written([[], rows[0], padded(rows), *rows[1:], [], padded(rows)]),
    "empty columns": lambda rows: written([["", *row, "", ""] for row in rows]),
    "UTF-8 with a mark": lambda rows: written(rows).encode("utf-8-sig"),
    "Unicode text": lambda rows: written(with_commas(rows), "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda rows: written(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: written(rows, ";").encode("cp1252"),
    "a named code page": lambda rows: ("# coding: cp850\n" + written(rows)).encode("cp850"),
}
WAYS_WITH_HEADINGS = {
    "capitals": lambda rows: written([[f"{cell.upper()} " for cell in rows[0]], *rows[1:]]),
    "words": lambda rows: written([[c.replace("_", " ").title() for c in rows[0]], *rows[1:]]),
    "columns reversed": lambda rows: written([row[::-1] for row in rows]),
    "remarks": lambda rows: written([[*rows[0], "Remarks"], *([*row, "ok"] for row in rows[1:])]),
    "row numbers": lambda rows: written([[i or "", *row] for i, row in enumerate(rows)]),
    "totals": lambda rows: written([*rows, padded(rows, "Total", "", "9")]),
    "headings again": lambda rows: written([*rows[:2], rows[0], *rows[2:]]),
    "headings in a comment": lambda rows: "# " + "\n".join(map(" ".join, rows)),
}


@pytest.fixture
def network(save):
    return read_scenario(save(SCENARIO)).network


@pytest.fixture
def read(save, network):
    def read(kind, content, **options):
        path = save(content, "table")
        if kind == "links":
            links = load_topology(path, **options).network.links.values()
            return [(*link.ends, link.bandwidth, link.latency) for link in links]
        if kind == "chains":
            return [
                (c.id, c.source, c.destination, c.bandwidth, c.functions, c.max_latency)
                for c in ChainFile(path).chains(network)
            ]
        if kind == "trace":
            trace = read_trace(path, network)
            return [(c.id, c.bandwidth, c.functions, *times) for c, *times in trace]
        topology = load_topology(save(written(TABLES["links"])), demands=path, **options)
        return [demand[1:4] for demand in topology.demands]

    return read


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_gives_the_same_however_it_is_saved(read, kind):
    ways = WAYS | WAYS_WITH_HEADINGS
    if kind == "matrix":
        ways = WAYS | {name: ways[name] for name in ("capitals", "columns reversed", "remarks")}
    results = {}
    for name, write in ways.items():
        try:
            results[name] = read(kind, write(TABLES[kind]))
        except BadInputError as error:
            results[name] = str(error)
    assert {name: got for name, got in results.items() if got != EXPECTED[kind]} == {}


@pytest.mark.parametrize(
    ("text", "bandwidth", "latency"),
    [
        ("From,To,Capacity (Gbit/s),Delay [us]\na,b,10,500", 10000, 0.5),
        ("SRC,DST,BW_MBPS,DELAY_MS\na,b,10,5", 10, 5),
        ("node1,node2,linkSpeedGbps,Latency in s\na,b,1,0.5", 1000, 500),
        ("u,v,weight,bw\na,b,3,7", 7, 1),
        ("A,B,Mbps,Length (km)\na,b,7,400", 7, 2),
        ('ends,bandwidth,latency\n"a,b",1G,2 ms', 1000, 2),
        ("source,target,bandwidth,latency\n,,Gbit/s,us\na,b,2,30", 2000, 0.03),
        ("source,target,bandwidth,unit\na,b,2,Gbps", 2000, 1),
        ("source target bandwidth (kbit/s)\na b 64", 0.064, 1),
        ("source;target;bandwidth;latency\na;b;1.234,5;1,125", 1234.5, 1.125),
        ("source;target;bandwidth;latency\na;b;10\xa0000;0,125", 10000, 0.125),
        ("source;target;bandwidth;latency\na;b;2,5 Gbit/s;1,5E-01", 2500, 0.15),
        ('source,target,bandwidth,latency\na,b,"1,000,000",1.125', 1e6, 1.125),
        ("source,target,bandwidth,latency\na,b,１０,n/a", 10, 1),
        ("source,target,bw,unit,delay,unit\na,b,2,Gbps,500,us", 2000, 0.5),
        ("source,target,delay_unit,bw,delay\na,b,s,2,1", 2, 1000),
        (",,Gbit/s,us\nsource,target,bw,delay\na,b,2,30", 2000, 0.03),
        ("Capacities in Gbit/s, delays in us\nsource,target,bw,delay\na,b,2,30", 2000, 0.03),
        ("Units: Gbit/s, us\nsource,target,bw,delay\na,b,2,30", 2000, 0.03),
        ("# delay in seconds\nsource,target,bw,delay\na,b,2,0.002", 2, 2),
        ("Rates in Gbit/s\nsource,target,bw (kbit/s)\na,b,2", 0.002, 1),
        ("Link(s) of a 10 Gbit/s backbone (US)\nsource,target,bw,delay\na,b,2,3", 2, 3),
        ("Links from east to west\nid,node1,node2,capacity\nx,a,b,2", 2, 1),
        ("Delays of AT&T's link(s) between us\nsource,target,bw,delay\na,b,2,3", 2, 3),
        ("All delays are seconds\nsource,target,bw,delay\na,b,2,3", 2, 3000),
        ("Distances in miles\nsource,target,bw,dist\na,b,2,1000", 2, 8.047),
        ('[{"source": "a", "target": "b", "bw": 2, "delay": 500, "unit": "us"}]', 2, 0.5),
        ("a b {'capacity': 5, 'delay': '2ms'}", 5, 2),
    ],
)
def test_synonyms_units_and_numbers(read, text, bandwidth, latency):
    assert read("links", text) == [("a", "b", bandwidth, latency)]


def test_a_column_of_three_decimals_settles_its_own_numbers(read):
    links = read("links", "source;target;latency\na;b;1,000\nb;c;0,250")
    assert [link[3] for link in links] == [1, 0.25]


def test_aligned_columns_may_hold_spaces(read):
    text = "Source Node  Target Node  Bandwidth\nNew York     Los Angeles  5\n"
    assert read("links", text) == [("New York", "Los Angeles", 5, 1)]


@pytest.mark.parametrize(
    "text",
    [
        "San+Jose,+CA Reston,+VA 4\nReston,+VA San+Jose,+CA 4\n",
        "# from west to east\nSan+Jose,+CA\tReston,+VA\t4.0\n",
        "My own network\nSan+Jose,+CA Reston,+VA 4  # a remark\n",
        "A title;;\nSan+Jose,+CA;Reston,+VA;4,0\n",
    ],
)
def test_map_says_what_an_unnamed_column_is(read, save, text):
    assert read("links", text, mapping={"latency": "3"}) == [
        ("San+Jose,+CA", "Reston,+VA", 40000, 4)
    ]
    assert "left unread on links: column 3 (--map KEY=3)" in load_topology(save(text)).notes


def test_map_names_any_column(read):
    mapping = {"source": "von", "target": "2", "bandwidth": "Kapazität", "latency": "4"}
    text = "Von;Nach;Kapazität (Gbit/s);Zeit;bandwidth\na;b;2;7;1\n"
    assert read("links", text, mapping=mapping) == [("a", "b", 2000, 7)]


@pytest.mark.parametrize("data", [False, True, ["weight"]])
def test_the_edge_lists_of_networkx(read, data):
    graph = nx.cycle_graph(4)
    nx.set_edge_attributes(graph, 2.5, "weight")
    links = read("links", "\n".join(nx.generate_edgelist(graph, data=data)))
    assert [link[:2] for link in links] == [(str(a), str(b)) for a, b in graph.edges]


def test_a_section_of_nodes_may_come_first(save):
    text = (
        "# Nodes: id cpu mem\n0 5 9\n1 0 9\n2 3 9\n\n# DIRECTED Links: src_id sink_id cap delay\n"
    )
    topology = load_topology(save(f"# a line\n{text}0 1 10 2\n1 0 10 2\n"))
    document = scenario_to_document(topology.network)
    assert document["nodes"] == {"0": {"cores": 5}, "1": {"cores": 0}, "2": {"cores": 3}}
    assert document["links"] == [{"ends": ["0", "1"], "bandwidth": 10, "latency": 2, "cost": 10}]
    assert "left unread on nodes: column 3 ('mem') (--map cores=mem)" in topology.notes


def test_ports_tell_parallel_links_apart(save):
    text = "id,src,src_port,dst,dst_port\nx,a,1,b,2\ny,a,3,b,4\nz,b,4,a,3\n"
    network = load_topology(save(text)).network
    assert {name: link.ports for name, link in network.links.items()} == {"x": (1, 2), "y": (3, 4)}
    assert (network.hosts("a"), network.hosts("b")[0].port) == ((), 1)


@pytest.mark.parametrize(
    "text",
    [
        "0 0 2.5\n4 0 0\n0 0 0\n",
        "ash,Liège,oak\n0,0,2.5\n4,0,0\n0,0,0\n",
        "from/to,oak,ash,Total\nash,2.5,-,2.5\nLiège,,4,4\nTotal,2.5,4,6.5\n",
        "Demands (kbit/s)\n,oak,ash\nash,2500,9\nLiège,,4000\n",
        "ash oak 2.5\nLiège ash 4\n",
        '[{"src": "ash", "dst": "oak", "value": 2.5}, {"src": "Liège", "dst": "ash", "value": 4}]',
        '{"ash": {"oak": 2.5}, "Liège": {"ash": 4}}',
        "kbit/s,oak,ash\nash,2500,0\nLiège,0,4000\n",
        "oak,ash,kbit/s\n2500,0,ash\n0,4000,Liège\n",
        "to \\ from,ash,Liège\noak,2.5,0\nash,0,4\n",
        "src,ash,Liège\ndst,,\noak,2.5,0\nash,0,4\n",
        "# unit: kbit/s\nash oak 2500\nLiège ash 4000\n",
        "1,ash,oak,2.5\n2,Liège,ash,4\n",
    ],
)
def test_other_shapes_of_demands(read, text):
    assert read("demands", text) == EXPECTED["demands"]


@pytest.mark.parametrize(
    "text",
    [",0,1,2\n0,0,0,7\n1,2,0,0\n2,0,0,0", "0 1 2\n0 0 0 7\n1 2 0 0\n2 0 0 0", "0 0 7\n2 0 0\n0 0 0",
     "0 2 7\n1 0 2", "0,2,7\n1,0,2\n2,2,1"],
)  # fmt: skip
def test_demands_between_numbered_nodes(save, text):
    topology = load_topology(save("0 1\n1 2\n"), demands=save(text, "matrix"))
    expected = [("0", "2", 7), ("1", "0", 2)]
    assert [demand[1:4] for demand in topology.demands] == expected


CHAIN = "id,source,destination,bandwidth,functions"


def test_a_table_takes_every_key_of_a_chain(save, network):
    cells = {
        "Name": "web",
        "Ingress": "h1",
        "Egress": "oak",
        "Rate (Gbps)": "1",
        "VNFs": "fw -> nat -> dpi",
        "Order": "fw>nat; fw>dpi",
        "Delay (s)": "0.05",
        "Anti-affinity": "fw,nat",
        "Symmetric": "WAHR",
        "Pinned": "1",
        "Priority": "3",
        "Dedicated": "fw nat",
        "Bypass": "['dpi']",
        "Translated source": "192.0.2.1",
        "match": "proto=tcp, ip_version=4",
        "Dst Port": "80-90",
        "src_port": "any",
        "match.source_prefix": "10.1.0.0/16",
        "x-vlan": "7",
    }
    (chain,) = ChainFile(save(written([cells, cells.values()]))).chains(network)
    assert chain_to_document(chain) == {
        "id": "web",
        "source": "h1",
        "destination": "oak",
        "bandwidth": 1000,
        "functions": ["fw", "nat", "dpi"],
        "order": [["fw", "nat"], ["fw", "dpi"]],
        "max_latency": 50,
        "anti_affinity": [["fw", "nat"]],
        "symmetric": True,
        "pinned": True,
        "priority": 3,
        "dedicated": ["fw", "nat"],
        "bypass": ["dpi"],
        "translated_source": "192.0.2.1/32",
        "match": {
            "ip_version": 4,
            "protocol": "tcp",
            "source_prefix": "10.1.0.0/16",
            "destination_port": "80-90",
        },
    }


@pytest.mark.parametrize(
    ("headings", "cells", "functions"),
    [
        ("sfc", "fw|nat", ("fw", "nat")),
        ("chain,vnfs", "x,fw;nat", ("fw", "nat")),
        ("vnf2,vnf1,vnf3", "nat,fw,", ("fw", "nat")),
        ("functions", "load balancer", ("load balancer",)),
        ("functions", "-", ()),
        *(("vnfs", f"fw{mark}nat", ("fw", "nat")) for mark in (" --> ", "-", " - ", "/", "+")),
        ("vnfs", "FW;Load Balancer", ("fw", "load balancer")),
    ],
)
def test_ways_to_list_functions(read, headings, cells, functions):
    (chain,) = read("chains", f"src,dst,bw,{headings}\nash,oak,1,{cells}\n")
    assert (chain[0], chain[4]) == ("x" if "chain" in headings else "ash-oak", functions)


def test_what_a_table_of_chains_leaves_out_is_noted(save):
    path = save(f"{CHAIN},revenue,arrival\n#1,a,b,1,fw,5,0\n#2,a,b,1,,5,0\n")
    assert [chain.id for chain in ChainFile(path).chains(None)] == ["#1", "#2"]
    assert [note.removeprefix(f"{path}: ") for note in ChainFile(path).notes] == [
        "left unread: column 6 ('revenue')",
        "left unread: column 7 ('arrival')",
        "line 3: no functions, so a plain routed path",
    ]


def test_yaml_that_speaks_of_columns_is_still_yaml(read):
    text = "# source destination bandwidth\n- {id: a, source: ash, destination: oak,\n"
    assert read("chains", text + "   bandwidth: 1, functions: [fw]}")[0][:2] == ("a", "ash")


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Start (s),Lifetime (min)", "30,2"),
        ("arrival_time,departure", "30,150"),
        ("arrival,duration", "30 s,2 min"),
        ("arrival,duration,departure", "30,120,150"),
        ("arrival,duration\n,,,,,s,min", "30,2"),
        ("start,end", "1970-01-01 00:00:30,1970-01-01T01:02:30+01:00"),
    ],
)
def test_a_traces_times_come_in_one_unit(read, headings, cells):
    assert read("trace", f"{CHAIN},{headings}\nw,ash,oak,1,fw,{cells}")[0][3:] == (30, 120)


LINK = "source,target,bandwidth,latency"
FAULTS = [
    ("links", f'{LINK}\na,b,"1,000",2.5', "line 2: column 3 ('bandwidth'): '1,000' is ambiguous"),
    ("links", f"{LINK}\na,b,1,000", "line 2: column 4 ('latency'): '1,000' is ambiguous"),
    ("links", f"{LINK}\na,b,1,000,2", "line 2: column 5: '2' lies past"),
    ("links", "from;to;bw\na;b;2,5\n\nb;c;1,000", "line 4: column 3 ('bw'): '1,000' is ambiguous"),
    ("links", "from;to;bw;delay\na;b;1,500;2,5", "line 2: column 3 ('bw'): '1,500' is ambiguous"),
    ("links", "from;to;bw\na;b;1.000", "line 2: column 3 ('bw'): '1.000' is ambiguous"),
    ("links", "from,to,bw (MB/s)\na,b,1", "line 2: column 3 ('bw (MB/s)'): '1 MB/s' is ambiguous"),
    ("links", "source,bandwidth,latency\na,1,2", "line 1: the column 'target' is missing"),
    ("links", "source,bandwidth\na,1\na,2", "line 1: the column 'target' is missing"),
    ("links", "foo,bar,baz\na,b,1", "line 1: the column 'source' is missing"),
    ("links", f"{LINK}\na,b,1,2\nc,,1,2", "line 3: column 2 ('target'): the link has no"),
    ("links", f"{LINK}\na,b,#REF!,2", "line 2: column 3 ('bandwidth'): expected a finite number"),
    ("links", f"{LINK}\na,b,0,2", "line 2: column 3 ('bandwidth'): must be positive"),
    ("links", f'{LINK}\n"a,b,1,2\nb,c,1,2\n', "line 2: a quote is never closed"),
    ("links", f"{LINK},Latency\na,b,1,2,3", "line 1: column 5 ('Latency'): column 4"),
    ("links", f"a,b,1,2\n{LINK}\nb,c,1,2", "line 1: a row above the headings"),
    ("links", "source target bw delay\na b 1 2\nb c 2", "line 3: 3 of 4 columns are filled"),
    ("links", "a b\nb c 1\nc a 1", "line 1: expected two names and 1 number"),
    ("links", "from,to,ports\na,b,2 2\na,c,2 2", "line 3: port 2 of node 'a' is already used"),
    ("links", LINK, "line 1: the table has headings, but no links"),
    ("links", f"{CHAIN}\nw,a,b,1,fw", "line 1: this is a table of chains"),
    ("links", written(TABLES["matrix"]), "this is a matrix"),
    ("links", "0 1 1\n1 0 1\n1 1 0", "this is a matrix"),
    ("links", "graph {\n a -- b;\n b -- c;\n}", "unknown format"),
    ("links", "Links from here to there\nare listed in another file.", "unknown format"),
    ("chains", "id,source,destination,bandwidth\nw,ash,oak,1", "the column 'functions' is missing"),
    ("chains", f"{CHAIN}\nw,ash,oak,1,fw,nat", "line 2: column 6: 'nat' lies past"),
    ("chains", f"{CHAIN},\nw,ash,oak,1,fw,nat", "line 2: column 6: a value in a column without"),
    ("chains", f"{CHAIN}\nw,ash,oak,1", "line 2: column 5 ('functions'): the row ends before"),
    ("chains", f"{CHAIN}\n\nw,ash,elm,1,fw", "line 3: column 3 ('destination'): unknown node"),
    ("chains", f"{CHAIN}\nw,ash,oak,1,fw ips", "line 2: column 5 ('functions'): unknown function"),
    ("chains", f"{CHAIN}\nw,ash,oak,1,fw\nw,oak,ash,1,fw", "line 3: column 1 ('id'): duplicate"),
    ("chains", f"{CHAIN}\n#w,ash,oak,1,fw", "line 2: this may be a comment or a row"),
    ("chains", f"{CHAIN},port\nw,ash,oak,1,fw,80", "line 1: column 6 ('port'): unknown column"),
    ("chains", f"{CHAIN},VLAN\nw,ash,oak,1,fw,7", "column 6 ('VLAN'): unknown column"),
    ("chains", f"{CHAIN},pined\nw,ash,oak,1,fw,yes", "Did you mean 'pinned'?"),
    (
        "chains",
        f"{CHAIN},rate\nw,ash,oak,1,fw,2",
        "column 6 ('rate'): column 4 ('bandwidth') gives",
    ),
    ("chains", f"{CHAIN},dport\nw,ash,oak,1,fw,80", "line 2: column 6 ('dport'): ports need the"),
    ("chains", f"{CHAIN},match\nw,ash,oak,1,fw,vlan=7", "line 2: column 6 ('match'): unknown key"),
    ("chains", f"{CHAIN},order\nw,ash,oak,1,fw;nat,fw;nat", "column 6 ('order'): expected groups"),
    ("trace", f"{CHAIN},arrival\nw,ash,oak,1,fw,0", "line 1: the column 'duration' is missing"),
    ("trace", f"{CHAIN},arrival,duration\nw,ash,oak,1,fw,0,-1", "line 2: column 7 ('duration')"),
    ("trace", f"{CHAIN},arrival,duration\n", "the trace holds no chains"),
    ("matrix", ",ash,elm\nash,0,1\nelm,1,0", "line 3: column 1: the network has no node 'elm'"),
    ("matrix", ",ash,oak\nash,0,1\nash,0,2", "the matrix has the node 'ash' twice"),
    ("matrix", ";ash;oak\nash;0;1,000\noak;1;0", "line 2: column 3 ('oak'): '1,000' is ambiguous"),
    ("links", "from,to,bw\na,b,2.500\nb,c,622", "line 2: column 3 ('bw'): '2.500' is ambiguous"),
    ("links", "from,to,Cost (EUR/km)\na,b,5", "column 3 ('Cost (EUR/km)'): this is a cost by"),
    ("links", f"{LINK}\na,b,1,2\n\nLee et al.,2019", "line 4: this may be a link, a footnote"),
    ("links", f"In Gbit/s\nIn kbit/s\n{LINK}\na,b,1,2", "line 2: column 3 ('bandwidth'): its unit"),
    ("links", f"Rates in 100 Mbit/s\n{LINK}\na,b,1,2", "line 1: 'in 100 Mbit/s': a multiple"),
    ("links", "3 5\n0 1 9\n1 3 9", "line 1: expected two names and 1 number, as on line 2"),
    ("chains", "src,dst,bw,unit,vnfs\nash,oak,1,pps,fw", "unknown unit in '1 pps'"),
    ("chains", f"{CHAIN},SLA\nw,ash,oak,1,fw,99", "column 6 ('SLA'): unknown column"),
    ("chains", f"{CHAIN}\nw,ash,oak,1,nat <- fw", "list the functions from first to last"),
    ("trace", f"{CHAIN},Inter-arrival time,ttl\nw,ash,oak,1,fw,1,1", "gaps between arrivals"),
    ("trace", f"{CHAIN},start,ttl,end\nw,ash,oak,1,fw,1,5,9", "line 2: column 8 ('end'): the arr"),
    ("trace", f"{CHAIN},start,ttl\nw,ash,oak,1,fw,2024-01-01,5", "beside dates this needs a unit"),
    ("trace", f"{CHAIN},start,ttl\nv,ash,oak,1,fw,0,1 h\nw,ash,oak,1,fw,1,5 s", "is not stated"),
    ("trace", f"In seconds\n{CHAIN},delay,start,ttl\nw,ash,oak,1,fw,1,1,1", "unit is ambiguous"),
    ("matrix", "To,ash,oak\nash,0,1\noak,2,0", "line 1: the corner 'To' is ambiguous"),
    ("demands", "source,target\nash,oak", "line 1: the column 'bandwidth' is missing"),
]


@pytest.mark.parametrize(("kind", "text", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_has_its_file_line_and_column(read, kind, text, message):
    with pytest.raises(BadInputError, match=rf"table\b.*{re.escape(message)}"):
        read(kind, text)


def test_a_workbook_is_called_one(read):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as workbook:
        workbook.writestr("[Content_Types].xml", "<Types/>")
        workbook.writestr("xl/workbook.xml", "<workbook/>")
    for content in archive.getvalue(), bytes.fromhex("d0cf11e0a1b11ae1"), "<Workbook/>":
        with pytest.raises(
            BadInputError, match=r"unknown format: .*workbook; save the sheet as CSV"
        ):
            read("links", content)


@pytest.mark.parametrize(
    ("kind", "head", "row", "count"),
    [
        ("links", LINK, "a,b,1,2\n", 200_001),
        ("chains", CHAIN, "w,a,b,1,fw\n", 300_000),
        ("links", LINK, "\n", table_rows.MAX_LINES),
        ("links", LINK, ",", table_rows.MAX_LINE_LENGTH + 1),
    ],
    ids=["links", "chains", "lines", "length"],
)
def test_a_table_past_a_limit_is_refused(read, kind, head, row, count):
    with pytest.raises(BadInputError, match="limit"):
        read(kind, f"{head}\n{row * count}")


def test_import_declares_the_functions_that_chains_name(sfc, save, tmp_path):
    links, output = save(written(TABLES["links"]), "links.csv"), tmp_path / "out.json"
    chains = save(f"{CHAIN}\nweb,ash,oak,2,firewall>fw>nat\n", "chains.csv")
    flags = "--function", "fw=conntrack", "--function-rate", "70", "-o", output
    run = sfc("import", links, "--chains", chains, *flags)
    assert run.status == 0 and "without a driver: nat " in run.err
    functions = json.loads(output.read_text())["functions"]
    kinds = {name: f.get("driver", {}).get("kind") for name, f in functions.items()}
    assert kinds == {"fw": "conntrack", "firewall": "firewall", "nat": None}
    assert {function["rate"] for function in functions.values()} == {70}
    assert read_scenario(output).chains[0].functions == ("firewall", "fw", "nat")


def test_import_adds_chains_to_a_scenario(sfc, save):
    chains = save(f"{CHAIN}\nweb,h1,oak,2,load balancer\n", "chains.csv")
    result = sfc("import", save(SCENARIO), "--chains", chains, "--json").out
    assert list(json.loads(result)["functions"]) == ["fw", "nat", "dpi", "load balancer"]
    assert json.loads(result)["chains"][0]["source"] == "h1"
    again = sfc("import", save(result), "--chains", chains)
    assert again.status == 2 and "duplicate chain id 'web'" in again.err


def test_the_tables_of_the_reference(sfc, save, tmp_path):
    links, chains, matrix, trace = (
        save(text, f"{i}.csv") for i, text in enumerate(blocks("reference/tables.md", "csv"))
    )
    output = tmp_path / "network.yaml"
    assert sfc("import", links, "--chains", chains, "--demands", matrix, "-o", output).status == 0
    scenario = read_scenario(output)
    assert [link.bandwidth for link in scenario.network.links.values()] == [10000, 2500]
    assert [chain.bandwidth for chain in scenario.chains] == [50, 70, 10, 20, 30, 40, 200, 5]
    assert [timed.duration for timed in read_trace(trace, scenario.network)] == [90, 30]
    (sections,) = blocks("reference/tables.md", "text")
    assert load_topology(save(sections)).network.nodes["lyon"].cores == 8


def test_nodes_that_are_named_like_headings(read):
    assert len(read("links", "node1 node2\nnode2 node3\n")) == 2
    assert len(read("links", "node1 node2\nash oak\n")) == 1


def with_unit_column(rows):
    at = next(i for i, title in enumerate(rows[0]) if title in ("bandwidth", "demand")) + 1
    return written([[*r[:at], "kbps" if i else "unit", *r[at:]] for i, r in enumerate(rows)])


@pytest.mark.parametrize("kind", TABLES)
def test_a_unit_counts_wherever_it_stands(read, kind):
    rows, at = TABLES[kind], {"chains": 3, "trace": 1}.get(kind, 2)
    texts = [title + written(rows) for title in ("Traffic (kbit/s)\n", "# all in kbps\n")]
    texts.append(written(rows) + "\nNote: rates are in kbit/s\n")
    texts += [] if kind == "matrix" else [with_unit_column(rows)]
    for text in texts:
        expected = [each[at] / 1000 for each in EXPECTED[kind]]
        assert [each[at] for each in read(kind, text)] == pytest.approx(expected), text


def test_the_unit_of_a_traces_clock_is_not_that_of_its_latencies(save, network):
    text = f"Times in seconds\n{CHAIN},delay,start,ttl\nw,ash,oak,1,fw,20,1,inf"
    ((chain, *times),) = read_trace(save(text), network)
    assert (chain.max_latency, times) == (20, [1, float("inf")])


@pytest.mark.parametrize(
    ("text", "mapping", "note"),
    [
        ("Router,Neighbor\na,b\nb,c", {}, "line 1: skipped 'Router Neighbor' as headings"),
        ("3 2\na b 5\nb c 5", {}, "line 1: skipped '3 2' as a title"),
        ("3 2\na b\nb c", {}, "line 1: skipped '3 2' as counts"),
        ("1,a,b,5\n2,b,c,5", {}, "took column 1 for the numbers of the rows"),
        ("L1,a,b,5\nL2,b,c,5", {"source": "2", "target": "3"}, "column 1, column 4"),
        ("a b 1 Gbps\nb c 1 Gbps\n\nSource: us", {}, "line 4: skipped 'Source: us' as a footnote"),
        ("from,to,bw\na,b,1\nb,c,1\nTotal,,2", {}, "line 4: skipped 'Total 2' as a total"),
        ("Site,Rack\na,7\n\nfrom,to,bw\na,b,1\nb,c,1", {}, "line 2: skipped 'a 7' as a title"),
        ("graph [\nnodes: 3\nfrom,to\na,b\nb,c", {}, "3 nodes"),
        (
            '{"nodes": ["a", "b", "c"], "links": [{"from": 0, "to": 1}, {"from": 1, "to": 2}]}',
            {},
            "for places",
        ),
    ],
)
def test_what_is_no_link_is_skipped_with_a_note(save, text, mapping, note):
    topology = load_topology(save(text, "links.csv"), mapping=mapping)
    assert [link.ends for link in topology.network.links.values()] == [("a", "b"), ("b", "c")]
    assert note in "\n".join(topology.notes)


@pytest.mark.parametrize("layout", ["{0}\n{1}", "{1}\n{0}", "Nodes\n{0}Links\n{1}", "{0}{1}"])
def test_a_table_of_nodes_may_stand_above_or_below(save, layout):
    text = layout.format("Node,CPU\na,4\nb,8\n", f"{LINK}\na,b,10,1\n")
    network = load_topology(save(text)).network
    assert {name: node.cores for name, node in network.nodes.items()} == {"a": 4, "b": 8}
    assert list(network.links) == ["a--b"]


def test_spellings_of_one_node(save):
    topology = load_topology(save("from,to\n1.0,2.0\n2,Bern\nbern,Total\nTotal,1"))
    assert list(topology.network.nodes) == ["1", "2", "Bern", "bern", "Total"]
    assert "'Bern' and 'bern' differ only in case, but are two nodes" in topology.notes


def test_units_after_the_numbers_of_a_plain_list(read):
    links = read(
        "links", "a b 10 Gbps 1 s\nb c 1 Gbps 2 ms", mapping={"bandwidth": "3", "latency": "5"}
    )
    assert links == [("a", "b", 10000, 1000), ("b", "c", 1000, 2)]


def test_a_cost_is_that_of_one_megabit(save):
    network = load_topology(save("from,to,Cost (EUR per Gbps)\na,b,500")).network
    assert network.links["a--b"].cost == 0.5


@pytest.mark.parametrize("stem", ["", "n"])
def test_a_bare_matrix_takes_numbered_nodes_in_order(save, stem):
    links = save("from,to\n#10,#1\n#1,#2\n".replace("#", stem))
    (demand,) = load_topology(links, demands=save("0 0 5\n0 0 0\n0 0 0", "matrix")).demands
    assert demand[1:4] == (f"{stem}1", f"{stem}10", 5)


@pytest.mark.parametrize(
    ("title", "cell", "limit"),
    [("SLA (ms)", "3", 3), ("QoS (s)", "1", 1000), ("D_max", "3", 3), ("delay", "inf", None)],
)
def test_other_names_for_a_limit_on_latency(read, title, cell, limit):
    assert read("chains", f"{CHAIN},{title}\nw,ash,oak,1,fw,{cell}")[0][5] == limit


def test_whole_numbers_as_pandas_writes_them(save, network):
    (chain,) = ChainFile(save(f"{CHAIN},proto,dport\nw,ash,oak,1,fw,6.0,443.0")).chains(network)
    assert (chain.match.protocol, chain.match.destination_port) == (6, (443, 443))


def test_import_declares_no_other_spelling_of_a_function(sfc, save):
    chains = save(f"{CHAIN}\nv,ash,oak,1,FW-nat\nw,ash,oak,1,web-proxy", "chains.csv")
    result = json.loads(sfc("import", save(SCENARIO), "--chains", chains, "--json").out)
    assert [chain["functions"] for chain in result["chains"]] == [["fw", "nat"], ["web-proxy"]]
    assert list(result["functions"])[4:] == ["web-proxy"]


@pytest.mark.parametrize("text", ["src,dst,demand\nh1,oak,5", ",h1,oak\nh1,0,5\noak,0,0"])
def test_demands_may_name_hosts_and_a_plan_shows_them(sfc, save, tmp_path, text):
    output = tmp_path / "out.yaml"
    sfc("import", save(SCENARIO), "--demands", save(text, "demands.csv"), "-o", output)
    (chain,) = read_scenario(output).chains
    assert (chain.source, chain.ends) == ("ash", ("h1", "oak"))
    assert "h1-oak (h1 to oak, 5 Mbit/s)" in sfc("plan", output, "--method", "greedy").out


def test_the_guide_lists_every_name_that_is_read():
    guide = (Path(__file__).parents[2] / "docs/guides/import.md").read_text(encoding="utf-8")
    section = guide.partition("### The names that are read")[2].partition("\n#")[0]
    rows = re.findall(r"\| (`.*) \|", section)
    listed = [" ".join(to_heading(name).whole for name in row.split(", ")) for row in rows]
    names = meanings._NAMES
    assert sorted(listed) == sorted(names.values())

"""Values that a topology file states, under whatever name, and those that are left unread."""

import json
import subprocess
import sys

import networkx as nx
import pytest

from orchestrator.formats.scenario import scenario_to_document
from orchestrator.formats.topologies import load_topology
from orchestrator.model.errors import BadInputError
from tests.formats.test_topologies import NATIVE, TWO, edge, gml, links
from tests.support import topology_files as files

WRITERS = {
    "GML": lambda graph: "\n".join(nx.generate_gml(graph)),
    "GraphML": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "JSON": lambda graph: json.dumps(nx.node_link_data(graph, edges="links")),
}


@pytest.fixture
def pair(save):
    def pair(node, link, form="JSON", about=(), **mapping):
        graph = nx.Graph(**dict(about))
        graph.add_nodes_from("ab", **node)
        graph.add_edge("a", "b", **link)
        return load_topology(save(WRITERS[form](graph)), mapping=mapping)

    return pair


def values(topology):
    (link,) = topology.network.links.values()
    return topology.network.nodes["a"].cores, link.bandwidth, link.latency


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(
    ("node", "link"),
    [
        ({"NodeCap": 3.0}, {"LinkFwdCap": 900, "LinkBkwdCap": 700, "LinkDelay": 12}),
        ({"cpu": 3, "max_cpu": 9}, {"bw": 700, "ltc": 12, "LinkSpeedRaw": 1e9, "LinkLabel": "1G"}),
        ({"vCPUs": 3.9}, {"bw": 700, "LinkSpeed": "1", "LinkSpeedUnits": "G", "delay_us": 12000}),
        ({"cpu_capacity": "3"}, {"capacity_gbps": 0.7, "propagationDelay": "12ms"}),
        ({"cpus": 3, "cpu": "Xeon"}, {"cap": 0.7, "cap_unit": "Gbps", "length_km": 2400}),
    ],
)
def test_the_usual_names(pair, form, node, link):
    assert values(pair(node, link, form)) == (3, 700, 12)


@pytest.mark.parametrize("form", ["GML", "JSON"])
def test_nested_attributes(pair, form):
    node = {"used": {"cpu": 1}, "resources": {"memory": {"capacity": 9}, "cpu": {"total": 3}}}
    link = {"bandwidth": {"value": 0.7, "unit": "Gbit/s"}, "qos": {"delay": 12, "jitter": 4}}
    topology = pair(node, link, form)
    assert values(topology) == (3, 700, 12)
    assert "left unread on links: 'qos.jitter' (--map KEY=qos.jitter)" in topology.notes
    assert values(pair(node, link, form, cores="used.cpu", latency="jitter")) == (1, 700, 4)


@pytest.mark.parametrize("form", WRITERS)
def test_a_unit_that_the_file_states_for_all_links(pair, form):
    about = {"capacity_unit": "Gbps", "delay_unit": "us"}
    assert values(pair({}, {"capacity": 2, "delay": 500}, form, about))[1:] == (2000, 0.5)


@pytest.mark.parametrize("form", WRITERS)
def test_each_unread_number_is_named_and_can_be_mapped(pair, form):
    node, link = {"slots": 6, "ram": 2, "city": "x"}, {"weight": 5, "bw": 1, "pipe": 80}
    unread = [n.lower() for n in pair(node, link, form, {"year": 2020}).notes if "unread" in n]
    assert unread == [
        "left unread on nodes: 'slots', 'ram' (--map cores=attribute)",
        "left unread on links: 'weight', 'pipe' (--map key=attribute)",
        "left unread in the file: 'year'",
    ]
    mapped = pair(node, link, form, cores="Slots", bandwidth="pipe", latency="weight")
    assert values(mapped) == (6, 80, 5)
    with pytest.raises(
        BadInputError, match="--map cost: no link has 'wieght'; did you mean 'weight"
    ):
        pair(node, link, form, cost="wieght")


def test_a_doubtful_value_under_a_usual_name(pair):
    assert "left unread on nodes: 'cpu' (--map cores=cpu)" in pair({"cpu": "Xeon"}, {}).notes
    with pytest.raises(BadInputError, match="linkfwdcap: '1,000' is ambiguous"):
        pair({}, {"LinkFwdCap": "1,000"})


def test_what_sndlib_leaves_unread(save):
    notes = load_topology(save(NATIVE)).notes
    assert "left unread on links: 'module_cost' (--map KEY=module_cost)" in notes
    assert "left unread in the file: 'demands.max_path_length', 'ADMISSIBLE_PATHS'" in notes
    mapped = load_topology(save(NATIVE), mapping={"cost": "module_cost"})
    assert links(mapped, "cost") == [("A", "B", 12), ("B", "C", 1)]


def test_a_json_copy_of_sndlib(save):
    document = json.loads(files.sndlib_json(3)) | {"paths": [["N0", "N1"]]}
    copy, native = (load_topology(save(t)) for t in (json.dumps(document), files.sndlib_native(3)))
    assert scenario_to_document(copy.network) == scenario_to_document(native.network)
    assert [d[1:4] for d in copy.demands] == [d[1:4] for d in native.demands]
    assert "left unread in the file: 'paths'" in copy.notes


def test_a_link_without_a_speed_is_like_the_others_unless_a_flag_says(sfc, save):
    speeds = (edge(0, 1, f'LinkLabel "{speed} Mbps"') for speed in (622, 34, 155))
    path = save(gml(*TWO, *speeds, edge(0, 1)))
    run = sfc("import", path, "--json")
    assert json.loads(run.out)["links"][3]["bandwidth"] == 155
    assert "1 link: assumed a bandwidth of 155 Mbit/s, the median" in run.err
    run = sfc("import", path, "--json", "--bandwidth", "40G")
    assert json.loads(run.out)["links"][3]["bandwidth"] == 40000


@pytest.mark.parametrize("form", ["GML", "JSON"])
def test_a_drawing_gives_no_latency(save, form):
    graph = nx.waxman_graph(8, beta=1, alpha=1, seed=1)
    path = save(WRITERS[form](graph))
    assert {link[2] for link in links(load_topology(path), "latency")} == {1}
    assert max(link[2] for link in links(load_topology(path, geographic=True), "latency")) < 1


def test_ryus_links_have_hexadecimal_ids_and_ports(save):
    ends = [(files.ryu_port(26, port), files.ryu_port(3, 16 + port)) for port in (1, 10)]
    listed = [{"src": a, "dst": b} for pair in ends for a, b in (pair, pair[::-1])]
    network = load_topology(save(json.dumps(listed))).network
    assert {name: network.datapath_id(name) for name in network.nodes} == {"s3": 3, "s26": 26}
    assert [(link.ends, link.ports) for link in network.links.values()] == [
        (("s26", "s3"), (1, 17)),
        (("s26", "s3"), (10, 26)),
    ]
    assert network.hosts("s26") == ()


def test_ryus_hosts(save):
    nodes = scenario_to_document(load_topology(save(files.ryu_topology(3))).network)["nodes"]
    host = {"port": 1, "addresses": ["10.0.0.1/32"], "mac": "02:00:00:00:00:01"}
    assert [node["hosts"] for node in nodes.values()] == [[host], [], []]


def test_xml_of_another_tool_is_an_unknown_format(save):
    with pytest.raises(BadInputError, match="unknown format"):
        load_topology(save('<network><node id="1"/></network>'))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either a FILE or --mininet"),
        ("geant --mininet tree", "either a FILE or --mininet"),
        ("geant --custom topo.py", "--custom needs --mininet"),
        ("geant --map speed=x", "--map: expected KEY=ATTRIBUTE"),
        ("geant --map cost=x --map cost=y", "--map: cost is given twice"),
        ("- --chains -", "only one of the files"),
    ],
)
def test_flags_that_do_not_go_together(sfc, arguments, message):
    run = sfc("import", *arguments.split())
    assert (run.status, run.out) == (2, "") and message in run.err


@pytest.mark.parametrize(("encoding", "command"), [("cp1252", "plan"), ("ascii", "--help")])
def test_what_a_terminal_cannot_show_is_escaped(save, encoding, command):
    scenario = """
    nodes: {Łódź: {cores: 0}, elm: {cores: 0}}
    links: [{ends: [Łódź, elm], bandwidth: 1, latency: 1, cost: 1}]
    chains: [{id: Łódź, source: Łódź, destination: elm, bandwidth: 1, functions: []}]
    """
    run = subprocess.run(
        [sys.executable, "-m", "orchestrator", command, save(scenario), "--method", "greedy"],
        capture_output=True,
        env={"PYTHONIOENCODING": encoding},
    )
    assert run.returncode == 0, run.stderr
    assert (r"\u0141ód\u017a" if command == "plan" else r"G\xc9ANT") in run.stdout.decode(encoding)

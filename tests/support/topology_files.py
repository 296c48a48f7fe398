"""One ring network written in every format that we read, at any size."""

import json

from orchestrator.formats.documents import to_yaml


def _ring(size):
    nodes = [(i, f"City {i}", 5.5 + i % 97 / 10, 45.25 + i % 89 / 10) for i in range(size)]
    return nodes, [(i, (i + 1) % size) for i in range(size)]


def gml(size):
    nodes, links = _ring(size)
    lines = ["graph [", '  Note "a [ring] &amp; # more"']
    lines += [
        f'  node [\n    id {i}\n    label "{name}"\n    Longitude {x}\n    Latitude {y}\n  ]'
        for i, name, x, y in nodes
    ]
    lines += [
        f"  edge [\n    source {a}\n    target {b}\n    LinkSpeedRaw 1e10\n  ]" for a, b in links
    ]
    return "\n".join([*lines, "]\n"])


def graphml(size):
    nodes, links = _ring(size)
    keys = [("label", "node"), ("Longitude", "node"), ("Latitude", "node"), ("LinkLabel", "edge")]
    lines = ['<?xml version="1.0"?>', '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">']
    lines += [
        f'<key id="d{i}" attr.name="{k}" for="{owner}"/>' for i, (k, owner) in enumerate(keys)
    ]
    lines += ['<graph edgedefault="undirected">']
    lines += [
        f'<node id="{i}"><data key="d0">{name}</data>'
        f'<data key="d1">{x}</data><data key="d2">{y}</data></node>'
        for i, name, x, y in nodes
    ]
    lines += [f'<edge source="{a}" target="{b}"><data key="d3">10G</data></edge>' for a, b in links]
    return "\n".join([*lines, "</graph></graphml>\n"])


def sndlib_native(size):
    nodes, links = _ring(size)
    lines = [
        "?SNDlib native format; type: network; version: 1.0",
        "META (",
        "unit = MBITPERSEC",
        ")",
    ]
    lines += ["NODES (", *(f"  N{i} ( {x} {y} )" for i, _, x, y in nodes), ")"]
    lines += ["LINKS (", *(f"  L{a} ( N{a} N{b} ) 0 0 0 0 ( 10000 5 )" for a, b in links), ")"]
    lines += ["DEMANDS (", *(f"  D{a} ( N{a} N{b} ) 1 25.5 UNLIMITED" for a, b in links), ")"]
    return "\n".join(lines) + "\n"


def sndlib_xml(size):
    nodes, links = _ring(size)
    ends = [(a, f"<source>N{a}</source><target>N{b}</target>") for a, b in links]
    module = "<preInstalledModule><capacity>10000</capacity></preInstalledModule>"
    lines = ['<network xmlns="http://sndlib.zib.de/network"><meta><unit>MBITPERSEC</unit></meta>']
    lines += ['<networkStructure><nodes coordinatesType="geographical">']
    lines += [
        f'<node id="N{i}"><coordinates><x>{x}</x><y>{y}</y></coordinates></node>'
        for i, _, x, y in nodes
    ]
    lines += ["</nodes><links>", *(f'<link id="L{a}">{pair}{module}</link>' for a, pair in ends)]
    lines += ["</links></networkStructure><demands>"]
    lines += [
        f'<demand id="D{a}">{pair}<demandValue>25.5</demandValue></demand>' for a, pair in ends
    ]
    return "\n".join([*lines, "</demands></network>\n"])


def node_link(size):
    nodes, links = _ring(size)
    document = {
        "graph": {"demands": {a: {b: 25.5} for a, b in links}},
        "nodes": [{"id": i, "name": name, "pos": [x, y]} for i, name, x, y in nodes],
        "edges": [{"source": a, "target": b, "capacity": 10000} for a, b in links],
    }
    return json.dumps(document, indent=1)


def _scenario(size):
    nodes, links = _ring(size)
    chain = {"bandwidth": "25.5M", "functions": ["firewall", "nat"], "order": [["nat", "firewall"]]}
    chain["match"] = {"protocol": "tcp", "source_prefix": "10.0.0.0/8", "source_port": "80-90"}
    return {
        "functions": {
            "firewall": {"rate": "5G", "cost": 200, "nodes": {"N0": 2}},
            "nat": {"rate": 900, "cost": 90, "driver": {"kind": "nat", "depth": [1, 2.5]}},
        },
        "nodes": {
            f"N{i}": {"cores": 4, "hosts": [{"port": 1, "addresses": [f"fd01:{i:x}::/64"]}]}
            for i, *_ in nodes
        },
        "links": [
            {"ends": [f"N{a}", f"N{b}"], "bandwidth": 10000, "latency": "2 ms", "cost": 1}
            for a, b in links
        ],
        "chains": [{"id": a, "source": f"N{a}", "destination": f"N{b}", **chain} for a, b in links],
    }


def plan(size):
    steps = [{"function": name, "hop": 0, "instance": name} for name in ("nat", "firewall")]
    document = {
        "rules": "practical",
        "cost": {"total": 290 + 25.5 * size, "routing": 25.5 * size, "functions": 290},
        "instances": [{"id": f, "node": "N0", "function": f} for f in ("nat", "firewall")],
        "placements": [
            {"chain": a, "path": [f"N{a}", f"N{b}"], "steps": steps} for a, b in _ring(size)[1][1:]
        ],
        "rejected": [{"chain": 0, "reason": "no room"}],
    }
    return json.dumps(document, indent=1)


def chains(size):
    return to_yaml({"chains": _scenario(size)["chains"]})


def _lines(*rows):
    return "\n".join(rows) + "\n"


def link_table(size):
    rows = (f"N{a};N{b};2,5;{a % 9},25;{a + 2},{b + 2 + size};5;" for a, b in _ring(size)[1])
    return _lines("sep=;", "A ring;;", "", "From;To;Capacity (Gbit/s);Delay;Ports;Weight;", *rows)


def edge_list(size):
    links = _ring(size)[1]
    return _lines("# a ring", *(f"N{a} N{b} 4.5" for link in links for a, b in (link, link[::-1])))


def node_and_link_tables(size):
    nodes, links = _ring(size)
    return _lines(
        *("# Nodes: id cpu mem", *(f"{i} 8 16" for i, *_ in nodes), ""),
        *("# Links: src_id sink_id cap delay", *(f"{a} {b} 100 2" for a, b in links)),
    )


def ryu_port(dpid, port):
    return {"dpid": f"{dpid:016x}", "port_no": f"{port:08x}", "name": f"s{dpid}-eth{port}"}


def ryu_topology(size):
    ends = [(ryu_port(a + 1, 2), ryu_port(b + 1, 3)) for a, b in _ring(size)[1]]
    links = [{"src": a, "dst": b} for pair in ends for a, b in (pair, pair[::-1])]
    host = {"mac": "02:00:00:00:00:01", "ipv4": ["10.0.0.1"], "ipv6": [], "port": ryu_port(1, 1)}
    return json.dumps({"links": links, "hosts": [host]}, indent=1)


def sndlib_json(size):
    nodes, links = _ring(size)
    ends = [{"source": f"N{a}", "target": f"N{b}"} for a, b in links]
    document = {
        "nodes": [{"name": f"N{i}", "coordinates": {"x": x, "y": y}} for i, _, x, y in nodes],
        "links": [{**pair, "modules": [{"capacity": 10000, "cost": 5}]} for pair in ends],
        "demands": [{**pair, "demand_value": 25.5} for pair in ends],
    }
    return json.dumps(document, indent=1)


def chain_table(size):
    head = (
        "id,source,destination,bandwidth,functions,order,match,dst_port,symmetric,arrival,duration"
    )
    rest = '25.5,"firewall,nat",nat>firewall,protocol=tcp,80-90,TRUE'
    return _lines(head, *(f"c{a},N{a},N{b},{rest},{a},7.5" for a, b in _ring(size)[1]))


def demand_list(size):
    return _lines("src\tdst\tdemand", *(f"N{a}\tN{b}\t25.5" for a, b in _ring(size)[1]))


def matrix(size):
    """It has three columns at any size, so that it grows as its rows do."""
    return _lines(",N0,N1,N2", *(f"N{i},1.5,0,20" for i in range(size)))


TOPOLOGIES = {
    "GML": gml,
    "GraphML": graphml,
    "SNDlib native": sndlib_native,
    "SNDlib XML": sndlib_xml,
    "node-link JSON": node_link,
}
SCENARIOS = {
    "scenario YAML": lambda size: to_yaml(_scenario(size)),
    "scenario JSON": lambda size: json.dumps(_scenario(size), indent=1),
}
DEMANDS = {"demand list": demand_list, "demand matrix": matrix}
FORMS = {
    **TOPOLOGIES,
    "SNDlib JSON": sndlib_json,
    "Ryu topology": ryu_topology,
    "link table": link_table,
    "edge list": edge_list,
    "node and link tables": node_and_link_tables,
    **DEMANDS,
    "chain table": chain_table,
    "trace": chain_table,
    **SCENARIOS,
    "chains": chains,
    "plan": plan,
}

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
FORMS = {**TOPOLOGIES, **SCENARIOS, "chains": chains, "plan": plan}

"""Finding a topology by its path or topohub name, and telling its format from its content."""

import re
from collections.abc import Callable, Mapping
from importlib import resources
from os import fspath
from os.path import lexists
from pathlib import Path
from typing import Any, TypeVar

from orchestrator.formats.documents import collector_paused, parse, parse_with_lines
from orchestrator.formats.text import WORKBOOK, FilePath, LineError, in_file, read_text
from orchestrator.formats.topologies import sndlib
from orchestrator.formats.topologies.attributes import AttributeReader
from orchestrator.formats.topologies.completion import Defaults, Topology, complete, rename_demands
from orchestrator.formats.topologies.demand_table import read_demand_table
from orchestrator.formats.topologies.elements import parse_xml
from orchestrator.formats.topologies.gml import read_gml
from orchestrator.formats.topologies.graph import Graph
from orchestrator.formats.topologies.graphml import read_graphml
from orchestrator.formats.topologies.link_table import read_link_table
from orchestrator.formats.topologies.names import node_names
from orchestrator.formats.topologies.node_link import add_demands, has_links, read_node_link
from orchestrator.formats.topologies.ryu_rest import is_ryu_topology, read_ryu_topology
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError, suggest

T = TypeVar("T")
_Parse = Callable[[str], Any]

_FORMATS = "GML, GraphML, SNDlib, node-link JSON, Ryu's topology JSON, or a table of links"
_DEMAND_FORMATS = "a matrix, a table of demands, SNDlib or JSON"
_JSON_LIST = re.compile(r"\s*\[\s*[\[\]{]")
_SNDLIB = re.compile(r"^[ \t]*(\?SNDlib|(META|NODES)[ \t]*\()", re.MULTILINE)
_GML = re.compile(r"\bgraph\s{0,100}\[", re.IGNORECASE)
_YAML = re.compile(r"^ *[\"']?nodes[\"']? *:", re.MULTILINE)
_TABLE_ROW = re.compile(r"(?!#)(?=.*\S[,;\t])[^:<>{}\[\]]*+")
_NETWORK_KEYS = ("nodes", "network", "networkStructure", "network_structure")
_TOPOHUB_UNITS = {"sndlib/brain": "bit/s"}
"""topohub drops SNDlib's units. All its other demands are in Mbit/s."""


class ScenarioFileError(BadInputError):
    """The file is a scenario, where a topology was expected."""

    def __init__(self, message: str, text: str) -> None:
        super().__init__(message)
        self.text = text


def load_topology(
    source: FilePath,
    defaults: Defaults | None = None,
    *,
    demands: FilePath | None = None,
    unit: str | None = None,
    geographic: bool | None = None,
    encoding: str | None = None,
    mapping: Mapping[str, str] | None = None,
) -> Topology:
    """Read a topology file, or the topohub topology of that name, such as `sndlib/geant`.

    `demands` is a file whose demands replace the topology's own. `unit`, such as `kbit/s`, is
    that of bare bandwidths and demands. `geographic` overrules what coordinates seem to be.
    `mapping` names the attribute or column that holds `cores`, `bandwidth`, `latency` or `cost`.
    """
    path, name = _locate(source)

    def read_network(text: str, parse_json: _Parse) -> Topology:
        reader = AttributeReader(unit or _TOPOHUB_UNITS.get(name), mapping or {})
        graph = None if _is_titled_table(path, text) else _parse(text, reader, parse_json)
        graph = graph or read_link_table(text, reader)
        if graph is None:
            raise BadInputError(f"unknown format; expected {_FORMATS}")
        if geographic is not None:
            graph.geographic = geographic
        elif name.startswith("gabriel/"):
            graph.geographic = False
        return complete(graph, defaults or Defaults())

    topology = _read(path, encoding, read_network)
    return topology if demands is None else load_demands(topology, demands, unit, encoding)


def load_demands(
    topology: Topology, path: FilePath, unit: str | None = None, encoding: str | None = None
) -> Topology:
    """Return the topology with a file's demands in place of its own."""

    def read_demands(text: str, parse_json: _Parse) -> Topology:
        reader = AttributeReader(unit, {})
        graph = _parse_demands(text, reader, parse_json)
        if not graph and not _is_titled_table(path, text):
            graph = _parse(text, reader, parse_json)
        if not (graph := graph or read_demand_table(text, topology.network, unit)):
            raise BadInputError(f"unknown format; expected {_DEMAND_FORMATS}")
        return _with_demands(topology, graph)

    return _read(path, encoding, read_demands)


def _with_demands(topology: Topology, matrix: Graph) -> Topology:
    nodes = topology.network.nodes
    names = {f"{name}.0": name for name in nodes if name.isdigit()}
    names |= {name: name for name in (*nodes, *topology.network.host_nodes)}
    names |= {key: name for key, name in node_names(matrix.vertices)[0].items() if name in nodes}
    notes = (*topology.notes, *(f"demand file: {note}" for note in matrix.notes))
    return Topology(topology.network, rename_demands(matrix.demands, names), notes)


def topohub_names() -> dict[str, Path]:
    """Return the file of each topology that topohub ships."""
    root = Path(str(resources.files("topohub"))) / "data"
    paths = sorted(root.rglob("*.json"))
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in paths}


def _locate(source: FilePath) -> tuple[FilePath, str]:
    """Return the file to read, and its topohub name if it is one of those."""
    wanted = fspath(source)
    if wanted == "-" or lexists(wanted):
        return source, ""
    known = topohub_names()
    key = wanted.removeprefix("topohub:").lower()
    found = [name for name in known if key in (name.lower(), name.lower().partition("/")[2])]
    if len(found) == 1:
        return known[found[0]], found[0]
    if found:
        raise BadInputError(f"{show(wanted)} is ambiguous: say {' or '.join(found)}")
    raise BadInputError(f"{wanted}: no such file or topohub topology{suggest(wanted, known)}")


@collector_paused()
def _read(path: FilePath, encoding: str | None, read: Callable[[str, _Parse], T]) -> T:
    text = read_text(path, encoding)
    try:
        try:
            return read(text, parse)
        except LineError as error:
            if error.line is not None:
                raise
            # The fast JSON reader knows no lines, so the slow one meets the fault again.
            return read(text, parse_with_lines)
    except ScenarioFileError as error:
        raise ScenarioFileError(str(in_file(path, error)), text) from None
    except BadInputError as error:
        raise in_file(path, error) from None


def _is_json(text: str) -> bool:
    return text.lstrip().startswith("{") or bool(_JSON_LIST.match(text))


def _is_titled_table(path: FilePath, text: str) -> bool:
    """Tell whether a file is named as a table and ends as one, whatever its title looks like."""
    last = text.rstrip().rpartition("\n")[2]
    is_named = fspath(path).lower().endswith((".csv", ".tsv"))
    return is_named and bool(_TABLE_ROW.fullmatch(last)) and not _is_json(text)


def _parse(text: str, reader: AttributeReader, parse_json: _Parse) -> Graph | None:
    """Return the graph, or None if the text has none of the formats that a mark gives away."""
    start = text.lstrip()[:1]
    if not start:
        raise BadInputError("the file is empty")
    if start == "<":
        return _parse_xml(text, reader)
    if _is_json(text) or _YAML.search(text):
        return _parse_document(parse_json(text), text, reader)
    if _SNDLIB.search(text):
        return sndlib.read_native(text, reader)
    return read_gml(text, reader) if _GML.search(text) else None


def _parse_document(document: Any, text: str, reader: AttributeReader) -> Graph:
    if is_ryu_topology(document):
        return read_ryu_topology(document, reader)
    if has_links(document):
        return read_node_link(
            {"links": document} if isinstance(document, list) else document, reader
        )
    if isinstance(document, Mapping) and "nodes" in document:
        if isinstance(document["nodes"], Mapping):
            raise ScenarioFileError("this is a scenario already", text)
        return read_node_link(document, reader)
    if document == []:
        raise BadInputError("the list is empty. Ryu lists links only with --observe-links")
    raise BadInputError(f"unknown format; expected {_FORMATS}")


def _parse_demands(text: str, reader: AttributeReader, parse_json: _Parse) -> Graph | None:
    """Read JSON that holds demands and no network."""
    document = parse_json(text) if _is_json(text) else None
    if isinstance(document, Mapping) and not document.keys().isdisjoint(_NETWORK_KEYS):
        return None
    if not isinstance(document, Mapping) or "demands" not in document:
        document = {"demands": document}
    if not isinstance(document["demands"], Mapping | list):
        return None
    add_demands(document, reader)
    return reader.finish()


def _parse_xml(text: str, reader: AttributeReader) -> Graph:
    root = parse_xml(text)
    if root.tag == "graphml":
        return read_graphml(root, reader)
    if root.tag == "network" and any(
        e.tag in ("networkStructure", "demands") for e in root.children
    ):
        return sndlib.read_xml(root, reader)
    if root.tag == "Workbook":
        raise BadInputError(WORKBOOK)
    kind = (
        "XML that is not SNDlib's"
        if root.tag == "network"
        else f"XML with the root {show(root.tag)}"
    )
    raise BadInputError(f"unknown format: {kind}; expected {_FORMATS}")

"""SNDlib's networks and demand matrices, in its native format and in XML."""

import re
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal

from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.attributes import AttributeReader
from orchestrator.formats.topologies.elements import Element
from orchestrator.formats.topologies.graph import Demand, Edge, Graph, Position, Vertex, read_value
from orchestrator.formats.validation import present
from orchestrator.formats.values import show, to_amount, to_bandwidth, to_coordinate
from orchestrator.model.errors import BadInputError

_UNIT = re.compile(r"([KMGT]?)BITS?PERSEC(?:OND)?", re.IGNORECASE)
_SHAPES = {
    "NODES": (re.compile(r"w(\(ww\)|\(\))?"), "NAME ( X Y )"),
    "LINKS": (
        re.compile(r"w\(ww\)wwww\((ww)*\)"),
        "ID ( SOURCE TARGET ) CAPACITY ITS_COST ROUTING_COST SETUP_COST ( MODULE ITS_COST … )",
    ),
    "DEMANDS": (re.compile(r"w\(ww\)www"), "ID ( SOURCE TARGET ) ROUTING_UNIT VALUE MAX_LENGTH"),
}
"""The entries of each section, as words (w) and brackets, and as users are told."""

_PRICES = ("capacity_cost", "setup_cost", "module_cost")
_PRICE_PATHS = (
    ("preInstalledModule", "cost"),
    ("setupCost",),
    ("additionalModules", "addModule", "cost"),
)

_Row = tuple[list[str], int]


class _Builder:
    """Collects the entries of either format, in Mbit/s."""

    def __init__(self, stated: tuple[str, int] | None, reader: AttributeReader) -> None:
        self._reader, self.graph, unit = reader, reader.graph, reader.unit
        if unit is None and stated is None:
            self.graph.notes.append("the file names no unit; took it to be Mbit/s (--unit)")
        elif unit is None and stated is not None:
            if not (found := _UNIT.fullmatch(stated[0])):
                raise LineError(f"unknown unit {show(stated[0])}; give --unit", stated[1])
            unit = f"{found[1]}bit/s"
        self._unit = Decimal(str(to_bandwidth(f"1 {unit or 'Mbit/s'}")))

    def _traffic(self, value: str | None, name: str, line: int) -> float:
        return float(Decimal(str(read_value(to_amount, value, name, line))) * self._unit)

    def node(self, name: str, x: str | None, y: str | None, line: int) -> None:
        position: Position | None = None
        if x is not None or y is not None:
            position = (
                read_value(to_coordinate, x, "x", line),
                read_value(to_coordinate, y, "y", line),
            )
        self.graph.vertices.append(Vertex(name, line, position=position))

    def link(
        self,
        ends: list[str],
        installed: str,
        routing: str,
        modules: Iterable[str],
        prices: Mapping[str, str | None],
        line: int,
    ) -> None:
        """Add a link. `prices` are the costs of building it, which only `--map` can have read."""
        bandwidth, origin = self._traffic(installed, "capacity", line), None
        largest = max((self._traffic(module, "module", line) for module in modules), default=0)
        if not bandwidth and largest:
            bandwidth, origin = largest, "no installed capacity; took that of the largest module"
        cost = read_value(to_amount, routing, "routing cost", line) / float(self._unit)
        # Links are marked as directed because some networks list each one once in each direction.
        edge = Edge(ends[0], ends[1], line, True, bandwidth or None, origin, cost=cost or None)
        stated = {key: price for key, price in prices.items() if price and price.strip("0.")}
        if "cost" in self._reader.mapping:
            stated["routing_cost"] = routing
        asked = self._reader.link({**stated, "source": ends[0], "target": ends[1]}, line, True)
        mapped = {key: getattr(asked, key) for key in ("bandwidth", "latency", "cost")}
        self.graph.edges.append(edge._replace(**present(**mapped)))

    def demand(self, name: str, ends: list[str], value: str | None, line: int) -> None:
        bandwidth = self._traffic(value, "demand", line)
        self.graph.demands.append(Demand(name, ends[0], ends[1], bandwidth, line))


def read_native(text: str, reader: AttributeReader) -> Graph:
    kind = re.match(r"\s*\?SNDlib.*?type: *(\w+)", text[:200])
    if kind and kind[1] != "network":
        raise BadInputError(f"an SNDlib {kind[1]} file; import the network file")
    sections = _sections(text)
    if "NODES" not in sections or not sections.keys() & {"LINKS", "DEMANDS"}:
        raise BadInputError("the file is truncated: it needs NODES, and LINKS or DEMANDS")
    settings = ((" ".join(words).partition("="), line) for words, line in sections.get("META", ()))
    units = ((value.strip(), line) for (key, _, value), line in settings if key.strip() == "unit")
    builder = _Builder(next((stated for stated in units if stated[0]), None), reader)
    for words, line in _entries(sections, "NODES"):
        x, y = words[1:] or (None, None)
        builder.node(words[0], x, y, line)
    for words, line in _entries(sections, "LINKS"):
        prices = dict(zip(_PRICES, (words[4], words[6], *words[8:9]), strict=False))
        builder.link(words[1:3], words[3], words[5], words[7::2], prices, line)
    for words, line in _entries(sections, "DEMANDS"):
        builder.demand(words[0], words[1:3], words[4], line)
        reader.about("demands.max_path_length", words[5])
    for name, rows in sections.items():
        if rows and name != "META":
            reader.skip(name)
    return reader.finish()


def _sections(text: str) -> dict[str, list[_Row]]:
    """Return the tokens of each line, by section."""
    sections: dict[str, list[_Row]] = {}
    name, opened, depth = "", 0, 0
    for line, content in enumerate(text.split("\n"), 1):
        tokens = re.findall(r"[()]|[^\s()]+", re.split(r"(?:^|\s)#", content, maxsplit=1)[0])
        if not tokens or (depth == 0 and tokens[0].startswith("?")):
            continue
        if depth == 0:
            name, opened, depth = tokens[0].upper(), line, 1
            if tokens[1:2] != ["("] or name in sections:
                raise LineError(
                    f"expected a new section such as `NODES (`, not {show(content)}", line
                )
            sections[name], tokens = [], tokens[2:]
        if name == "META":  # Its values are free text, brackets and all.
            depth -= tokens == [")"]
        else:
            depth += tokens.count("(") - tokens.count(")")
        if depth < 0 or (depth > 1 and name in _SHAPES):
            raise LineError("the brackets on this line do not match; is the file truncated?", line)
        if row := tokens[:-1] if depth == 0 else tokens:
            sections[name].append((row, line))
    if depth:
        raise LineError(f"the file is truncated: the section {show(name)} is never closed", opened)
    return sections


def _entries(sections: dict[str, list[_Row]], name: str) -> Iterator[_Row]:
    shape, form = _SHAPES[name]
    for tokens, line in sections.pop(name, ()):
        if not shape.fullmatch("".join(token if token in "()" else "w" for token in tokens)):
            raise LineError(f"an entry of {name} is written `{form}`", line)
        yield [token for token in tokens if token not in "()"], line


def read_xml(root: Element, reader: AttributeReader) -> Graph:
    stated = next(((e.text, e.line) for e in root.all("meta", "unit") if e.text), None)
    builder = _Builder(stated, reader)
    for nodes in root.all("networkStructure", "nodes"):
        kind = nodes.attributes.get("coordinatesType", "")
        builder.graph.geographic = {"geographical": True, "pixel": False}.get(kind)
        for node in nodes.all("node"):
            if "id" not in node.attributes:
                raise LineError("a node has no id", node.line)
            x, y = node.text_at("coordinates", "x"), node.text_at("coordinates", "y")
            builder.node(node.attributes["id"].strip(), x or None, y or None, node.line)
    for link in root.all("networkStructure", "links", "link"):
        installed = link.text_at("preInstalledModule", "capacity") or "0"
        modules = (e.text for e in link.all("additionalModules", "addModule", "capacity"))
        prices = {key: link.text_at(*at) for key, at in zip(_PRICES, _PRICE_PATHS, strict=True)}
        routing = link.text_at("routingCost") or "0"
        builder.link(_ends(link), installed, routing, modules, prices, link.line)
    for demand in root.all("demands", "demand"):
        name = demand.attributes.get("id", "")
        builder.demand(name, _ends(demand), demand.text_at("demandValue"), demand.line)
        reader.about("demands.maxPathLength", demand.text_at("maxPathLength"))
        reader.about("demands.admissiblePaths", list(demand.all("admissiblePaths")))
    for section in root.children:
        if section.tag not in ("meta", "networkStructure", "demands"):
            reader.about(section.tag, section.children)
    return reader.finish()


def _ends(element: Element) -> list[str]:
    source, target = element.text_at("source"), element.text_at("target")
    if not source or not target:
        raise LineError(f"a {element.tag} needs a <source> and a <target>", element.line)
    return [source, target]

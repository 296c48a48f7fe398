"""GraphML. Declared types are ignored, since real files name types that do not exist."""

from collections.abc import Iterator

from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.attributes import AttributeReader
from orchestrator.formats.topologies.elements import Element
from orchestrator.formats.topologies.graph import Graph
from orchestrator.model.errors import BadInputError

_MAX_DEFAULTS = 100


def read_graphml(root: Element, reader: AttributeReader) -> Graph:
    graphs = list(root.all("graph"))
    if not graphs:
        raise BadInputError("no <graph> in this GraphML file")
    if len(graphs) > 1:
        raise LineError("a second graph; a file holds one", graphs[1].line)
    keys = _Keys(root)
    directed = "true" if graphs[0].attributes.get("edgedefault") == "directed" else "false"
    for data in graphs[0].all("data"):
        reader.about(keys.name(data), data.text or data.children)
    for element in _members(graphs[0]):
        if element.tag == "node":
            reader.add_node(keys.attributes(element), element.line)
        elif element.tag == "edge":
            one_way = element.attributes.get("directed", directed) in ("true", "1")
            given = keys.attributes(element)
            given.pop("directed", None)
            reader.add_link(given, element.line, one_way)
        elif element.tag == "hyperedge":
            raise LineError("a hyperedge; a link joins exactly two nodes", element.line)
    return reader.finish()


def _members(graph: Element) -> Iterator[Element]:
    """Yield a graph's elements, and those of the groups that drawing programs nest in it."""
    for element in graph.children:
        yield element
        for nested in element.all("graph"):
            yield from _members(nested)


class _Keys:
    """The file's <key> declarations: the names and defaults of its <data>."""

    def __init__(self, root: Element) -> None:
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        for key in root.all("key"):
            key_id = key.attributes.get("id", "")
            name = self._names[key_id] = key.attributes.get("attr.name", key_id)
            for tag, defaults in self._defaults.items():
                default = key.text_at("default")
                if default and key.attributes.get("for", "all") in (tag, "all"):
                    defaults[name] = default
                if len(defaults) > _MAX_DEFAULTS:
                    raise LineError(f"more than {_MAX_DEFAULTS} keys with defaults", key.line)

    def name(self, data: Element) -> str:
        key = data.attributes.get("key", "")
        return self._names.get(key, key)

    def attributes(self, element: Element) -> dict[str, str]:
        given = dict(self._defaults[element.tag])
        for data in element.all("data"):
            given[self.name(data)] = data.text
            for drawn in data.descendants():  # yEd keeps labels in the drawing.
                if drawn.tag in ("NodeLabel", "EdgeLabel") and drawn.text:
                    given.setdefault("label", drawn.text)
        structure = ("id", "source", "target")
        given = {key: value for key, value in given.items() if key.lower() not in structure}
        return given | element.attributes

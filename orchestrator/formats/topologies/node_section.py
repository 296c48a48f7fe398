"""Finding a table of nodes in the same file as a table of links."""

import re
from collections.abc import Callable
from itertools import islice

from orchestrator.formats.scenario import MAX_NODES
from orchestrator.formats.tables.headings import Heading, to_heading
from orchestrator.formats.topologies.meanings import meanings

COORDINATES = ("x", "y", "lat", "latitude", "lon", "lng", "long", "longitude")
_IDS = ("id", "node", "nodes", "nodeid", "nodename", "name", "router", "switch", "site", "city")
_MARK = re.compile(r"^#[^\n:]{0,40}\b(?:(nodes)|links|edges) ?:", re.IGNORECASE | re.MULTILINE)
_FLAGS = re.IGNORECASE | re.MULTILINE
_NODE_HEADINGS = re.compile(rf"^[ \t,;|\"]{{0,20}}(?:{'|'.join(_IDS)}).{{1,500}}$", _FLAGS)
_END = re.compile(r"[\s,;|]*+(?:(?:links|edges):?[\s,;|]*+)?", re.IGNORECASE)
_MOST_TRIED = 1_000
_LONGEST_LINE = 500


def is_node_heading(heading: Heading) -> bool:
    return heading.name in (*_IDS, *COORDINATES) or bool(meanings("node", heading.name, {}))


def split_sections(text: str, is_links: Callable[[list[Heading]], bool]) -> tuple[str, str]:
    """Return the text of the nodes, or none, and that of the links. Lines keep their numbers.

    `is_links` tells whether a row's headings are those of links.
    """
    if (span := _marked(text) or _headed(text, is_links)) is None:
        return "", text
    before, nodes, after = text[: span[0]], text[span[0] : span[1]], text[span[1] :]
    return "\n" * before.count("\n") + nodes, before + "\n" * nodes.count("\n") + after


def _marked(text: str) -> tuple[int, int] | None:
    """Find the rows under `# Nodes: id cpu`, if they lead up to `# Links: …`."""
    marks = _MARK.finditer(text)
    first, second = next(marks, None), next(marks, None)
    if not first or not second or not first[1] or second[1]:
        return None
    has_rows = re.search(r"^[ \t]*[^#\s]", text[first.start() : second.start()], re.MULTILINE)
    return (first.start(), second.start()) if has_rows else None


def _headed(text: str, is_links: Callable[[list[Heading]], bool]) -> tuple[int, int] | None:
    """Find the rows under headings such as `Node,CPU`, up to an empty row or the links."""
    for found in islice(_NODE_HEADINGS.finditer(text), _MOST_TRIED):
        first, *others = headings = _headings(found[0])
        has_values = any(is_node_heading(each) for each in others if each.name not in _IDS)
        if first.name in _IDS and has_values and not is_links(headings):
            break
    else:
        return None
    end = start = found.end() + 1
    for line in text[start:].split("\n", MAX_NODES + 1)[: MAX_NODES + 1]:
        if _END.fullmatch(line) or is_links(_headings(line)):
            break
        end += len(line) + 1
    rest = (text[: found.start()] + text[end:]).split("\n", _MOST_TRIED)[:_MOST_TRIED]
    has_links = any(is_links(_headings(line)) for line in rest)
    return (found.start(), end) if end > start and has_links else None


def _headings(line: str) -> list[Heading]:
    cells = re.split("[,;|\t]" if re.search("[,;|\t]", line) else " ", line[:_LONGEST_LINE])
    return [heading for cell in cells if (heading := to_heading(cell)).name]

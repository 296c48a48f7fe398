"""Unique, printable names out of labels that may repeat, be missing or hold anything."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from orchestrator.formats.topologies.graph import Vertex
from orchestrator.formats.unique import UniqueNames
from orchestrator.formats.values import CONTROL_CHARACTERS

_LONGEST = 100
_NO_LABEL = ("", "None", "?")


def printable(text: str) -> str:
    """Return what can serve as a name of the text, which may be nothing."""
    text = unicodedata.normalize("NFC", text)
    name = " ".join(CONTROL_CHARACTERS.sub(" ", text).split())[:_LONGEST].rstrip()
    return name if name.strip(".") else ""


def node_names(vertices: Sequence[Vertex]) -> tuple[dict[str, str], int]:
    """Return a name for each id, and how many labels could not serve as they are.

    A label that only one node has is its name. Other labels gain their node's id.
    """
    labels = [printable(v.id if v.label is None else v.label) for v in vertices]
    counts = Counter(labels)
    if any(vertex.label is not None for vertex in vertices):
        counts.update(_NO_LABEL)
    counts[""] += 1
    names = UniqueNames(label for label in labels if counts[label] == 1)
    by_id = {}
    for vertex, label in zip(vertices, labels, strict=True):
        stem = "node" if label in _NO_LABEL else label
        kept = counts[label] == 1
        by_id[vertex.id] = label if kept else names.new(f"{stem}-{printable(vertex.id)}")
    return by_id, sum(counts[label] > 1 for label in labels)

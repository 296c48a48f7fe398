"""How the client commands word what a controller answers."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich.cells import cell_len

from orchestrator.api.escaping import printable

Json = dict[str, Any]

RUNNING = {"state": "running"}
"""The answer of a command that goes on in the background."""
UNDER_WAY = "Still under way. `sfc events` will tell how it ends."


def say(line: str = "") -> None:
    print(printable(line), flush=True)


def say_table(rows: Iterable[Sequence[str]], indent: str = "") -> None:
    """Print rows in columns. No cell is wrapped or cut, so the lines suit grep."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (w - cell_len(cell)) for cell, w in zip(row, widths, strict=True))
        print((indent + "  ".join(padded)).rstrip())


def number(value: float) -> str:
    """Return a number without an exponent, and with few decimals unless it is small.

    >>> number(13400.0), number(2.3456), number(0.001)
    ('13400', '2.35', '0.001')
    """
    return f"{value:.{2 if abs(value) >= 1 else 6}f}".rstrip("0").rstrip(".")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def route(placement: Json) -> str:
    """Return a placement's path, with each instance beside its node.

    >>> route({"path": ["a", "b"], "steps": [{"hop": 1, "instance": "nat-1"}]})
    'a > b [nat-1]'
    >>> route({"path": ["a"], "steps": [{"hop": 0, "instance": "x1", "instances": ["x1", "x2"]}]})
    'a [x1 + x2]'
    """
    stops = []
    for hop, node in enumerate(placement["path"]):
        steps = [step for step in placement["steps"] if step["hop"] == hop]
        instances = [" + ".join(step.get("instances") or [step["instance"]]) for step in steps]
        stops.append(f"{node} [{', '.join(instances)}]" if instances else node)
    return " > ".join(stops)

"""Tables that `sfc lab` and the demo print."""

from collections.abc import Iterable, Mapping

from rich.table import Column, Table
from rich.text import Text

from mininet_scenarios.instances import Counters
from orchestrator.model.plan import Instance


def table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> Table:
    made = Table(*(Column(heading, overflow="fold") for heading in headings), box=None)
    for row in rows:
        made.add_row(*(Text(str(cell)) for cell in row))
    return made


def counters_table(counted: Mapping[Instance, Counters]) -> Table:
    rows = ((instance.id, instance.node, *counts) for instance, counts in counted.items())
    return table(("instance", "node", *Counters._fields), rows)

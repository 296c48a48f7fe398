"""`sfc status`: the controller, its switches and its load."""

from collections.abc import Iterator

from orchestrator.cli.common import JsonFlag, new_app, print_json
from orchestrator.cli.connecting import with_client
from orchestrator.cli.printing import Json, number, say_table
from orchestrator.client import Client

app = new_app()

_MAX_NAMED = 10
_FULLEST = 3


@app.command()
@with_client
def status(client: Client, json: JsonFlag = False) -> None:
    """Show the controller, its switches and its load."""
    summary = client.status()
    if json:
        print_json(summary)
        return
    topology = client.topology()
    rows = dict([*_summary(summary), *_fullest(topology)])
    troubles = {**_troubles(topology), "without meters": summary["without_meters"]}
    if summary["role"] == "standby":  # it has the stored state, but does not talk to the switches
        del rows["switches"], troubles["not connected"]
    rows |= {label: _some(names) for label, names in troubles.items() if names}
    say_table(rows.items())


def _summary(summary: Json) -> Iterator[tuple[str, str]]:
    readiness = "ready" if summary["ready"] else f"not ready: {summary['reason']}"
    following = summary["role"] == "standby" and summary["leader"]
    yield "controller", "standby" if following else f"{summary['role']}, {readiness}"
    yield "leader", summary["leader"] or "none"
    yield (
        "switches",
        "{connected} of {total} connected, {in_step} in step".format_map(summary["switches"]),
    )
    yield "links", "{up} of {total} up".format_map(summary["links"])
    yield (
        "chains",
        "{active} active, {installing} installing, {down} down".format_map(summary["chains"]),
    )
    yield "instances", str(summary["instances"])
    yield "cores", "{used} of {total} used".format_map(summary["cores"])
    cost = {key: number(value) for key, value in summary["cost"].items()}
    yield "cost", "{total} (routing {routing}, functions {functions})".format_map(cost)
    yield "method", summary["method"]
    if summary["gap"] is not None:
        yield "proven gap", f"{summary['gap']:.2%} at the last re-optimization"


def _fullest(topology: Json) -> Iterator[tuple[str, str]]:
    links = {link["id"]: max(link["reserved"]) / link["bandwidth"] for link in topology["links"]}
    nodes = {
        node["name"]: 1 - node["residual_cores"] / node["cores"]
        for node in topology["nodes"]
        if node["cores"]
    }
    for label, shares in ("fullest links", links), ("fullest nodes", nodes):
        names = sorted(filter(shares.get, shares), key=shares.__getitem__, reverse=True)
        if names:
            yield label, ", ".join(f"{name} {shares[name]:.0%}" for name in names[:_FULLEST])


def _troubles(topology: Json) -> dict[str, list[str]]:
    nodes, links = topology["nodes"], topology["links"]
    return {
        "not connected": [node["name"] for node in nodes if not node["connected"]],
        "compute down": [node["name"] for node in nodes if not node["compute_up"]],
        "links down": [link["id"] for link in links if not link["up"]],
        "links damped": [link["id"] for link in links if link["damped"]],
        "nodes drained": [node["name"] for node in nodes if node["drained"]],
        "links drained": [link["id"] for link in links if link["drained"]],
        "failed instances": [i["id"] for i in topology["instances"] if i["state"] == "failed"],
    }


def _some(names: list[str]) -> str:
    more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {more} more" if more > 0 else "")

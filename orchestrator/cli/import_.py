"""`sfc import`: print a topology file as a scenario."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from orchestrator.cli.common import JsonFlag, err, new_app
from orchestrator.cli.scenario_output import OutputFile, from_flag, write_scenario
from orchestrator.formats.services import Mix, parse_service, to_scenario
from orchestrator.formats.topologies import Defaults, load_topology
from orchestrator.formats.values import show, to_amount, to_bandwidth, to_duration, to_whole
from orchestrator.model.errors import BadInputError

app = new_app()


class Coordinates(StrEnum):
    AUTO = "auto"
    DEGREES = "degrees"
    PIXELS = "pixels"


@app.command()
def import_(
    file: Annotated[
        str,
        Argument(help="GML, GraphML, SNDlib, node-link JSON, or a topohub name like sndlib/geant."),
    ],
    cores: Annotated[str, Option(help="For nodes that give none.")] = f"{Defaults.cores}",
    bandwidth: Annotated[str, Option(help="For links that give none.")] = f"{Defaults.bandwidth:g}",
    latency: Annotated[str, Option(help="For links of unknown length.")] = f"{Defaults.latency:g}",
    cost: Annotated[str, Option(help="For links that give none.")] = f"{Defaults.cost:g}",
    unit: Annotated[
        str | None, Option(help="The unit of the file's bare bandwidths, such as kbit/s.")
    ] = None,
    coordinates: Annotated[
        Coordinates, Option(help="What the file's coordinates are.")
    ] = Coordinates.AUTO,
    encoding: Annotated[str | None, Option(help="The file's code page, such as cp1251.")] = None,
    demands: Annotated[
        str | None, Option(help="A demand matrix, to replace the file's own demands.")
    ] = None,
    service: Annotated[
        list[str] | None,
        Option(help="A service type, as NAME=FUNCTION,…[:SHARE[:MAX_LATENCY]]. Repeat for a mix."),
    ] = None,
    split: Annotated[
        bool, Option("--split", help="Divide each demand among the services; do not draw one.")
    ] = False,
    scale: Annotated[str, Option(help="Multiply every demand by this.")] = "1",
    seed: Annotated[int, Option(help="For drawing each demand's service.")] = 0,
    function_rate: Annotated[str, Option(help="What one instance handles.")] = "5000",
    function_cost: Annotated[str, Option(help="What one instance costs.")] = "200",
    output: OutputFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Print a topology as a scenario. What had to be assumed goes to standard error."""
    defaults = Defaults(
        from_flag("--cores", to_whole, cores),
        from_flag("--bandwidth", to_bandwidth, bandwidth),
        from_flag("--latency", to_duration, latency),
        from_flag("--cost", to_amount, cost),
    )
    mix = Mix(
        tuple(from_flag("--service", parse_service, each) for each in service or ()),
        split,
        from_flag("--scale", to_amount, scale),
        seed,
        from_flag("--function-rate", to_bandwidth, function_rate),
        from_flag("--function-cost", to_amount, function_cost),
    )
    topology = load_topology(
        file,
        defaults,
        demands=demands,
        unit=None if unit is None else from_flag("--unit", _to_unit, unit),
        geographic=None if coordinates == "auto" else coordinates == "degrees",
        encoding=encoding,
    )
    scenario, notes = to_scenario(topology, mix)
    for note in *topology.notes, *notes:
        err.print(f"note: {note}")
    write_scenario(scenario, output, as_json)


def _to_unit(text: str) -> str:
    if not text[:1].isalpha():
        raise BadInputError(f"expected a unit such as kbit/s, not {show(text)}")
    to_bandwidth(f"1 {text}")
    return text

"""`sfc import`: print a topology file, a table of links or a Mininet topology as a scenario."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from orchestrator.cli.common import JsonFlag, err, new_app
from orchestrator.cli.scenario_output import OutputFile, from_flag, write_scenario
from orchestrator.formats.chain_files import ChainFile
from orchestrator.formats.documents import reading
from orchestrator.formats.ready_made import FLAG_HELP, with_ready_made
from orchestrator.formats.scenario import Scenario, scenario_from_document
from orchestrator.formats.services import Mix, joined, parse_service, to_scenario, with_chains
from orchestrator.formats.topologies import Defaults, Topology, load_topology
from orchestrator.formats.topologies.loading import ScenarioFileError, load_demands
from orchestrator.formats.topologies.meanings import MAPPED_KEYS
from orchestrator.formats.values import show, tidy, to_amount, to_bandwidth, to_duration, to_whole
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError

app = new_app()
_Start = tuple[Topology, tuple[Chain, ...]]
"""What is imported, and the chains that it has already."""


class Coordinates(StrEnum):
    AUTO = "auto"
    DEGREES = "degrees"
    PIXELS = "pixels"


@app.command()
def import_(
    file: Annotated[
        str | None,
        Argument(
            metavar="[FILE]",
            help="GML, GraphML, SNDlib, JSON, a table of links, or a topohub name: sndlib/geant.",
        ),
    ] = None,
    mininet: Annotated[
        str | None, Option(metavar="TOPO", help="In place of FILE: as for `mn --topo`.")
    ] = None,
    custom: Annotated[
        list[str] | None,
        Option(metavar="FILE", help="Python to run, as for `mn --custom`. May be repeated."),
    ] = None,
    chains: Annotated[
        str | None, Option(metavar="FILE", help="Chains to add: a table, YAML or JSON.")
    ] = None,
    function: Annotated[list[str] | None, Option(metavar="NAME", help=FLAG_HELP)] = None,
    mapping: Annotated[
        list[str] | None,
        Option(
            "--map",
            metavar="KEY=ATTRIBUTE",
            help="Read cores, bandwidth, latency or cost from this attribute, or from the column "
            "of this heading or number. May be repeated.",
        ),
    ] = None,
    cores: Annotated[str, Option(help="For nodes that give none.")] = f"{Defaults.cores}",
    bandwidth: Annotated[
        str | None,
        Option(help="For links that give none. Absent: the median of the others, or 40 Gbit/s."),
    ] = None,
    latency: Annotated[str, Option(help="For links of unknown length.")] = f"{Defaults.latency:g}",
    cost: Annotated[str, Option(help="For links that give none.")] = f"{Defaults.cost:g}",
    unit: Annotated[
        str | None, Option(help="The unit of the file's bare bandwidths, such as kbit/s.")
    ] = None,
    coordinates: Annotated[
        Coordinates, Option(help="What the file's coordinates are.")
    ] = Coordinates.AUTO,
    encoding: Annotated[str | None, Option(help="The files' code page, such as cp1251.")] = None,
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
        Defaults.bandwidth
        if bandwidth is None
        else from_flag("--bandwidth", to_bandwidth, bandwidth),
        from_flag("--latency", to_duration, latency),
        from_flag("--cost", to_amount, cost),
        like_others=bandwidth is None,
    )
    mix = Mix(
        tuple(from_flag("--service", parse_service, each) for each in service or ()),
        split,
        from_flag("--scale", to_amount, scale),
        seed,
        from_flag("--function-rate", to_bandwidth, function_rate),
        from_flag("--function-cost", to_amount, function_cost),
    )
    unit = None if unit is None else from_flag("--unit", _to_unit, unit)
    mapped = _to_mapping(mapping or [])
    geographic = None if coordinates == "auto" else coordinates == "degrees"
    if [file, chains, demands].count("-") > 1:
        raise BadInputError("only one of the files can be standard input")
    if custom and mininet is None:
        raise BadInputError("--custom needs --mininet TOPO, to say which topology to build")
    if mininet is not None and file is None:
        if mapped:
            raise BadInputError("--map is for files; Mininet's `bw` and `delay` are always read")
        topology, given = _from_mininet(mininet, custom or [], defaults)
    elif file is not None and mininet is None:
        try:
            topology = load_topology(
                file, defaults, unit=unit, geographic=geographic, encoding=encoding, mapping=mapped
            )
            given = ()
        except ScenarioFileError as error:
            if mapped or not (chains or demands or function):
                raise
            topology, given = _from_scenario(file, error.text)
    else:
        raise BadInputError("give either a FILE or --mininet TOPO")
    if demands is not None:
        topology = load_demands(topology, demands, unit, encoding)
    scenario, notes = to_scenario(topology, mix)
    scenario = joined(Scenario(scenario.network, given), scenario.chains)
    scenario = with_ready_made(scenario, function or (), mix.function_rate, mix.function_cost)
    if chains is not None:
        scenario, more = with_chains(scenario, ChainFile(chains, encoding=encoding, unit=unit), mix)
        notes += more
    if scenario.network.functions != topology.network.functions:
        which = "every new function" if topology.network.functions else "every function"
        rate, price = tidy(mix.function_rate), tidy(mix.function_cost)
        notes.append(f"{which}: assumed a rate of {rate} Mbit/s (--function-rate)")
        notes.append(f"{which}: assumed a cost of {price} (--function-cost)")
    for note in *topology.notes, *notes:
        err.print(f"note: {note}")
    write_scenario(scenario, output, as_json)


def _from_mininet(topo: str, custom: list[str], defaults: Defaults) -> _Start:
    from mininet_scenarios.importing import import_topo

    scenario, notes = import_topo(topo, custom, defaults)
    return Topology(scenario.network, (), tuple(notes)), scenario.chains


def _from_scenario(file: str, text: str) -> _Start:
    with reading(file, text) as document:
        network, chains = scenario_from_document(document)
    return Topology(network, (), ()), chains


def _to_mapping(texts: list[str]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for text in texts:
        key, _, attribute = (part.strip() for part in text.partition("="))
        key = "target" if key.lower() == "destination" else key.lower()
        if key not in MAPPED_KEYS or not attribute:
            keys = ", ".join(MAPPED_KEYS)
            raise BadInputError(f"--map: expected KEY=ATTRIBUTE, not {show(text)}; keys are {keys}")
        if mapping.setdefault(key, attribute) != attribute:
            raise BadInputError(f"--map: {key} is given twice")
    return mapping


def _to_unit(text: str) -> str:
    if not text[:1].isalpha():
        raise BadInputError(f"expected a unit such as kbit/s, not {show(text)}")
    to_bandwidth(f"1 {text}")
    return text

"""`sfc generate`: draw a workload as in section 7.1 of the paper, or an uneven one."""

import re
from collections.abc import Callable, Iterator
from typing import Annotated, TypeVar

from typer import Argument, Option

from orchestrator.cli.common import JsonFlag, err, new_app
from orchestrator.cli.scenario_output import OutputFile, from_flag, write_scenario
from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import Scenario
from orchestrator.formats.uneven import utilization_of
from orchestrator.formats.values import to_bandwidth, to_whole
from orchestrator.model.chain import anti_affinity_pairs
from orchestrator.model.errors import BadInputError

T = TypeVar("T")
app = new_app()


@app.command()
def generate_(
    topology: Annotated[
        str | None,
        Argument(
            help="A topohub name, a topology file or a scenario file. [default: sndlib/geant]"
        ),
    ] = None,
    topology_flag: Annotated[str | None, Option("--topology", help="The same, as a flag.")] = None,
    chains: Annotated[int, Option(help="How many chains.")] = 100,
    theta: Annotated[float, Option(help="The share of pairs of functions that are ordered.")] = 0.5,
    anti_affinity: Annotated[int, Option(help="How many anti-affinity rules.")] = 6,
    cost_ratio: Annotated[
        float, Option(help="The cost of 1 Mbit/s on a link over that of an instance.")
    ] = 0.05,
    seed: Annotated[int, Option(help="The same seed gives the same scenario.")] = 0,
    cores: Annotated[int | None, Option(help="Give every node this many cores.")] = None,
    bandwidth: Annotated[str | None, Option(help="Give every link this bandwidth.")] = None,
    demand: Annotated[str, Option(help="A chain's bandwidth, or a range.")] = "100-500",
    length: Annotated[str, Option(help="The functions in a chain, or a range.")] = "4-8",
    functions: Annotated[int, Option(help="How many functions to choose from.")] = 10,
    keep_functions: Annotated[
        bool, Option("--keep-functions", help="Use the scenario's own functions and rules.")
    ] = False,
    rate: Annotated[str, Option(help="What one instance handles.")] = "5000",
    latency_slack: Annotated[
        float | None, Option(help="Limit each chain's latency to this many times the least.")
    ] = None,
    symmetric: Annotated[float, Option(help="The share of chains that are symmetric.")] = 0.0,
    services: Annotated[
        int | None, Option(help="Let all chains share this many lists of functions.")
    ] = None,
    data_centres: Annotated[
        int | None, Option(help="Give only this many nodes cores, and unequal numbers of them.")
    ] = None,
    utilization: Annotated[
        float | None,
        Option(help="Scale the cores until the chains need this share. Above 1 is overload."),
    ] = None,
    skew: Annotated[
        float, Option(help="Make some nodes and services popular, and a few chains large. Try 1.")
    ] = 0.0,
    unequal_functions: Annotated[
        bool, Option("--unequal-functions", help="Let functions differ in cores and rate.")
    ] = False,
    output: OutputFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Print a scenario with random functions, rules and chains. The defaults are the paper's."""
    if topology and topology_flag:
        raise BadInputError("give the topology once, as an argument or as --topology")
    if keep_functions and unequal_functions:
        raise BadInputError("--unequal-functions draws functions, and --keep-functions draws none")
    scenario = generate(
        topology or topology_flag or "sndlib/geant",
        chains=chains,
        theta=theta,
        anti_affinity=anti_affinity,
        cost_ratio=cost_ratio,
        seed=seed,
        cores=cores,
        bandwidth=None if bandwidth is None else from_flag("--bandwidth", to_bandwidth, bandwidth),
        demand=_range("--demand", to_bandwidth, demand),
        length=_range("--length", to_whole, length),
        functions=None if keep_functions else functions,
        rate=from_flag("--rate", to_bandwidth, rate),
        latency_slack=latency_slack,
        symmetric=symmetric,
        services=services,
        data_centres=data_centres,
        utilization=utilization,
        skew=skew,
        unequal_functions=unequal_functions,
    )
    if keep_functions and not scenario.network.functions:
        raise BadInputError("--keep-functions needs a scenario file that has functions")
    for note in _notes(scenario, utilization):
        err.print(f"note: {note}")
    write_scenario(scenario, output, as_json)


def _notes(scenario: Scenario, utilization: float | None) -> Iterator[str]:
    """Yield the ways in which a workload may differ from what was meant."""
    network, chains = scenario
    least, links = min((chain.bandwidth for chain in chains), default=0), network.links.values()
    if narrow := sum(link.bandwidth < least for link in links):
        yield f"no chain fits on {narrow} of {len(links)} links (--demand, --bandwidth)"
    if sum(node.cores > 0 for node in network.nodes.values()) == 1:
        apart = sum(bool(anti_affinity_pairs(chain, network)) for chain in chains)
        if apart:
            yield f"{apart} chains need two nodes, and only one has cores (--anti-affinity 0)"
    if utilization and not 0.8 < (reached := utilization_of(network, chains)) / utilization < 1.25:
        yield f"whole cores give a utilization of {reached:.2g}, not {utilization:g} (--chains)"


def _range(flag: str, convert: Callable[[str], T], text: str) -> tuple[T, T]:
    ends = re.split(r"(?<=[^eE])-|\.\.|:", text, maxsplit=1)
    if len(ends) == 2 and not ends[0][-1:].isalpha() and re.search(r"[^\d.eE\s-]", ends[1]):
        raise BadInputError(f"{flag}: {text!r} is ambiguous: give both ends a unit, or neither")
    return from_flag(flag, convert, ends[0]), from_flag(flag, convert, ends[-1])

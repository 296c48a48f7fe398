"""`sfc discover`: listen as a controller, and print the network that connects as a scenario."""

import logging
import secrets
import signal
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from orchestrator.api.escaping import printable
from orchestrator.cli.common import JsonFlag, err, new_app
from orchestrator.cli.scenario_output import OutputFile, from_flag, write_scenario
from orchestrator.discovery.explorer import Explorer
from orchestrator.discovery.scenario import Assumed, Draft, troubles
from orchestrator.discovery.sweep import MAX_ADDRESSES, subnet_of
from orchestrator.formats.ready_made import FLAG_HELP, with_ready_made
from orchestrator.formats.scenario import Scenario, scenario_from_document
from orchestrator.formats.topologies import Defaults
from orchestrator.formats.values import to_amount, to_bandwidth, to_duration, to_prefix, to_whole
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.match import Prefix
from orchestrator.model.network import Network
from ryu_apps.discovery import Discovery
from ryu_apps.transport import tls_context

SWITCH_RETRY_SECONDS = 8
"""The longest that Open vSwitch waits between attempts to connect."""
_RETRIES = f"a switch may try to connect only every {SWITCH_RETRY_SECONDS} s"

app = new_app()


@app.command()
def discover(
    seconds: Annotated[str, Option(metavar="S", help="How long switches have to connect.")] = "10",
    subnet: Annotated[
        list[str] | None,
        Option(metavar="PREFIX", help="Look for hosts in this subnet too. May be repeated."),
    ] = None,
    guess: Annotated[bool, Option(help="Look for hosts in likely subnets.")] = True,
    function: Annotated[list[str] | None, Option(metavar="NAME", help=FLAG_HELP)] = None,
    function_rate: Annotated[str, Option(help="What one instance handles.")] = "5000",
    function_cost: Annotated[str, Option(help="What one instance costs.")] = "200",
    cores: Annotated[str, Option(help="For every node.")] = f"{Defaults.cores}",
    bandwidth: Annotated[str, Option(help="For links whose ports state no speed.")] = "1000",
    latency: Annotated[str, Option(help="For every link.")] = f"{Defaults.latency:g}",
    cost: Annotated[str, Option(help="For every link.")] = f"{Defaults.cost:g}",
    openflow_host: Annotated[
        str, Option(metavar="ADDRESS", envvar="SFC_OPENFLOW_HOST", help="Where switches connect.")
    ] = "127.0.0.1",
    openflow_port: Annotated[
        int, Option(min=1, max=65535, envvar="SFC_OPENFLOW_PORT", help="The port for that.")
    ] = 6653,
    openflow_cert: Annotated[
        Path | None, Option(envvar="SFC_OPENFLOW_CERT", help="Speak TLS with this certificate.")
    ] = None,
    openflow_key: Annotated[
        Path | None, Option(envvar="SFC_OPENFLOW_KEY", help="The key of --openflow-cert.")
    ] = None,
    openflow_ca: Annotated[
        Path | None,
        Option(envvar="SFC_OPENFLOW_CA", help="Accept only switches that this authority signed."),
    ] = None,
    output: OutputFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Listen as a controller, and print the switches, links and hosts as a scenario.

    What had to be assumed goes to standard error. The switches' rules are left as they were.
    """
    duration = from_flag("--seconds", to_amount, seconds)
    if not duration:
        raise BadInputError("--seconds: must be more than 0")
    assumed = Assumed(
        from_flag("--cores", to_whole, cores),
        from_flag("--bandwidth", to_bandwidth, bandwidth),
        from_flag("--latency", to_duration, latency),
        from_flag("--cost", to_amount, cost),
    )
    functions = (
        function or (),
        from_flag("--function-rate", to_bandwidth, function_rate),
        from_flag("--function-cost", to_amount, function_cost),
    )
    with_ready_made(Scenario(Network((), (), ()), ()), *functions)  # Refuse a name before the wait.
    explorer = Explorer(secrets.token_bytes(32), _subnets(subnet or []), guess)
    tls = tls_context(openflow_cert, openflow_key, openflow_ca)
    discovery = Discovery(explorer, openflow_host, openflow_port, tls)
    where = f"{openflow_host} port {openflow_port}"
    is_done = _run(discovery, duration, where)
    if not explorer.switches:
        causes = "; ".join(troubles(explorer)) or (
            f"point them at that address (--openflow-host). {_RETRIES.capitalize()} (--seconds)"
        )
        raise FailedError(f"no switch connected to {where} in {duration:g} s: {printable(causes)}")
    draft = Draft(explorer, discovery.descriptions(), assumed)
    scenario = with_ready_made(scenario_from_document(draft.document), *functions)
    err.print(_summary(scenario.network))
    if not is_done:
        err.print("note: time ran out, so links or hosts may be missing (--seconds)")
    if duration <= SWITCH_RETRY_SECONDS:
        err.print(f"note: {_RETRIES}, so some may be missing (--seconds)")
    for note in draft.notes:
        err.print(f"note: {printable(note)}")
    write_scenario(scenario, output, as_json)


def _subnets(texts: list[str]) -> list[Prefix]:
    subnets = [from_flag("--subnet", lambda t: to_prefix(t, exact=False), each) for each in texts]
    count = sum(subnet.num_addresses for subnet in subnets if subnet.version == 4)
    if count > MAX_ADDRESSES:
        raise BadInputError(f"--subnet: {count} addresses to ask for; the limit is {MAX_ADDRESSES}")
    return [each if each.version == 4 else subnet_of(each.network_address) for each in subnets]


def _run(discovery: Discovery, seconds: float, where: str) -> bool:
    """Run it. A signal ends the command too, but only once the rules have been removed."""
    caught: list[int] = []
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, lambda received, _: caught.append(received))
    logging.disable(logging.WARNING)  # The notes say the same, and once for each switch.
    err.print(f"Listening on {where} for {seconds:g} s.")
    is_done = discovery.run(seconds, lambda: bool(caught))
    if caught:
        raise Exit(128 + caught[0])
    return is_done


def _summary(network: Network) -> str:
    hosts = sum(len(network.hosts(node)) for node in network.nodes)
    return (
        f"Found switches: {len(network.nodes)}, links: {len(network.links)}, host ports: {hosts}."
    )

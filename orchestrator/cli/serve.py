"""`sfc serve`: run the controller. Every field of `Settings` is a flag."""

import inspect
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from orchestrator.cli.common import new_app
from orchestrator.model.errors import BadInputError
from orchestrator.service.settings import Settings
from ryu_apps import manager

app = new_app()

_HELP = {
    "state_dir": ("DIR", "Holds the tokens, and the SQLite store by default."),
    "store": ("LOCATION", "A SQLite file, or etcd://HOST:PORT,HOST:PORT/NAME."),
    "default_driver": ("NAME", "The driver of functions that name none."),
    "api_host": ("ADDRESS", "Where the HTTP API listens."),
    "api_port": ("PORT", "The HTTP API's port."),
    "api_cert": ("FILE", "Serve the API over TLS with this certificate."),
    "api_key": ("FILE", "The key of --api-cert."),
    "advertise": ("URL", "The API address that standbys send clients to."),
    "openflow_host": ("ADDRESS", "Where switches connect."),
    "openflow_port": ("PORT", "The port that switches connect to."),
    "openflow_cert": ("FILE", "Speak OpenFlow over TLS with this certificate."),
    "openflow_key": ("FILE", "The key of --openflow-cert."),
    "openflow_ca": ("FILE", "Accept only switches whose certificate this authority signed."),
    "method": ("greedy|scarcity", "How an arriving chain is placed."),
    "reoptimize_every": ("SECONDS", "Re-optimize on a timer. 0 is never."),
    "reoptimize_reroute": (None, "Let the timer change routes too."),
    "reoptimize_min_saving": ("COST", "The least saving for which the timer moves chains."),
    "reoptimize_max_moves": ("N", "The most chains that the timer moves at a time."),
    "reconcile_every": ("SECONDS", "How often each switch's rules are read and repaired."),
    "probe_every": ("SECONDS", "How often links and instances are probed."),
    "counters_every": ("SECONDS", "How often traffic counters are read."),
    "chain_traffic": (None, "Count traffic for each chain."),
    "log_format": ("text|json", "The form of the log on standard error."),
}


class Runtime(StrEnum):
    OS_KEN = "os-ken"
    RYU = "ryu"


def serve(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", envvar="SFC_SCENARIO")],
    runtime: Annotated[
        Runtime, typer.Option(envvar="SFC_RUNTIME", help="The OpenFlow framework.")
    ] = Runtime.OS_KEN,
    apps: Annotated[
        list[str] | None,
        typer.Option("--app", metavar="MODULE", help="Run another app too. May be repeated."),
    ] = None,
    manager_options: Annotated[
        list[str] | None,
        typer.Option(
            "--manager-option",
            metavar="OPTION",
            help="For the runtime's manager, as in --manager-option=--wsapi-port=8081.",
        ),
    ] = None,
    **flags: Any,
) -> None:
    """Run the controller.

    Each setting can also be given as a variable: --api-port is SFC_API_PORT.
    """
    given = {name: value for name, value in flags.items() if value is not None}
    variables = {_variable(name): str(value) for name, value in given.items()}
    variables[_variable("scenario")] = str(scenario)
    try:
        Settings.from_environment({**os.environ, **variables})
    except BadInputError as error:
        culprit, _, cause = str(error).partition(":")
        names = {_variable(name): _flag(name) for name in given}
        raise BadInputError(f"{names.get(culprit, culprit)}:{cause}") from None
    run = manager.run_on_ryu if runtime is Runtime.RYU else manager.run_on_os_ken
    run(variables, apps or [], manager_options or [])


def _variable(setting: str) -> str:
    return f"SFC_{setting.upper()}"


def _flag(setting: str) -> str:
    return f"--{setting.replace('_', '-')}"


def _parameter(setting: str) -> inspect.Parameter:
    """Describe a setting to Typer. It passes on text, which `Settings` then judges."""
    field = Settings.model_fields[setting]
    metavar, text = _HELP.get(setting, (None, field.description or ""))
    if field.default is not None:
        text += f"  [default: {field.default}]"
    option = typer.Option(None, metavar=metavar, help=text, show_default=False)
    kind: Any = bool | None if field.annotation is bool else str | None
    return inspect.Parameter(
        setting, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind
    )


def _register() -> None:
    *fixed, _ = inspect.signature(serve).parameters.values()
    flags = [_parameter(name) for name in Settings.model_fields if name != "scenario"]
    vars(serve)["__signature__"] = inspect.Signature([*fixed, *flags])
    app.command()(serve)


_register()

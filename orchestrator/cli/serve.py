"""`sfc serve`: run the controller. Every field of `Settings` is a flag."""

import inspect
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from orchestrator.cli.common import new_app
from orchestrator.service.settings import Settings, variable
from ryu_apps import manager

app = new_app()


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
    variables = {variable(name): str(value) for name, value in given.items()}
    variables[variable("scenario")] = str(scenario)
    Settings.from_environment({**os.environ, **variables}, flags=given)
    run = manager.run_on_ryu if runtime is Runtime.RYU else manager.run_on_os_ken
    run(variables, apps or [], manager_options or [])


def _parameter(setting: str) -> inspect.Parameter:
    """Describe a setting to Typer. It passes on text, which `Settings` then judges."""
    field = Settings.model_fields[setting]
    text = field.description or ""
    if field.default is not None:
        text += f"  [default: {field.default}]"
    names = ("--method", "--policy") if setting == "method" else ()
    option = typer.Option(None, *names, metavar=field.title, help=text, show_default=False)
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

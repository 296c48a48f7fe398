"""`sfc doctor`: compare the scenario with the connected network."""

from typing import Annotated

import typer

from orchestrator.cli.common import JsonFlag, new_app, print_json
from orchestrator.cli.connecting import with_client
from orchestrator.cli.printing import counted, say
from orchestrator.client import Client

app = new_app()


@app.command()
@with_client
def doctor(
    client: Client,
    tables: Annotated[bool, typer.Option(help="Check the switches' live tables for leaks.")] = True,
    json: JsonFlag = False,
) -> None:
    """Name each mismatch between scenario and network, and each leak. Exits with 1 on an error."""
    findings = client.doctor(tables=tables)
    errors = sum(finding["severity"] == "error" for finding in findings)
    if json:
        print_json(findings)
    elif not findings:
        say("The connected network matches the scenario.")
    else:
        for finding in findings:
            say("{severity}: {subject}: {message}".format_map(finding))
        say(f"{counted(errors, 'error')}, {counted(len(findings) - errors, 'warning')}.")
    raise typer.Exit(1 if errors else 0)

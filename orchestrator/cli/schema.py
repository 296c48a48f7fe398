"""`sfc schema`: print the scenario file's JSON Schema."""

from orchestrator.cli.common import JsonFlag, new_app, print_json
from orchestrator.formats.scenario import scenario_schema

app = new_app()


@app.command()
def schema(as_json: JsonFlag = True) -> None:
    """Print the JSON Schema of scenario files, for editors."""
    print_json(scenario_schema())

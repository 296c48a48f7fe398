"""What `sfc generate` and `sfc import` share: flags with units, and writing a scenario."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

from typer import Option

from orchestrator.formats.documents import to_yaml
from orchestrator.formats.scenario import Scenario, scenario_to_document
from orchestrator.model.errors import BadInputError, FailedError

T = TypeVar("T")
OutputFile = Annotated[
    Path | None, Option("--output", "-o", help="Write to this file, as JSON if it ends in .json.")
]


def from_flag(flag: str, convert: Callable[[str], T], text: str) -> T:
    try:
        return convert(text)
    except BadInputError as error:
        raise BadInputError(f"{flag}: {error}") from None


def write_scenario(scenario: Scenario, output: Path | None, as_json: bool) -> None:
    """Write UTF-8 whatever the terminal's encoding, since the output is a file to be."""
    document = scenario_to_document(*scenario)
    as_json = as_json or (output is not None and output.suffix.lower() == ".json")
    data = (json.dumps(document, indent=2) + "\n" if as_json else to_yaml(document)).encode()
    if output is None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
        return
    try:
        output.write_bytes(data)
    except OSError as error:
        raise FailedError(f"cannot write {output}: {error.strerror}") from None

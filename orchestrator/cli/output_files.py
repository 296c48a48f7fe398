"""The files that a command is asked to write."""

from collections.abc import Iterable
from pathlib import Path

from orchestrator.model.errors import BadInputError

PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def check_output(
    flag: str, path: Path, suffixes: tuple[str, ...], inputs: Iterable[Path] = ()
) -> None:
    """Refuse a file that cannot be written now, rather than after a long run."""
    if path.suffix.lower() not in suffixes:
        raise BadInputError(f"{flag}: {path} must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise BadInputError(f"{flag}: there is no folder {path.parent}")
    if path.is_dir():
        raise BadInputError(f"{flag}: {path} is a folder")
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise BadInputError(f"{flag}: {path} is an input, and would be overwritten")

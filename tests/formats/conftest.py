import sys
from typing import NamedTuple

import pytest

from orchestrator.cli.main import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def save(tmp_path):
    def save(content, name="file.yaml"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def sfc(monkeypatch, capsys):
    """Run the command in this process."""

    def sfc(*arguments):
        monkeypatch.setattr(sys, "argv", ["sfc", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Run(ended.value.code or 0, *capsys.readouterr())

    return sfc

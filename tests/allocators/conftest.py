import sys
import textwrap

import pytest


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Write modules into a new working directory, and forget them afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names = []

    def write(source, name="mine"):
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source).lstrip("\n"))
        names.append(name)

    yield write
    for name in names:
        sys.modules.pop(name, None)

"""What keeps the project working on the oldest Python and libraries that it claims."""

import ast
import configparser
import re
import subprocess
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = {"orchestrator", "ryu_apps", "mininet_scenarios"}
SOURCES = [path for package in sorted(PACKAGES) for path in (ROOT / package).rglob("*.py")]
PROVIDED_BY_OTHERS = {
    "mininet": "the system",
    "eventlet": "Ryu, and only imported under it",
    "pytest": "the user's tests, which load our plugin",
    "pydantic_core": "pydantic, which pins its one version",
}


def parse(path, **options):
    return ast.parse(path.read_text("utf-8"), str(path), **options)


def imports(path):
    """Return the top-level packages that a file imports. A relative import counts as `.`."""
    found = set()
    for node in ast.walk(parse(path)):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            found.add("." if node.level else node.module)
    return {name.partition(".")[0] or "." for name in found}


FOR_THE_SYSTEMS_PYTHON = [
    *(path for path in sorted(SOURCES) if "mininet" in imports(path)),
    *(ROOT / f"mininet_scenarios/{n}.py" for n in ("__init__", "launcher", "outline", "script")),
]


def requirements():
    """Return what a user may install, as in setup.cfg."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = [lines for name, lines in setup["options.extras_require"].items() if name != "test"]
    return [
        line
        for line in "".join([setup["options"]["install_requires"], *extras]).split("\n")
        if line
    ]


def canonical(requirement):
    return re.sub("[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def test_every_package_that_is_imported_is_declared():
    imported = set().union(*map(imports, SOURCES))
    imported -= {*sys.stdlib_module_names, *PACKAGES, *PROVIDED_BY_OTHERS}
    declared, distributions = set(map(canonical, requirements())), packages_distributions()
    providers = {name: set(map(canonical, distributions.get(name, [name]))) for name in imported}
    assert "tornado" in providers
    assert [name for name in providers if not providers[name] & declared] == []


def test_a_run_on_the_lowest_versions_pins_every_dependency():
    command = ["sh", "-c", ". scripts/setup.sh; lowest_versions"]
    pins = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    ranges = [line for line in requirements() if canonical(line) not in ("ryu", "setuptools")]
    assert pins.split() == [line.replace(">=", "==").partition(",")[0] for line in ranges]


@pytest.mark.parametrize("script", FOR_THE_SYSTEMS_PYTHON, ids=lambda path: path.name)
def test_what_runs_under_the_systems_python_suits_3_8(script):
    """Only Mininet lives there, and in the Mininet VM it is Python 3.8."""
    # Whoever adds a module here checks that 3.8 has all that the scripts take from it.
    known = """__future__ collections contextlib functools gc importlib itertools json os pathlib
        resource runpy signal subprocess sys traceback typing mininet mininet_scenarios"""
    assert imports(script) <= set(known.split())
    tree = parse(script, feature_version=(3, 8))

    if ast.unparse(tree.body[1]) == "from __future__ import annotations":
        for node in ast.walk(tree):  # With that import, annotations are never evaluated.
            for field in {"annotation", "returns"} & set(node._fields):
                setattr(node, field, ast.Constant(None))
    newer = r"\b(dict|list|set|tuple|type)\[|\.remove(prefix|suffix)\(|\bstrict=| \|=? "
    code = "\n".join(ast.unparse(node) for node in tree.body[1:])
    assert [line for line in code.splitlines() if re.search(newer, line)] == []

"""No time limit pays for compiling."""

import os
import subprocess
import sys

import pytest

from orchestrator.machine import available_cores

pytestmark = pytest.mark.slow

PROGRAM = """
from numba.core.event import install_recorder
from orchestrator.formats.generator import generate
from orchestrator.placement import best, compiled
from orchestrator.planning import solve
from tests.support.few_cores import few_cores
from tests.support.placement.small_cases import small_case

best.warm_up()
compiled._Cache.load_overload = lambda *arguments: None
cases = [small_case(seed) for seed in range(12)]
cases += generate(chains=30, cores=5), few_cores(1, nodes=(12, 12), chains=(9, 9), steps=(3, 3))
with install_recorder("numba:compile") as recorder:
    for case in cases:
        for rules in "paper", "practical":
            solve(*case, method="best", rules=rules, iterations=25)
print(sorted({event.data["dispatcher"].__name__ for _, event in recorder.buffer}))
"""


def test_nothing_is_compiled_or_loaded_after_the_warm_up(pytestconfig):
    command = sys.executable, "-c", PROGRAM
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


FIRST_RUN = """
from numba.core.event import install_recorder
from orchestrator.formats.generator import generate
from orchestrator.planning import solve

def note(progress):
    if progress.stage == "solving":
        print(*sorted({event.data["dispatcher"].__name__ for _, event in recorder.buffer}))
        recorder.buffer.clear()

with install_recorder("numba:compile") as recorder:
    solve(*generate(chains=20, cores=100), method="best", iterations=25, on_progress=note)
print(len(recorder.buffer))
"""


def test_a_first_run_compiles_only_its_share_of_what_it_needs(pytestconfig, tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = sys.executable, "-c", FIRST_RUN
    done = subprocess.run(
        command, cwd=pytestconfig.rootpath, env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    compiled, while_solving = (line.split() for line in done.stdout.splitlines())
    assert "search_each" in compiled and while_solving == ["0"]
    assert not {"_sweep", "_anneal", "_pass_messages"} & set(compiled)
    assert ("anneal" in compiled) == (available_cores() == 1)

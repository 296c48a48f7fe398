"""The commands of docs/start/walkthrough.md print what the page says."""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

from mininet_scenarios import system
from tests.support.lab.checked import TRIANGLE, CheckedLab

PAGE = (Path(__file__).parents[2] / "docs/start/walkthrough.md").read_text()
ONLY_LOOKS = "sfc chain list", "sfc events", "sfc status", "sfc lab counters"
"""A reader takes a moment between commands, so these may be repeated until they agree."""


def steps():
    """Return each command, with the lines that the page shows under it."""
    session = "".join(re.findall(r"```console\n(.*?)```", PAGE, re.DOTALL))
    found = re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:[^$].*\n)*)", session, re.MULTILINE)
    assert len(found) == PAGE.count("\n$ ")
    return [(command, shown.splitlines()) for command, shown in found]


def agrees(shown, output):
    """Tell whether the lines shown are among those printed, in order and but for spacing."""
    printed = (" ".join(line.split()) for line in output.splitlines())
    patterns = (".*".join(map(re.escape, " ".join(line.split()).split("…"))) for line in shown)
    return all(any(re.fullmatch(pattern, line) for line in printed) for pattern in patterns)


def follow(command, shown, directory):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    outputs = []

    def run():
        done = subprocess.run(
            ["bash", "-c", command],
            cwd=directory,
            env=os.environ | {"PATH": path, "no_proxy": "*"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert done.returncode == int(command.endswith("# fails")), f"{command}\n{done.stdout}"
        outputs.append(done.stdout)
        return agrees(shown, done.stdout)

    patience = 30 if command.startswith(ONLY_LOOKS) else 0
    assert system.wait_until(run, patience), f"{command}\n{outputs[-1]}"


def test_the_page_quotes_the_scenario_as_it_is():
    assert re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1] in TRIANGLE.read_text()


@pytest.mark.lab
def test_every_command_prints_what_the_page_shows(tmp_path):
    shutil.copy(TRIANGLE, tmp_path)
    lab, assignments = CheckedLab(tmp_path / "lab"), ""
    try:
        for command, shown in steps():
            if re.match(r"\w+=", command):
                assignments += f"{command}\n"
                continue
            if command.startswith("sfc lab down"):
                lab.assert_no_trouble()
            follow(assignments * command.startswith("curl") + command, shown, tmp_path)
        assert not lab.directory.exists()
    finally:
        lab.command("down")

"""The commands of docs/guides/deploy.md, and a stand-in for systemd that runs our unit."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/guides/deploy.md").read_text()
UNIT = ROOT / "systemd/sfc.service"


def blocks(heading, language="sh", page=PAGE):
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^##+ |\Z)", page, re.DOTALL | re.MULTILINE)[1]
    return [_relocated(b) for b in re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)]


def _relocated(text):
    """Keep the guide's files in the test's folder, and use the `sfc` that is under test."""
    return re.sub(r"/(etc|var/lib)/sfc", r"./\1/sfc", text).replace("/opt/sfc/bin/", "")


def follow(machine, heading):
    """Run a section's commands, and return what they print."""
    return "".join(machine.run(block).stdout for block in blocks(heading))


def unit_values(key):
    return re.findall(rf"^{key}=(.*)", _relocated(UNIT.read_text()), re.MULTILINE)


def _unit_environment():
    # The tests' own cache saves compiling the search again.
    return [value for value in unit_values("Environment") if not value.startswith("NUMBA")]


def start_unit(machine):
    return machine.start("sfc", " ".join(["env", *_unit_environment(), *unit_values("ExecStart")]))


def reload_unit(machine):
    variables = f"export {' '.join(_unit_environment())} MAINPID=$(cat sfc.pid)"
    return machine.run("\n".join([variables, *unit_values("ExecReload")]), check=False)


def bring_up(machine):
    """Follow the guide up to a running controller. Return its process and the last output."""
    for heading in "Stand-ins on one machine", "Set up the switches", "Describe the network":
        follow(machine, heading)
    before, after = blocks("Start it")[0].split("systemctl enable --now sfc\n")
    machine.run(before)
    controller = start_unit(machine)
    machine.wait_for_api()
    printed = machine.run(after).stdout
    machine.environment.update(re.findall(r"^export (\w+)=(.*)", after, re.MULTILINE))
    return controller, printed

"""Write the files in e0e4260/ by running that release: `python -m tests.releases.record`.

They are what users hold, so a failing test is no reason to record them again.
"""

import base64
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from orchestrator import read_scenario
from tests.releases import history, release, surface
from tests.releases.release import RECORDED, SCENARIO
from tests.support.serve.process import Controller
from tests.support.stores.etcd import EtcdCluster
from tests.support.switches.simulated import SimulatedNetwork


def main():
    with tempfile.TemporaryDirectory() as name, EtcdCluster(name) as etcd:
        folder = Path(name)
        released = release.unpack(folder)
        command = [sys.executable, "-m", surface.__name__]
        printed = subprocess.check_output(command, env=os.environ | release.variables(released))
        for kind, facts in json.loads(printed).items():
            write(f"promised/{kind}.json", facts)

        run(released, folder, "sqlite")
        shutil.copy(folder / "state" / "state.db", RECORDED / "sqlite")

        run(released, folder, "etcd", store=etcd.location())
        pairs = json.loads(etcd.ctl("get", "--prefix", "/", "--write-out=json").stdout)["kvs"]
        write("etcd/keys.json", {decode(pair["key"]): decode(pair["value"]) for pair in pairs})


def run(released, folder, kind, **settings):
    """Take the release through the history, and write down what it answers."""
    with (
        SimulatedNetwork(read_scenario(SCENARIO).network) as switches,
        Controller(SCENARIO, switches, folder, **settings) as controller,
    ):
        controller.variables = release.variables(released)
        history.enact(controller.start())
        write(f"{kind}/answers.json", history.answers(controller))
        for describe in surface.routes, surface.metrics, surface.event_kinds:
            write(f"promised/{describe.__name__}.json", describe(controller))
        assert controller.stop() == 0


def decode(text):
    return base64.b64decode(text).decode()


def write(name, document):
    path = RECORDED / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(layout(document) + "\n", "utf-8")


def layout(value):
    """Return JSON in which each record, and each subject's facts, has one line."""
    if isinstance(value, dict):
        lines = (f"{one_line(key)}: {layout(part)}" for key, part in value.items())
        return "{\n" + ",\n".join(lines) + "\n}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(f"  {one_line(record)}" for record in value) + "\n]"
    return one_line(value)


def one_line(value):
    return json.dumps(value, ensure_ascii=False)


if __name__ == "__main__":
    main()

"""What an operator does with a lab's controller: edit and reload its file, and ask how it is."""

import json

from tests.support.lab.checked import sfc
from tests.support.waiting import wait_for


def reload(lab, scenario, *, check=True):
    """Replace the lab's scenario file with a document, and run `sfc reload`."""
    lab.scenario.write_text(json.dumps(scenario))
    return sfc("reload", "--dir", lab.directory, check=check)


def restart(lab):
    lab.kill_controller()
    lab.command("start-controller")


def doctor(lab):
    """Run `sfc doctor`, and return its status and the subjects of its errors."""
    done = sfc("doctor", "--json", "--dir", lab.directory, check=False)
    assert done.stdout, done.stderr
    return done.returncode, _subjects_of_errors(json.loads(done.stdout))


def await_errors(lab, *subjects):
    wait_for(lambda: set(subjects) <= _errors(lab), what=f"errors on {subjects}", every=0.2)


def await_no_errors(lab):
    wait_for(lambda: not _errors(lab), 90, "the doctor to find no error", every=0.2)


def await_path(lab, id, path):
    """Wait until a chain is active on a path of nodes."""

    def is_there():
        chain = lab.client.chain(id)
        settled = chain["state"] == "active" and not chain["moving"]
        return settled and chain["placement"]["path"] == list(path)

    wait_for(is_there, 60, f"{id} to take {path}")


def links(lab):
    return {link["id"]: link for link in lab.client.topology()["links"]}


def nodes(lab):
    return {node["name"]: node for node in lab.client.topology()["nodes"]}


def metric(lab, series):
    """Return the value of a series, written as in `name{label="value"}`, or None."""
    samples = (line.rpartition(" ") for line in lab.client.metrics().splitlines())
    return next((float(value) for name, _, value in samples if name == series), None)


def _errors(lab):
    return _subjects_of_errors(lab.client.doctor())


def _subjects_of_errors(findings):
    return {finding["subject"] for finding in findings if finding["severity"] == "error"}

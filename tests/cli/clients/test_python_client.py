"""`orchestrator.Client`, where the commands do not already cover it."""

import pickle
import re
import subprocess
import sys
from pathlib import Path
from types import MappingProxyType

import pytest

import mininet_scenarios
import orchestrator
from orchestrator import BadInputError, Client, FailedError, RefusedError, UnavailableError
from tests.support.lab.checked import TRIANGLE
from tests.support.serve.api import HOSTILE_NAMES, Script, scripted_api
from tests.support.serve.process import free_port, running_controller
from tests.support.serve.scenario import CHAIN

REFERENCE = (Path(__file__).parents[3] / "docs/reference/python.md").read_text()


@pytest.mark.parametrize("id", ["web", HOSTILE_NAMES[4]])
def test_a_chain_s_life(controller, id):
    client, chain = Client(controller.api, f"{controller.token}\n"), CHAIN | {"id": id}
    assert client.add_chain(chain, dry_run=True)["placement"]["path"] == ["a", "c"]
    assert client.chains() == []
    assert client.add_chain(MappingProxyType(chain))["state"] == "active"
    assert client.update_chain(id, chain | {"bandwidth": 20})["bandwidth"] == 20
    assert client.plan()["placements"] == [client.wait_for_chain(id)["placement"]]
    assert client.trace(id)[-1]["node"] == "c"
    assert [each["id"] for each in client.chains(source="a")] == [id]
    assert client.chains(source="b") == []
    assert client.events(chain=id, last=1)[0]["chain"] == id
    assert 'sfc_chains{state="active"} 1' in client.metrics()
    with pytest.raises(FailedError, match=r"after 0 s, the chain .* is still active"):
        client.wait_for_chain(id, "down", timeout=0)
    assert client.remove_chain(id)
    assert client.status()["chains"]["active"] == 0


def test_each_kind_of_failure_has_its_exception(controller):
    client = controller.client
    with pytest.raises(RefusedError) as refused:
        client.add_chain(CHAIN | {"bandwidth": 5000, "functions": []})
    from_a_worker = pickle.loads(pickle.dumps(refused.value))
    assert (from_a_worker.status, from_a_worker.constraint) == (409, "bandwidth")
    with pytest.raises(RefusedError) as refused:
        client.chain("nonesuch")
    assert refused.value.status == 404
    with pytest.raises(BadInputError, match="unknown function 'dpj'"):
        client.add_chain(CHAIN | {"functions": ["dpj"]})
    with pytest.raises(UnavailableError, match="no controller at"):
        Client(f"127.0.0.1:{free_port()}", "token").status()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda api: Client([], "token"), "give the address"),
        (lambda api: Client("", "token"), "is not an address"),
        (lambda api: Client(api, "two\nlines"), "must hold one token"),
        (lambda api: Client(api, "token").add_chain({"functions": {"dpi"}}), "holds a set"),
        (lambda api: Client(api, "token").call("GET", "/v1/chains/a b"), "percent-encoded"),
        (lambda api: Client(api, "token").wait_for_chain("web", "up"), "not 'up'"),
    ],
)
def test_a_mistake_is_named_before_anything_is_sent(mistake, words):
    with pytest.raises(BadInputError, match=words):
        mistake(f"127.0.0.1:{free_port()}")


def test_reads_follow_a_change_of_leader(tmp_path):
    with (
        scripted_api(Script(), tmp_path) as first,
        scripted_api(Script(not_ready="standby"), tmp_path) as second,
    ):
        asked = []
        for api in first, second:
            api.script.events = lambda api=api: asked.append(api) or []
        client = Client(f"{first.api}, {second.api}", first.token)
        client.events()
        first.script.not_ready, second.script.not_ready = (lambda: "standby"), (lambda: None)
        client.events()
    assert asked == [first, second]


def test_it_is_light_to_import():
    heavy = "numpy", "pydantic", "tornado", "typer", "yaml"
    program = f"import sys, orchestrator.client; print(sys.modules.keys() & {heavy})"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_the_reference_s_example_runs_as_printed(tmp_path):
    example = re.search(r"```python\n(.*?)```", REFERENCE, re.DOTALL)[1]
    with running_controller(TRIANGLE, tmp_path, state_dir=tmp_path / "sfc-state") as controller:
        program = example.replace("http://127.0.0.1:8470", controller.api)
        printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert re.fullmatch(r"no room: \w+\n\['lyon', 'bern'\]\n", printed)


def test_the_reference_has_every_public_name():
    members = [name for each in (Client, mininet_scenarios.Lab) for name in vars(each)]
    names = {*orchestrator.__all__, *mininet_scenarios.__all__, *members}
    documented = re.findall(r"`(\w+)[`(]", REFERENCE)
    assert {name for name in names if not name.startswith("_")} - set(documented) == set()

"""A chain is active only on instances that work."""

import time

import pytest

from tests.support.lab.functions import BRIDGE, FUNCTIONS, in_instance, program, steps
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import Stream
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

FORWARDER = """
copy="netsniff-ng --silent --ring-size 4MiB --no-sock-mem --notouch-irq"
$copy --in inside --out outside --filter inbound &
exec $copy --in outside --out inside --filter inbound
"""
SCENARIO = {
    "functions": {
        "monitor": {"rate": 1000, "cost": 10},
        "slow": program(f"sleep 12\n{BRIDGE}", mode="bridge"),
        "filter": FUNCTIONS["filter"],
        "blind": {**FUNCTIONS["filter"], "mode": "tagged", "startup": "2 s"},
        "stripping": program(FORWARDER),
        "forwarder": program(FORWARDER, mode="bridge"),
        "missing": {"rate": 1000, "cost": 10, "driver": {"name": "namespace", "run": "/no/such"}},
        "failing": program("echo no licence >&2; exit 3"),
        "dying": program("sleep 1.5; echo bad rule >&2; exit 4", mode="bridge"),
        "stuck": program("echo loading rules; exec sleep 600", mode="bridge", startup="1 s"),
        "crashing": program(
            f"{BRIDGE}\nuntil [ -e crash ]; do sleep 1; done; rm crash; echo oops; exit 5",
            mode="bridge",
        ),
    },
    "nodes": {"a": {"cores": 0}, "b": {"cores": 8}},
    "links": [link("a", "b")],
}


def await_event(lab, text):
    wait_for(lambda: any(text in e["message"] for e in lab.client.events()), what=text)


def test_an_update_onto_a_slow_function_loses_nothing(lab):
    lab.add_chain(chain("c", "a", "b", ["monitor"]))
    with Stream(lab, "a", "b") as stream:
        began = time.monotonic()
        lab.client.update_chain("c", chain("c", "a", "b", ["slow"]))
        [slow] = steps(lab.wait_for_chain("c"))
        assert time.monotonic() - began > 12
        stream.await_flow()
    assert stream.lost == [] and lab.counters()[slow].forward


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        ("missing", "'/no/such' cannot be run"),
        ("failing", "ended with status 3: no licence"),
        ("dying", "ended with status 4: bad rule"),
        ("stuck", "loading rules"),
        ("blind", "which its function `blocks`"),
        ("stripping", "mode: bridge"),
    ],
)
def test_a_function_that_does_not_work_fails_its_chain_alone(lab, function, cause):
    lab.add_chain(chain("other", "a", "b", ["monitor"], port=6000))
    status, answer = lab.call("POST", "/v1/chains", chain("c", "a", "b", [function], port=6001))
    assert status >= 400 and cause in answer["detail"]
    assert lab.client.chain("other")["state"] == "active"


def test_a_forwarder_that_strips_tags_works_as_a_bridge(lab):
    lab.add_chain(chain("c", "a", "b", ["forwarder"]))
    assert lab.transfer("a", "b") and lab.transfer("a", "b", version=6)


@pytest.mark.parametrize("function", ["filter", "forwarder"])
def test_a_silenced_program_is_replaced(lab, function):
    [first] = steps(lab.add_chain(chain("c", "a", "b", [function])))
    assert "inside" in lab.command("exec", "--instance", first, "--", "ip", "link").stdout
    lab.command("instance", first, "silence")
    wait_for(lambda: steps(lab.wait_for_chain("c")) != [first], what="another instance")
    assert lab.ping("a", "b")


def test_an_instance_that_fails_open_is_replaced(lab):
    [first] = steps(lab.add_chain(chain("c", "a", "b", ["filter"])))
    in_instance(lab, first, "iptables", "--flush")
    await_event(lab, "which its function `blocks`")
    wait_for(lambda: steps(lab.wait_for_chain("c")) != [first], what="another instance")
    assert lab.transfer("a", "b") and not lab.transfer("a", "b", 23, wait=0.5)


def test_a_program_that_crashes_is_replaced_and_its_last_words_are_told(lab):
    [first] = steps(lab.add_chain(chain("c", "a", "b", ["crashing"])))
    lab.directory.with_name("crash").touch()
    await_event(lab, "ended with status 5: oops")
    wait_for(lambda: steps(lab.wait_for_chain("c")) != [first], what="another instance")

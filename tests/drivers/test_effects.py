"""What the controller makes of the answers of users' drivers, old and new."""

import queue
from types import SimpleNamespace

import pytest

from orchestrator.control.messages.effects import Attachment, Call, Check, ReadLog, Start
from orchestrator.model.plan import Instance
from orchestrator.service.effects import Term, Workers

INSTANCE = Instance("f-1", "a", "f")


@pytest.fixture(scope="module")
def carry_out():
    workers, finished = Workers(), queue.Queue()

    def carry_out(effect, **methods):
        drivers = {"f": SimpleNamespace(**methods)}
        Term(None, None, drivers, None, lambda: True, workers, finished.put).begin(Call(1, effect))
        returned = finished.get(timeout=10).returned
        return returned.error or returned.value

    return carry_out


@pytest.mark.parametrize("given", [(3,), (3, 3), (3, 4)])
def test_check_gets_ports_that_equal_those_that_start_gave(carry_out, given):
    attachment = carry_out(Start(INSTANCE), start=lambda _: given)
    assert attachment == Attachment((3, given[-1]))
    check = Check(INSTANCE, attachment.ports)
    assert carry_out(check, check=lambda _, ports: ports == given and given == ports) is True
    assert carry_out(check, check=lambda _, ports: ports != given) is False


def test_macs_and_last_words_are_optional(carry_out):
    macs = "02:00:00:00:00:01", "02:00:00:00:00:02"
    attachment = carry_out(Start(INSTANCE), start=lambda _: (3, 4), macs=lambda _: macs)
    assert attachment.macs == (0x020000000001, 0x020000000002)
    assert carry_out(ReadLog(INSTANCE)) == ""
    assert carry_out(ReadLog(INSTANCE), last_words=lambda _: "no rules") == "no rules"


@pytest.mark.parametrize(
    ("ports", "macs", "message"),
    [
        (None, None, "must give one port or two, and gave None"),
        ((1, 2, 3), None, "must give one port or two"),
        ((1, 2), ["eth0"], "'eth0' is not a MAC address"),
    ],
)
def test_a_wrong_answer_fails_the_start(carry_out, ports, macs, message):
    assert message in carry_out(Start(INSTANCE), start=lambda _: ports, macs=lambda _: macs)

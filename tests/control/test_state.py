"""A chain's state has one owner, and moves only between the phases that its docs allow."""

import sys
from collections import defaultdict

import pytest

from orchestrator.control.chains.state import PathState, PathVersion, Phase
from tests.support.fake.square import WEB, running, square
from tests.support.fake.stateful import Run

NEXT = {
    Phase.PENDING: {Phase.ACTIVE, Phase.DOWN},
    Phase.ACTIVE: {Phase.BROKEN, Phase.DOWN},
    Phase.BROKEN: {Phase.ACTIVE, Phase.DOWN},
    Phase.DOWN: {Phase.ACTIVE},
}


@pytest.fixture(scope="module")
def writes():
    """By class, each write in a stateful run and a repair: module, field, old and new value."""
    seen = defaultdict(list)

    def spy(state, name, value):
        caller = sys._getframe(1)
        if caller.f_code.co_name != "__init__":
            module = caller.f_globals["__name__"].rpartition(".")[2]
            is_restoring = caller.f_back.f_code.co_name == "adopt"
            old = None if is_restoring else getattr(state, name)
            seen[PathVersion if isinstance(state, PathVersion) else PathState].append(
                (module, name, old, value)
            )
        object.__setattr__(state, name, value)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PathState, "__setattr__", spy)
        patch.setattr(PathVersion, "__setattr__", spy)
        Run(4, faults=True).go(120)
        world = running(square({"b": 4, "d": 4}))
        world.set_link(world.add(WEB).placement.links[0], up=False)
        world.run_for(1)
        for up in (False, True):  # With no way out of its source, it goes down, and comes back.
            for link in ("ab", "ad"):
                world.set_link(link, up=up)
            world.run_for(1)
    return seen


def test_only_the_reconciler_writes_a_state_and_its_installer_the_staged_version(writes):
    fields = defaultdict(set)
    for module, name, _, _ in writes[PathState]:
        fields[module].add(name)
    assert fields.pop("reconciler") >= {"phase", "serving", "reason", "promised"}
    assert fields == {
        "installer": {"staged", "news"},
        "keeper": {"kept"},
        "transactions": {"on_trial"},
    }


def test_the_installer_writes_a_version_but_for_what_follows_from_other_chains(writes):
    others = {(module, name) for module, name, _, _ in writes[PathVersion] if module != "installer"}
    assert others - {("restore", "carries_shared")} == {
        ("classifier", "specs"),
        ("state", "plain_view"),
        ("transit", "labels"),  # It acts for the installer.
        ("transit", "transit"),
    }


def test_a_state_takes_each_documented_transition_and_no_other(writes):
    taken = defaultdict(set)
    for _, name, old, new in writes[PathState]:
        if name == "phase" and old not in (None, new):
            taken[old].add(new)
    assert taken == NEXT

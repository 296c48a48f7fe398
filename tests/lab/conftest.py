import pytest

from tests.support.waiting import wait_for


@pytest.fixture
def lab(shared_lab):
    """The module's lab. What a test adds is removed, and what it mended is waited for."""

    def ids():
        return {chain["id"] for chain in shared_lab.client.chains()}

    def links_are_usable():
        links = shared_lab.client.topology()["links"]
        return all(link["up"] and not link["damped"] for link in links)

    before = ids()
    yield shared_lab
    for id in ids() - before:
        shared_lab.client.remove_chain(id)
    shared_lab.await_idle_instances_gone()
    wait_for(links_are_usable, 90, "the links to be usable")

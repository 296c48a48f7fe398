import pytest

from tests.real_network.machine import booted


@pytest.fixture
def machine(tmp_path):
    with booted(tmp_path) as machine:
        yield machine
        assert "Traceback" not in machine.log("sfc")

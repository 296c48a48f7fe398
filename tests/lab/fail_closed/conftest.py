import pytest

from tests.support.lab.checked import running_checked_lab


@pytest.fixture(scope="module")
def shared_lab(request, tmp_path_factory):
    """A lab of the module's `SCENARIO`."""
    with running_checked_lab(
        request.module.SCENARIO, tmp_path_factory.mktemp("fail-closed")
    ) as lab:
        yield lab

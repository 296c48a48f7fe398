import pytest

from tests.support.mutations import fuzz
from tests.support.topology_files import SCENARIOS, TOPOLOGIES

CASES = 300


@pytest.mark.parametrize("form", [*TOPOLOGIES, *SCENARIOS])
def test_a_damaged_file_is_refused_or_is_a_valid_scenario(form, tmp_path):
    assert 0 < fuzz(form, CASES, tmp_path / "file") < CASES

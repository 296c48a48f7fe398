import pytest

from orchestrator.experiments.results import Outcome, append_result, open_results
from orchestrator.experiments.settings import Run, Workload
from orchestrator.model.errors import BadInputError

FIRST, SECOND = (Run(Workload(10), seed, "lp", 5.0) for seed in (1, 2))
OUTCOME = Outcome(1.5, 1.25, 1000.0, 200.0, 0.0, None, "time_limit")


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "runs.csv"
    open_results(path)
    append_result(path, FIRST, OUTCOME)
    return path


def test_a_row_cut_short_anywhere_is_dropped_and_the_file_goes_on(path):
    whole = path.read_bytes()
    append_result(path, SECOND, OUTCOME)
    both = path.read_bytes()
    for length in range(len(whole), len(both) - 1):
        path.write_bytes(both[:length])
        assert open_results(path) == {FIRST: OUTCOME}
        append_result(path, SECOND, OUTCOME)
        assert open_results(path) == {FIRST: OUTCOME, SECOND: OUTCOME}


def test_a_file_that_a_spreadsheet_saved_is_read(path):
    text = path.read_text().replace("5.0", "5").replace("lp", '"lp"') + ",,,\n"
    path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert open_results(path) == {FIRST: OUTCOME}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("chains,", "size,", "line 1: the columns are not chains,theta"),
        ("1.25", "nan", "line 2: 'nan' is negative or not finite"),
        ("1.25", "1,25", "line 2: 15 values, not 14"),
        (",time_limit\n", ",late\n", "line 2: unknown status 'late'"),
        (",lp,", ",LP,", "line 2: unknown method 'LP'"),
    ],
)
def test_a_damaged_file_is_refused_and_left_as_it_is(path, old, new, message):
    damaged = path.read_text().replace(old, new)
    path.write_text(damaged)
    with pytest.raises(BadInputError, match=message):
        open_results(path)
    assert path.read_text() == damaged

import sys

import pytest

from orchestrator import BadInputError
from orchestrator.allocators.loading import import_function

FINE = "def place(chain, ledger): pass"


@pytest.mark.parametrize(
    ("source", "name", "cause"),
    [
        (FINE, "absent:place", "no module absent in /"),
        (FINE, "absent.inner:place", "no module absent in /"),
        (FINE, "mine:other", "mine.py has no other"),
        (FINE, "mine.py:place", "name a module and not a file, as in mine:place"),
        (FINE, "./mine:place", "name a module and not a file, as in mine:place"),
        (FINE, "mine:", "write it as MODULE:FUNCTION"),
        (FINE, ":place", "write it as MODULE:FUNCTION"),
        (FINE, ".mine:place", "write it as MODULE:FUNCTION"),
        (FINE, "mine:place()", "write it as MODULE:FUNCTION"),
        ("place = 3", "mine:place", "place is of type int, and not a function"),
        ("x = 1\ndef place(chain): pass", "mine:place", "arguments (mine.py, line 2)"),
        ("x = 1\ndef place(:", "mine:place", "SyntaxError: invalid syntax (mine.py, line 2)"),
        ("x = 1\nimport absent", "mine:place", "No module named 'absent' (mine.py, line 2)"),
        ("import json\njson.loads('')", "mine:place", "column 1 (char 0) (mine.py, line 2)"),
        ("import sys\nsys.exit(0)", "mine:place", "SystemExit: 0 (mine.py, line 2)"),
    ],
)  # fmt: skip
def test_what_cannot_be_imported_is_bad_input_with_its_cause_and_place(module, source, name, cause):
    module(source)
    with pytest.raises(BadInputError) as raised:
        import_function(name)
    assert str(raised.value).startswith(f"cannot load the allocator {name}: ")
    assert cause in str(raised.value)


def test_a_method_of_an_object_will_do_and_may_import_its_neighbours_later(module, tmp_path):
    module("ANSWER = 42", "neighbour")
    module("""
        class Policy:
            def place(self, chain, ledger):
                import neighbour
                return neighbour.ANSWER
        policy = Policy()
    """)
    assert import_function("mine:policy.place")(None, None) == 42
    assert sys.path.index(str(tmp_path)) == len(sys.path) - 1

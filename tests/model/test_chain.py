"""A chain's partial order."""

import pytest

from orchestrator.model.chain import MAX_FUNCTIONS, Chain
from orchestrator.model.errors import BadInputError


def chain(functions, order=None, **fields):
    sequences = None if order is None else tuple(map(tuple, order))
    return Chain("c", "a", "b", 1, tuple(functions), sequences, **fields)


@pytest.mark.parametrize(
    ("functions", "order", "predecessors"),
    [
        ("xyz", None, (0b000, 0b001, 0b011)),
        ("xyz", [], (0, 0, 0)),
        ("xyz", ["zy", "yx"], (0b110, 0b100, 0b000)),
        ("xyx", [], (0, 0, 0b001)),
    ],
)
def test_predecessors_are_transitive_and_keep_copies_as_listed(functions, order, predecessors):
    assert chain(functions, order).predecessors == predecessors


def test_leaving_a_function_out_keeps_the_order_that_it_implied():
    assert chain("xyz", ["zy", "yx"]).without(frozenset("y")).order == (("z", "x"),)


@pytest.mark.parametrize(
    ("functions", "order", "message", "field"),
    [
        ("xyz", ["xy", "yx"], "a cycle through 'x', 'y'", ("order",)),
        ("xy", ["xq"], "'q' is not among", ("order", 0, 1)),
        ("xyx", ["xy"], "'x' repeats", ("order", 0, 0)),
        ("x" * (MAX_FUNCTIONS + 1), None, "the limit is 32", ("functions",)),
    ],
)
def test_a_chain_that_makes_no_sense_is_refused(functions, order, message, field):
    with pytest.raises(BadInputError, match=message) as caught:
        chain(functions, order)
    assert caught.value.field == field

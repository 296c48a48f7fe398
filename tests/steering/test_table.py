from orchestrator.steering.desired_table import Change, DesiredTable, Update
from orchestrator.steering.labels import LabelPool
from orchestrator.steering.rules import Meter, Rule


def test_releasing_the_later_claim_uncovers_the_earlier():
    table, old, new = DesiredTable(), Rule(1, 5, (), goto=2), Rule(1, 5, ())
    table.claim(old)
    table.claim(new)
    assert table.take_changes().changes == (Change("add", new),)
    table.release(new)
    assert table.take_changes() == Update((Change("add", old),), {old.key})
    table.claim(new)
    table.release(old)
    table.release(new)
    assert table.take_changes().changes == (Change("delete", old),)


def test_a_narrow_entry_goes_in_before_a_broad_one_and_comes_out_after_it():
    table = DesiredTable()
    wanted = [Meter(9, 1, 1), Rule(1, 200, ()), Rule(1, 100, ()), Rule(0, 500, ())]
    stray = [Rule(1, 101, ()), Rule(1, 201, ()), Meter(8, 1, 1)]
    for item in reversed(wanted):
        table.claim(item)
    assert [change.item for change in table.difference(reversed(stray)).changes] == wanted + stray


def test_a_label_that_came_back_is_the_last_to_go_out():
    pool = LabelPool(start=7)
    pool.give_back(first := pool.take(5))
    assert [first, *(pool.take(5) for _ in range(6))] == [3, 4, 5, 1, 2, 3, None]


def test_labels_count_from_one_and_run_out():
    pool = LabelPool()
    assert [pool.take(3) for _ in range(4)] == [1, 2, 3, None]
    pool.give_back(2)
    assert (len(pool), pool.take(3)) == (2, 2)

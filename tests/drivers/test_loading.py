import pytest

from orchestrator.drivers.interface import DriverError
from orchestrator.drivers.loading import load_drivers, with_supply
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, Network, Node
from orchestrator.model.plan import Instance

PLUGIN = """
class Driver:
    def __init__(self, function, network):
        self.function = function
    def supply(self):
        return {"a": 2, "b": None}
"""


def network(**function):
    return Network([Node(n, 4) for n in "abc"], [], [Function("ids", 100, 1, **function)])


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """An installed distribution that registers the driver `acme`."""
    (tmp_path / "acme_driver.py").write_text(PLUGIN)
    record = tmp_path / "acme-1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (record / "entry_points.txt").write_text(
        "[sfc_orchestrator.drivers]\nacme = acme_driver:Driver\n"
    )
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.parametrize("name", ["acme", "acme_driver:Driver"])
def test_a_plugin_limits_where_its_function_runs(plugin, name):
    limited, drivers = load_drivers(network(driver={"name": name}), None)
    assert limited.functions["ids"].nodes == {"a": 2, "b": None}
    assert drivers["ids"].function.name == "ids"


def test_the_default_serves_functions_that_name_no_driver(plugin):
    assert load_drivers(network(), "acme")[0].functions["ids"].limit("c") == 0


@pytest.mark.parametrize(
    ("own", "expected"),
    [({"a": 5, "b": 1, "c": 1}, {"a": 2, "b": 1}), ({"a": 1}, {"a": 1}), ({"c": None}, {})],
)
def test_the_lower_of_the_two_limits_holds(plugin, own, expected):
    once = with_supply(network(nodes=own, driver={"name": "acme"}))
    assert once.functions["ids"].nodes == expected
    assert with_supply(once) is once


def test_reading_a_scenario_imports_nothing_that_it_names():
    given = network(driver={"name": "no_such_module:Driver"})
    assert with_supply(given) is given


@pytest.mark.parametrize(
    ("name", "message"),
    [("pol", "unknown driver 'pol'.*pool"), ("no_such_module:Driver", "No module named")],
)
def test_a_driver_that_cannot_be_found_is_bad_input(name, message):
    with pytest.raises(BadInputError, match=message) as caught:
        load_drivers(network(driver={"name": name}), None)
    assert caught.value.field == ("functions", "ids", "driver", "name")


def test_a_function_without_a_driver_fails_only_when_started():
    _, drivers = load_drivers(network(), None)
    with pytest.raises(DriverError, match="'ids' has no driver"):
        drivers["ids"].start(Instance("ids-1", "a", "ids"))

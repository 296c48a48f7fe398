"""From a Topology Zoo file with parallel links to traffic."""

import json
import os
from collections import Counter
from pathlib import Path

import pytest

from tests.support.lab.checked import sfc
from tests.support.lab.scenarios import chain
from tests.support.lab.traffic import Stream

pytestmark = pytest.mark.lab

# As the Zoo writes them: parallel links without a multigraph flag, and a repeated label.
MADE_UP = """graph [
  node [ id 0 label "Galway (NUI)" Longitude -9.05 Latitude 53.27 ]
  node [ id 1 label "Dublin" Longitude -6.26 Latitude 53.33 ]
  node [ id 2 label "Dublin" ]
  edge [ source 0 target 1 LinkSpeedRaw 10000000000.0 ]
  edge [ source 1 target 0 LinkSpeedRaw 1000000000.0 ]
  edge [ source 1 target 2 ]
]"""
ZOO = Path(os.environ.get("SFC_TEST_TOPOLOGIES", Path(__file__).parents[3] / "shared/topologies"))
"""Real Zoo files, which are not part of the project."""
FILES = {"made-up": MADE_UP} | {path.stem: path.read_text() for path in ZOO.glob("Heanet.gml")}


@pytest.mark.parametrize("name", FILES)
def test_traffic_survives_the_loss_of_one_of_a_pair(tmp_path, checked_lab, name):
    topology = tmp_path / "network.gml"
    topology.write_text(FILES[name])
    scenario = json.loads(sfc("import", topology, "--json").stdout)
    scenario["functions"] = {"firewall": {"rate": 1000, "cost": 10}}
    pairs = Counter(tuple(sorted(link["ends"])) for link in scenario["links"])
    ends = next(pair for pair, count in pairs.items() if count == 2)
    lab = checked_lab(scenario)
    assert all(link["up"] for link in lab.client.topology()["links"])
    [first] = lab.add_chain(chain("pair", *ends, ["firewall"]))["placement"]["links"]
    with Stream(lab, *ends) as stream:
        lab.command("link", *ends, "down", "--id", first)
        stream.await_flow()
    [second] = lab.wait_for_chain("pair")["placement"]["links"]
    assert second != first
    assert lab.transfer(*ends)

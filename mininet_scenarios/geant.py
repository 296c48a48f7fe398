"""The demo's scenario: GÉANT, with functions and costs of our own choosing.

The topology is SNDlib's (Orlowski, Wessäly, Pióro and Tomaszewski, Networks 55(3), 2010), read
through topohub.
"""

from typing import Any

import topohub

_KM_PER_MS = 200


def scenario() -> dict[str, Any]:
    """Return the scenario as a document, without chains. Nodes are named by country code."""
    topology = topohub.get("sndlib/geant")
    names = {node["id"]: node["name"].partition(".")[2] for node in topology["nodes"]}
    return {
        "functions": {
            "firewall": {"rate": 1000, "cost": 400},
            "dpi": {"rate": 1000, "cost": 1000, "cores": 2},
            "proxy": {"rate": 2000, "cost": 200, "delay": 0.5},
            "nat": {"rate": 2000, "cost": 200},
            "monitor": {"rate": 5000, "cost": 100},
            "marker": {"rate": 5000, "cost": 100},
        },
        "nodes": {
            names[node["id"]]: {"cores": 20, "position": node["pos"]} for node in topology["nodes"]
        },
        "links": [
            {
                "ends": [names[link["source"]], names[link["target"]]],
                "bandwidth": 40000,
                "latency": round(link["dist"] / _KM_PER_MS, 2),
                "cost": round(1 + link["dist"] / 1000, 2),
            }
            for link in topology["edges"]
        ],
        "anti_affinity": [["firewall", "dpi"]],
    }

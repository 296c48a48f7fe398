"""Uneven workloads for the benchmarks. Each is one call of `sfc generate`."""

from orchestrator.formats.generator import generate

TOPOLOGIES = ["pdh", "newyork", "geant", "ta1", "janos-us", "india35", "germany50"]
UNEVEN = {
    "functions": 7, "services": 5, "length": (2, 5), "anti_affinity": 1, "demand": (10, 2000),
    "skew": 1, "unequal_functions": True,
}  # fmt: skip


def uneven(seed, **changes):
    """Return a scenario whose topology, size and tightness also follow from the seed."""
    options = {
        "topology": f"sndlib/{TOPOLOGIES[seed % len(TOPOLOGIES)]}",
        "chains": (300, 400, 500)[seed % 3],
        "data_centres": (5, 7, 9, 11)[seed % 4],
        "utilization": (0.3, 0.5, 0.6, 0.7, 0.8)[seed % 5],
        "cost_ratio": (0.003, 0.01)[seed // 2 % 2],
        "latency_slack": (None, 2, None, 3)[seed // 3 % 4],
        "bandwidth": 100_000,
    }
    return generate(seed=seed, **UNEVEN | options | changes)

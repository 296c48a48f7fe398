"""A fat tree for Mininet: `mn --custom fat_tree.py --topo fattree,4`.

Al-Fares, Loukissas and Vahdat, "A Scalable, Commodity Data Center Network Architecture", 2008.
Mininet's Python runs this file, so it imports nothing of ours.
"""

from __future__ import annotations

from itertools import count
from typing import Any

from mininet.topo import Topo


class FatTree(Topo):
    """`k` pods of switches with `k` ports each. 4 gives 20 switches and 16 hosts."""

    def build(self, k: int = 4, **link_options: Any) -> None:
        """`link_options`, such as `bw` and `delay`, apply to the links between switches."""
        if not isinstance(k, int) or k < 2 or k % 2:
            raise ValueError(f"k must be an even number from 2, not {k!r}")
        half, datapath_ids, hosts = k // 2, count(1), count(1)

        def layer(prefix: str, size: int) -> list[str]:
            # From their names alone, Mininet would give core1 and edge1 the same datapath id.
            names = (f"{prefix}{i + 1}" for i in range(size))
            return [self.addSwitch(name, dpid=f"{next(datapath_ids):x}") for name in names]

        core = layer("core", half**2)
        aggregation, edge = layer("agg", k * half), layer("edge", k * half)
        for switch in edge:
            for _ in range(half):
                self.addLink(self.addHost(f"h{next(hosts)}"), switch)
        for i, switch in enumerate(aggregation):
            pod, column = divmod(i, half)
            for j in range(half):
                self.addLink(edge[pod * half + j], switch, **link_options)
            for j in range(half):
                self.addLink(switch, core[column * half + j], **link_options)


topos = {"fattree": FatTree}

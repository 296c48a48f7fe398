"""Lets tasks share one thread."""

from collections.abc import Callable
from typing import NamedTuple

from orchestrator.placement.best.relaxation import Task


class Share(NamedTuple):
    task: Task[None]
    weight: Callable[[], float]
    """How much of the work it deserves at the moment. 0 pauses it."""


def in_turns(*shares: Share) -> Task[None]:
    """Advance whichever task is furthest behind its share, until all have ended or paused."""
    charged = dict.fromkeys(shares, 0.0)
    while weights := {share: weight for share in charged if (weight := share.weight()) > 0}:
        share = min(weights, key=charged.__getitem__)
        for paused in charged.keys() - weights.keys():
            charged[paused] = max(charged[paused], charged[share])
        work = next(share.task, None)
        if work is None:
            del charged[share]
        else:
            charged[share] += work / weights[share]
            yield work

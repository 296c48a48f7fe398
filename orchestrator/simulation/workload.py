"""Chains that arrive and each run for a holding time: drawn at random, or replayed from a trace.

The *load* is the number of chains that would run at once if none were rejected. In a drawn workload
the unit of time is the mean holding time, so it is also the number that arrive in one unit.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import count
from random import Random
from statistics import fmean
from typing import Literal, NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Match

HoldingTimes = Literal["fixed", "exponential"]
"""With fixed ones no policy is lucky in which chains it accepts, so short runs compare well."""
TCP = 6
HALF_THE_PORTS = 2**15
SAMPLES = 50
"""How often the cost is read under a drawn workload."""


class Arrival(NamedTuple):
    arrives: float
    leaves: float
    chain: Chain
    """As the controller gets it."""
    ends: tuple[str, str]
    """As the user named them."""


@dataclass(frozen=True)
class Workload:
    """What one run plays."""

    arrivals: Sequence[Arrival]
    """In order of arrival."""
    load: float
    start: float
    end: float
    counts_from: float
    """The end of the warm-up. Earlier arrivals are placed, but left out of the results."""
    holding_time: float
    """The mean, in the workload's unit of time."""
    samples: Sequence[float] = ()
    """The moments that means are taken over. With none, they are exact means over time."""
    plays_out: bool = False
    """The chains that run at the end still depart."""

    @classmethod
    def drawn(
        cls, arrivals: Iterable[Arrival], load: int, duration: float, warm_up: float = 0.0
    ) -> "Workload":
        samples = [warm_up + (i + 0.5) / SAMPLES * (duration - warm_up) for i in range(SAMPLES)]
        after_filling = max(warm_up, math.ulp(0.0))
        return cls(list(arrivals), load, 0.0, duration, after_filling, 1.0, samples)

    @classmethod
    def replayed(
        cls, trace: Iterable[tuple[Chain, float, float]], warm_up: float = 0.0
    ) -> "Workload":
        """Take each chain with its arrival and duration. Results end with the last arrival.

        The time in which the network then empties would lower every mean.
        """
        rows = sorted(trace, key=lambda row: row[1])
        if not rows:
            raise BadInputError("the trace has no chains")
        arrivals = [
            Arrival(arrival, _sum(arrival, duration), _apart(chain, chain.id, serial), chain.ends)
            for serial, (chain, arrival, duration) in enumerate(rows)
        ]
        start, last = arrivals[0].arrives, arrivals[-1].arrives
        if not 0 <= warm_up < math.inf or _sum(start, warm_up) > last:
            raise BadInputError(
                f"warm up: {warm_up:g} is not from 0 to {_sum(last, -start):g}, "
                "the time from the first arrival to the last"
            )
        if last > start:
            load = math.fsum(min(a.leaves, last) - a.arrives for a in arrivals) / (last - start)
        else:
            load = len(arrivals)
        counts_from = _sum(start, warm_up)
        holding_time = fmean(stay if stay < math.inf else last - at for _, at, stay in rows)
        return cls(
            *(arrivals, float(f"{load:.6g}"), start, last, counts_from, holding_time),
            samples=() if counts_from < last else (last,),
            plays_out=True,
        )


def draw_arrivals(
    templates: Sequence[Chain], load: int, duration: float, seed: int, stays: HoldingTimes
) -> Iterator[Arrival]:
    """Yield copies of random templates in order of arrival, which is a Poisson process.

    The first `load` arrive at time 0, part of the way through their holding time. That spares the
    wait for the network to fill.
    """
    draw, now = Random(seed), 0.0
    for serial in count():
        if serial >= load:
            now += draw.expovariate(load)
        if now > duration:
            return
        if stays == "exponential":
            holding = draw.expovariate(1)
        else:
            holding = 1.0 if serial >= load else 1 - draw.random()
        template = draw.choice(templates)
        yield Arrival(now, now + holding, _apart(template, f"c{serial}", serial), template.ends)


def _sum(one: float, other: float) -> float:
    """Add as in the table's decimals, where a chain from 0.1 for 0.2 has left by 0.3."""
    return float(Decimal(str(one)) + Decimal(str(other)))


def _apart(chain: Chain, id: str, serial: int) -> Chain:
    """Give a chain ports of its own, so that neither it nor its replies clash with another."""
    source, destination = divmod(serial, HALF_THE_PORTS)
    source, destination = source + 1, destination + HALF_THE_PORTS
    match = Match(4, TCP, source_port=(source, source), destination_port=(destination, destination))
    return replace(
        chain,
        id=id,
        match=match,
        priority=0,
        translated_source=None,
        source_host=None,
        destination_host=None,
    )

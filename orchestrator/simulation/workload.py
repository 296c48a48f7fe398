"""Chains that arrive at random and each run for a holding time.

The unit of time is the mean holding time. So the *load*, the number of chains that would run at
once if none were rejected, is also the number that arrive in one unit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from random import Random
from typing import Literal, NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match

HoldingTimes = Literal["fixed", "exponential"]
"""With fixed ones no policy is lucky in which chains it accepts, so short runs compare well."""
TCP = 6
HALF_THE_PORTS = 2**15


class Arrival(NamedTuple):
    arrives: float
    leaves: float
    chain: Chain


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
        yield Arrival(now, now + holding, _copy(draw.choice(templates), serial))


def _copy(template: Chain, serial: int) -> Chain:
    """Give a chain ports of its own, so that neither it nor its replies clash with another."""
    source, destination = divmod(serial, HALF_THE_PORTS)
    source, destination = source + 1, destination + HALF_THE_PORTS
    match = Match(4, TCP, source_port=(source, source), destination_port=(destination, destination))
    return replace(template, id=f"c{serial}", match=match, priority=0, translated_source=None)

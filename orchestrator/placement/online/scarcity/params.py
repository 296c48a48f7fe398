"""The parameters of `scarcity`. None depends on a scenario's units or size."""

from typing import NamedTuple


class ScarcityParams(NamedTuple):
    """What the forecast assumes, and how much work it may take."""

    growth: float = 5.0
    """The most demand that is still to come, as a multiple of what runs. Cores that are taken early
    stay taken, so a short horizon finds out too late which ones are scarce."""
    fill: float = 0.85
    """The share of the free cores that it may need. Whole instances never use them all, and the
    prices of a fuller network would be those of rejection and not of detours."""
    doubt: float = 1 / 3
    """Prices count by the chance that demand does grow k-fold, taken to be 1 / k to this power."""
    payback: float = 1.5
    """An instance must pay for itself within so much more demand, as a multiple of what runs. This
    is ski rental: cores can be saved for a far future cheaply, but instances cost at once."""
    prior: int = 20
    """Made-up chains with random ends in the sample, so that the first few decide little."""
    sample: int = 400
    """The most recent arrivals that stand for the demand. More are steadier, and slower."""
    period: float = 0.2
    """The arrivals between two forecasts, as a share of the running chains."""
    memory: float = 0.7
    """The weight that departures and admissions keep from one period to the next."""


PARAMS = ScarcityParams()

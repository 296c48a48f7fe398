"""The settings that the controller's logic reads."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator
from pydantic_core import PydanticCustomError

from orchestrator.control.messages.commands import Reoptimize
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.online import BUILT_IN, is_custom
from orchestrator.placement.online.allowance import MAX_MOVES_PER_ARRIVAL
from orchestrator.steering.labels import LABELS_PER_PORT


def setting(default: Any, metavar: str | None, help: str, **bounds: Any) -> Any:
    """Declare a field that is also a flag of `sfc serve` and an `SFC_…` variable."""
    return Field(default, title=metavar, description=help, **bounds)


class ControlSettings(BaseModel):
    """What an operator may set. The service's `Settings` adds the addresses and the files."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: str = setting(
        "greedy", "greedy|scarcity|MODULE:FUNCTION", "How an arriving chain is placed."
    )
    moves_per_arrival: float = setting(
        0,
        "R",
        "Let the method move running chains, at most R times for each arrival so far.",
        ge=0,
        le=MAX_MOVES_PER_ARRIVAL,
    )
    reoptimize_every: float = setting(0, "SECONDS", "Re-optimize on a timer. 0 is never.", ge=0)
    reoptimize_reroute: bool = setting(False, None, "Let the timer change routes too.")
    reoptimize_min_saving: float = setting(
        0, "COST", "The least saving for which the timer moves chains.", ge=0
    )
    reoptimize_max_moves: int | None = setting(
        None, "N", "The most chains that the timer moves at a time.", ge=0
    )
    reconcile_every: float = setting(
        30, "SECONDS", "How often each switch's rules are read and repaired.", gt=0
    )
    probe_every: float = setting(1, "SECONDS", "How often links and instances are probed.", gt=0)
    counters_every: float = setting(5, "SECONDS", "How often traffic counters are read.", gt=0)
    hold_instances: float = setting(
        300, "SECONDS", "How long a down chain keeps its stateful or pinned instances.", ge=0
    )
    failover_after: float = setting(
        5, "SECONDS", "How long it waits for a way to them before it takes others.", ge=0
    )
    chain_traffic: bool = setting(True, None, "Count traffic for each chain.")

    @field_validator("method")
    @classmethod
    def _check_method(cls, method: str) -> str:
        if method not in BUILT_IN and not is_custom(method):
            choices = ", ".join(map(repr, BUILT_IN))
            raise PydanticCustomError("method", f"Input should be {choices} or MODULE:FUNCTION")
        return method


class Options(ControlSettings):
    """The operator's settings, and those that only the code around the controller sets."""

    allocator: Callable[..., Placement | Rejection] | None = None
    """The user's own that `method` names. It verifies its answers, and raises AllocatorError."""
    check_every: float = 10.0
    """How often drivers are asked whether an instance runs, in seconds."""
    in_flight_seconds: float = 0.25
    """How long an old version stays for the packets on it, beyond its own latency."""
    labels_per_port: int = LABELS_PER_PORT

    @property
    def reoptimize(self) -> Reoptimize:
        """The command that the timer gives."""
        return Reoptimize(
            reroute=self.reoptimize_reroute,
            max_moves=self.reoptimize_max_moves,
            min_saving=self.reoptimize_min_saving,
        )

"""The controller's settings. Each is a flag of `sfc serve` and an `SFC_…` environment variable."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from orchestrator.model.errors import BadInputError


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    scenario: Path
    state_dir: Path = Path("sfc-state")
    """Holds the tokens, and the SQLite store unless `store` says otherwise."""
    store: str | None = None
    """A SQLite file, or `etcd://HOST:PORT,HOST:PORT/NAME`."""

    default_driver: str | None = None
    """The driver of functions that name none."""

    api_host: str = "127.0.0.1"
    api_port: int = Field(8470, ge=0, le=65535)
    api_cert: Path | None = None
    api_key: Path | None = None
    advertise: str | None = None
    """The API address that standbys send clients to. Default: where the API listens."""

    openflow_host: str = "127.0.0.1"
    openflow_port: int = Field(6653, ge=1, le=65535)
    openflow_cert: Path | None = None
    openflow_key: Path | None = None
    openflow_ca: Path | None = None

    method: Literal["greedy", "scarcity"] = "greedy"
    reoptimize_every: float = Field(0, ge=0)
    """Seconds. 0 is never."""
    reoptimize_reroute: bool = False
    reoptimize_min_saving: float = Field(0, ge=0)
    reoptimize_max_moves: int | None = Field(None, ge=0)
    reconcile_every: float = Field(30, gt=0)
    probe_every: float = Field(1, gt=0)
    counters_every: float = Field(5, gt=0)
    chain_traffic: bool = True
    log_format: Literal["text", "json"] = "text"

    @property
    def api_address(self) -> str:
        host = f"[{self.api_host}]" if ":" in self.api_host else self.api_host
        return self.advertise or f"{'https' if self.api_cert else 'http'}://{host}:{self.api_port}"

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> "Settings":
        given = {name: environment.get(_variable(name)) for name in cls.model_fields}
        try:
            return cls.model_validate({name: value for name, value in given.items() if value})
        except ValidationError as error:
            first = error.errors()[0]
            raise BadInputError(f"{_variable(str(first['loc'][0]))}: {first['msg']}") from None

    def to_environment(self) -> dict[str, str]:
        return {_variable(k): str(v) for k, v in self.model_dump(exclude_none=True).items()}


def _variable(setting: str) -> str:
    return f"SFC_{setting.upper()}"

"""The controller's settings. Each is a flag of `sfc serve` and an `SFC_…` environment variable."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from orchestrator.control.settings import ControlSettings, Options, setting
from orchestrator.model.errors import BadInputError
from orchestrator.placement.online import Allocator


class _Locations(BaseModel):
    """Files and addresses. They are a base class so that `--help` lists them first."""

    scenario: Path
    state_dir: Path = setting(
        Path("sfc-state"), "DIR", "Holds the tokens, and the SQLite store by default."
    )
    store: str | None = setting(
        None, "LOCATION", "A SQLite file, or etcd://HOST:PORT,HOST:PORT/NAME."
    )
    default_driver: str | None = setting(None, "NAME", "The driver of functions that name none.")

    api_host: str = setting("127.0.0.1", "ADDRESS", "Where the HTTP API listens.")
    api_port: int = setting(8470, "PORT", "The HTTP API's port.", ge=0, le=65535)
    api_cert: Path | None = setting(None, "FILE", "Serve the API over TLS with this certificate.")
    api_key: Path | None = setting(None, "FILE", "The key of --api-cert.")
    advertise: str | None = setting(None, "URL", "The API address that standbys send clients to.")

    openflow_host: str = setting("127.0.0.1", "ADDRESS", "Where switches connect.")
    openflow_port: int = setting(6653, "PORT", "The port that switches connect to.", ge=1, le=65535)
    openflow_cert: Path | None = setting(
        None, "FILE", "Speak OpenFlow over TLS with this certificate."
    )
    openflow_key: Path | None = setting(None, "FILE", "The key of --openflow-cert.")
    openflow_ca: Path | None = setting(
        None, "FILE", "Accept only switches whose certificate this authority signed."
    )


class Settings(ControlSettings, _Locations):
    """All that an operator may set."""

    model_config = ConfigDict(allow_inf_nan=False)

    allocator_timeout: float = setting(
        2, "SECONDS", "How long a MODULE:FUNCTION method may take for a chain.", gt=0, le=3600
    )
    log_format: Literal["text", "json"] = setting(
        "text", "text|json", "The form of the log on standard error."
    )

    @property
    def api_address(self) -> str:
        host = f"[{self.api_host}]" if ":" in self.api_host else self.api_host
        return self.advertise or f"{'https' if self.api_cert else 'http'}://{host}:{self.api_port}"

    def control_options(self, allocator: Allocator | None = None) -> Options:
        shared = self.model_dump(include=set(ControlSettings.model_fields))
        return Options(**shared, allocator=allocator)

    @classmethod
    def from_environment(
        cls, environment: Mapping[str, str], flags: Collection[str] = ()
    ) -> "Settings":
        """An error names the variable, or the flag if the setting is among `flags`."""
        given = {name: environment.get(variable(name)) for name in cls.model_fields}
        given["method"] = given["method"] or environment.get(variable("policy"))
        try:
            return cls.model_validate({name: value for name, value in given.items() if value})
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            culprit = f"--{name.replace('_', '-')}" if name in flags else variable(name)
            raise BadInputError(f"{culprit}: {first['msg']}", (name,)) from None

    def to_environment(self) -> dict[str, str]:
        return {variable(k): str(v) for k, v in self.model_dump(exclude_none=True).items()}


def variable(name: str) -> str:
    return f"SFC_{name.upper()}"

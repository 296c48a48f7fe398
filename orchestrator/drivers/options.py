"""Reading a driver's options from the scenario."""

import re
from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function


class Options(BaseModel):
    """The base of each driver's options, so that a misspelt key is refused."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


_T = TypeVar("_T", bound=Options)


def read_options(function: Function, model: type[_T]) -> _T:
    """Return the function's driver options, or raise BadInputError for the first wrong one."""
    try:
        return model.model_validate({k: v for k, v in function.driver.items() if k != "name"})
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the better clue.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        message = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            message = f"the driver has no option {first['loc'][-1]!r}"
        raise bad_option(function, message, *first["loc"]) from None


def bad_option(function: Function, message: str, *field: str | int) -> BadInputError:
    return BadInputError(message, ("functions", function.name, "driver", *field))


def port_name(value: object) -> int | str:
    """Read a switch port: digits are its OpenFlow number, and other text is its name."""
    if isinstance(value, str) and value.isascii() and value.isdigit():
        value = int(value)
    if isinstance(value, str) and value:
        return value
    if isinstance(value, int) and not isinstance(value, bool) and 0 < value <= _LAST_PORT:
        return value
    raise ValueError(f"{value!r} is neither a port's name nor its number")


_LAST_PORT = 0xFFFFFF00  # OFPP_MAX


def mac_address(value: object) -> str:
    """Read a device's own MAC address."""
    if not (isinstance(value, str) and re.fullmatch(r"(?i)([0-9a-f]{2}:){5}[0-9a-f]{2}", value)):
        raise ValueError(f'{value!r} is not a MAC address, such as "52:54:00:12:34:56" in quotes')
    if int(value[:2], 16) & 1:
        raise ValueError(f"{value} is a multicast address, which no device can have")
    return value.lower()


ONE_OR_MANY = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
"""Lets a single value stand for a list of it."""

Macs = Annotated[
    tuple[Annotated[str, PlainValidator(mac_address)], ...],
    Field(min_length=1, max_length=2),
    ONE_OR_MANY,
]
"""An instance's MAC address behind each port, or one for both."""

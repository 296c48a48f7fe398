"""Single values as people type them: names, numbers with units, switches' ports and addresses.

Each `to_…` function raises BadInputError. Each capitalised name is the matching pydantic type.
"""

import re
import sys
import unicodedata
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import lru_cache, partial
from ipaddress import ip_interface
from math import isinf
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from orchestrator.formats.documents import MAX_DEPTH, TOO_DEEP, Plain, is_null
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Prefix
from orchestrator.model.network import PortName

MAX_NAME = 255
"""Characters, not counting combining marks."""
_NFC_GROWTH = 3
"""Normal form C makes a text at most this many times as long (Unicode Standard Annex 15)."""
MAX_NUMBER = 10**15
MAX_COUNT = 10**9
MIN_BANDWIDTH = 1e-6
"""One bit a second."""
_MAX_SWITCH_PORT = 0xFFFFFF00

CONTROL_CHARACTERS = re.compile(
    "[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
"""What could break a log line or reorder the text on a terminal."""
_NUMBER = re.compile(
    r"([-+]?(?:(?:[0-9]{1,3}(?:[ '’][0-9]{3})+|[0-9]+(?:_[0-9]+)*)\.?[0-9]*|\.[0-9]+)"
    r"(?:[eE][-+]?[0-9]{1,4})?) ?(.*)"
)
_BIT_RATE = re.compile(r"(?i:([kmgt]?))(?:(?:b|(?i:bits?))(?i:ps|/s|/sec)?|b?E|)")
_POWERS = {"": -6, "k": -3, "m": 0, "g": 3, "t": 6}
_TIME_POWERS = {"s": 3, "sec": 3, "ms": 0, "msec": 0, "us": -3, "µs": -3, "μs": -3, "ns": -6}
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def show(value: Any) -> str:
    """Return a short, printable account of a value for a message."""
    if value is None:
        return "nothing"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return repr(value[:60] + "…" * (len(value) > 60))
    if isinstance(value, int | float):
        return (
            str(value) if not abs(value) > 10**30 or isinstance(value, float) else "a huge number"
        )
    return "a mapping" if isinstance(value, Mapping) else "a list"


def to_name(value: Any, longest: int = MAX_NAME) -> str:
    """Return a name in normal form C. What this returns it also takes, and returns unchanged."""
    if type(value) is int and abs(value) < 10**30:
        return str(value)
    if not isinstance(value, str) or not value.strip():
        raise BadInputError(f"expected a name, not {show(value)}")
    # A file's text is composed already, but not what its escapes or a request spell. Composing
    # can take quadratic time, so a text that is far too long is spared it.
    name = (
        unicodedata.normalize("NFC", str(value)) if len(value) <= _NFC_GROWTH * longest else value
    )
    _require_short(name, longest)
    if CONTROL_CHARACTERS.search(value):
        raise BadInputError(f"the name {show(value)} holds a control character")
    if value in (".", ".."):
        raise BadInputError(f"{show(value)} cannot be a name, since it cannot be part of a URL")
    return name


def _to_name(value: Any) -> str:
    """Thousands of chains name the same nodes and functions, and share one check and one text."""
    return _known_name(value) if type(value) is str and len(value) <= MAX_NAME else to_name(value)


_known_name = lru_cache(1 << 12)(lambda text: sys.intern(to_name(text)))


def _require_short(name: str, longest: int) -> None:
    """Leave combining marks out of the count, since normalising splits some letters into them.

    Marks are judged by Unicode 3.2, which has all of those and is the same in every Python.
    """
    if len(name) <= longest:
        return
    most = _NFC_GROWTH * longest
    marks = sum(unicodedata.ucd_3_2_0.category(c).startswith("M") for c in name[: most + 1])
    if len(name) - marks > longest or len(name) > most:
        with_marks = f", or {most} with combining marks" if marks else ""
        raise BadInputError(f"a name of {len(name)} characters; the limit is {longest}{with_marks}")


def to_flag(value: Any) -> bool:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.strip().lower() in _FLAGS:
        return _FLAGS[value.strip().lower()]
    raise BadInputError(f"expected true or false, not {show(value)}")


def _split(value: Any) -> tuple[Decimal, str]:
    """Return a number, exactly, and the unit after it."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        number, unit = Decimal(str(value) if isinstance(value, float) else value), ""
    elif not isinstance(value, str) or len(value) > 400:
        raise BadInputError(f"expected a number, not {show(value)}")
    elif re.search(r"[0-9],[0-9]", value):
        raise BadInputError(
            f"{show(value)} is ambiguous: a comma can mark thousands or decimals. "
            "Write the number without one, as in 1500 or 1.5"
        )
    elif found := _NUMBER.fullmatch(" ".join(value.replace("−", "-").split())):
        number, unit = Decimal(re.sub("[ '’_]", "", found[1])), found[2]
    else:
        raise BadInputError(f"expected a finite number, not {show(value)}")
    if not number.is_finite():
        raise BadInputError(f"expected a finite number, not {show(value)}")
    return number, unit


def _amount(number: Decimal, value: Any) -> float:
    if number < 0:
        raise BadInputError(f"cannot be negative, but is {show(value)}")
    if number > MAX_NUMBER:
        raise BadInputError(f"{show(value)} is too large; the limit is {MAX_NUMBER:.0e}")
    return abs(float(number))


def _bare(value: Any) -> Decimal:
    number, unit = _split(value)
    if unit:
        raise BadInputError(f"expected a number without a unit, not {show(value)}")
    return number


def is_bare_number(value: Any) -> bool:
    try:
        return not _split(value)[1]
    except BadInputError:
        return False


def to_amount(value: Any) -> float:
    return _amount(_bare(value), value)


def to_coordinate(value: Any) -> float:
    number = _bare(value)
    return _amount(abs(number), value) * (-1 if number < 0 else 1)


def to_total(value: Any) -> float:
    """Take any number that a float can hold: sums of amounts pass the limit on one."""
    if isinf(number := float(_bare(value))):
        raise BadInputError(f"expected a finite number, not {show(value)}")
    return number


def to_whole(value: Any, least: int = 0, most: int = MAX_COUNT) -> int:
    number = _bare(value)
    if not least <= number <= most or number != int(number):
        raise BadInputError(f"expected a whole number from {least} to {most}, not {show(value)}")
    return int(number)


def to_bandwidth(value: Any) -> float:
    """Return Mbit/s.

    >>> to_bandwidth("40 Gbps"), to_bandwidth("64k"), to_bandwidth("5e3")
    (40000.0, 0.064, 5000.0)
    """
    number, unit = _split(value)
    if unit:
        number = number.scaleb(_bit_rate_power(unit.replace(" ", ""), value))
    bandwidth = _amount(number, value)
    if bandwidth < MIN_BANDWIDTH:
        raise BadInputError(f"must be positive (at least 1 bit/s), but is {show(value)}")
    return bandwidth


def _bit_rate_power(unit: str, value: Any) -> int:
    if (found := _BIT_RATE.fullmatch(unit)) and unit != "E":
        return _POWERS[found[1].lower()]
    if re.fullmatch(r"(?i:[kmgt]?i?)(?:B|(?i:bytes?))(?i:ps|/s|/sec)?", unit):
        raise BadInputError(
            f"{show(value)} is ambiguous: B means bytes, but is often typed for bits. "
            "Write it in Mbit/s or Gbit/s"
        )
    raise BadInputError(
        f"unknown unit in {show(value)}; use bit/s, kbit/s, Mbit/s, Gbit/s or Tbit/s"
    )


def to_duration(value: Any) -> float:
    """Return milliseconds."""
    number, unit = _split(value)
    if unit and unit.lower() not in _TIME_POWERS:
        raise BadInputError(f"unknown unit in {show(value)}; use s, ms, us or ns")
    return _amount(number.scaleb(_TIME_POWERS[unit.lower() or "ms"]), value)


def to_switch_port(value: Any) -> PortName:
    if isinstance(value, str) and not re.fullmatch(r"[-+]?[0-9.]+", value):
        return to_name(value)
    return to_whole(value, 1, _MAX_SWITCH_PORT)


def to_datapath_id(value: Any) -> int:
    """Take a number, or hexadecimal as `0x1a`, `00:00:00:00:00:00:00:1a` or Open vSwitch's form."""
    if isinstance(value, str):
        if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", value):
            return int(value, 16)
        is_decimal = type(value) is Plain and re.fullmatch(r"[1-9][0-9]*", value)
        if re.fullmatch(r"(?:[0-9a-fA-F]{2}:?){8}", value) and not is_decimal:
            return int(value.replace(":", ""), 16)
        if not re.fullmatch(r"0|[1-9][0-9]*", value):
            raise BadInputError(f"expected a number, 0x… or 16 hex digits, not {show(value)}")
    return to_whole(value, 0, 2**64 - 1)


def to_prefix(value: Any, *, exact: bool = True) -> Prefix:
    """Take an address or a prefix. Unless `exact`, bits past the prefix's length are dropped."""
    try:
        if not isinstance(value, str) or "%" in value:
            raise ValueError
        interface = ip_interface(value.strip())
    except ValueError:
        raise BadInputError(f"expected an IP address or prefix, not {show(value)}") from None
    if exact and interface.ip != interface.network.network_address:
        raise BadInputError(
            f"{show(value)} is ambiguous: write {interface.ip} for the one address, "
            f"or {interface.network} for the subnet"
        )
    return interface.network


def to_mac(value: Any) -> str:
    digits = re.sub("[-:.]", "", value).lower() if isinstance(value, str) else ""
    if not re.fullmatch("[0-9a-f]{12}", digits):
        raise BadInputError(f"expected a MAC address such as 02:00:00:00:00:01, not {show(value)}")
    if int(digits[:2], 16) & 1:
        raise BadInputError(f"{show(value)} is a multicast address")
    return bytes.fromhex(digits).hex(":")


def to_free_form(value: Any, depth: int = 0) -> Any:
    """Type the words in a value that has no schema, where that loses nothing of what was typed."""
    if depth > MAX_DEPTH:
        raise BadInputError(TOO_DEEP)
    if isinstance(value, Mapping):
        return {str(key): to_free_form(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_free_form(item, depth + 1) for item in value]
    if type(value) is not Plain:
        return value
    if re.fullmatch(r"0|-?[1-9][0-9]{0,30}", value):
        return int(value)
    if re.fullmatch(r"-?[0-9]+\.[0-9]+", value) and str(float(value)) == value:
        return float(value)
    return None if is_null(value) else {"true": True, "false": False}.get(value, str(value))


def tidy(number: float) -> float:
    """Return a number as it is best written: 300 rather than 300.0."""
    return int(number) if number == int(number) else float(number)


def read_by(convert: Callable[[Any], Any]) -> PlainValidator:
    """Return a pydantic validator that passes `convert` the value and nothing else."""
    return PlainValidator(lambda value: convert(value))


def _quantity(example: str, **bounds: float) -> WithJsonSchema:
    text = {"type": "string", "pattern": r"^\s*\+?[0-9.]", "examples": [example]}
    return WithJsonSchema({"anyOf": [{"type": "number", "maximum": MAX_NUMBER, **bounds}, text]})


_NAME = {"anyOf": [{"type": "string", "minLength": 1}, {"type": "integer"}]}
_TEXT = WithJsonSchema({"type": "string"})

Name = Annotated[str, PlainValidator(_to_name), WithJsonSchema(_NAME)]
LongName = Annotated[str, read_by(partial(to_name, longest=5 * MAX_NAME)), WithJsonSchema(_NAME)]
Flag = Annotated[bool, read_by(to_flag), WithJsonSchema({"type": "boolean"})]
Amount = Annotated[float, read_by(to_amount), WithJsonSchema({"type": "number", "minimum": 0})]
Coordinate = Annotated[float, read_by(to_coordinate), WithJsonSchema({"type": "number"})]
Count = Annotated[int, read_by(to_whole), WithJsonSchema({"type": "integer", "minimum": 0})]
Bandwidth = Annotated[float, read_by(to_bandwidth), _quantity("10 Gbit/s", minimum=MIN_BANDWIDTH)]
Duration = Annotated[float, read_by(to_duration), _quantity("2.5 ms", minimum=0)]
SwitchPort = Annotated[PortName, read_by(to_switch_port), WithJsonSchema(_NAME)]
DatapathId = Annotated[int, read_by(to_datapath_id), WithJsonSchema(_NAME)]
Addresses = Annotated[Prefix, read_by(to_prefix), _TEXT]
Subnet = Annotated[Prefix, read_by(partial(to_prefix, exact=False)), _TEXT]
Mac = Annotated[str, read_by(to_mac), _TEXT]

"""The runtime's own parser, made safe against malformed messages.

It loops for ever on a list element of length zero, in a Hello and in a dozen other messages. So
it runs on a budget of function calls, which covers them all. That makes it several times slower, so
the list of ports is spared: each switch sends one as it connects, and its elements have one size.
"""

import sys
from typing import Any

from ryu_apps.messages import HEADER
from ryu_apps.rule_codec import MalformedError
from ryu_apps.runtime import ofp, parser

_CALLS_PER_BYTE = 100
_CALLS_PER_MESSAGE = 5000
_PORTS = ofp.OFPMP_PORT_DESC.to_bytes(2)


class _OverBudget(BaseException):
    """Not an Exception, so that no handler inside the parser swallows it."""


def parse(datapath: Any, message: bytes) -> Any:
    calls = _CALLS_PER_MESSAGE + _CALLS_PER_BYTE * len(message)

    def count(*_: object) -> None:
        nonlocal calls
        calls -= 1
        if calls < 0:
            raise _OverBudget

    version, kind, length, xid = HEADER.unpack_from(message)
    profiler: Any = sys.getprofile()
    if not (kind == ofp.OFPT_MULTIPART_REPLY and message.startswith(_PORTS, HEADER.size)):
        sys.setprofile(count)
    try:
        return parser.msg_parser(datapath, version, kind, length, xid, bytearray(message))
    except (_OverBudget, Exception):
        raise MalformedError(f"a message of type {kind} cannot be parsed") from None
    finally:
        sys.setprofile(profiler if callable(profiler) else None)
        if hasattr(profiler, "enable"):  # That of `cProfile`, which is no function.
            profiler.enable()

"""Builds a topology as `mn` does, from nodes without processes and links without devices.

So Mininet itself gives out the datapath ids, ports and addresses, and root is not needed. This is
a script for Mininet's Python, which may be as old as 3.8. Its arguments are the order, as JSON,
and the file for the answer, since a `--custom` file may print.
"""

from __future__ import annotations

import functools
import gc
import json
import os
import signal
import sys
import traceback
from typing import Any

import mininet.clean
from mininet import topo, topolib
from mininet.link import Intf, Link, TCIntf, TCLink
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import Controller, Host, Node, Switch
from mininet.util import splitArgs

from mininet_scenarios.outline import Outline, outline

_LAST_PORT = 65279  # The highest number that Open vSwitch can be asked for.
_BUILT_IN = {
    "linear": topo.LinearTopo,
    "minimal": topo.MinimalTopo,
    "reversed": topo.SingleSwitchReversedTopo,
    "single": topo.SingleSwitchTopo,
    "torus": topolib.TorusTopo,
    "tree": topolib.TreeTopo,
}


class _Refusal(BaseException):
    """Ends the run with a cause. A custom file's `except Exception` does not catch it."""


class _DryNetwork(Mininet):
    """Stands in for every class that the topology names, whose code would change the machine."""

    _construct = Mininet.__init__  # `_disarm` takes it from everyone else.

    def __init__(self, topology: Any) -> None:
        self.own_classes: dict[str, None] = {}
        self.unshaped = False
        self._construct(topology, controller=None)

    def addHost(self, name: str, cls: Any = None, **params: Any) -> Any:
        kind, params = self._resolve(cls, Host, params)
        host = super().addHost(name, Host, **params)
        host.stands_for = kind
        return host

    def addSwitch(self, name: str, cls: Any = None, **params: Any) -> Any:
        kind, params = self._resolve(cls, Switch, params)
        try:
            switch = super().addSwitch(name, Switch, **params)
        except Exception as error:
            if not params.get("dpid"):
                raise _Refusal(f"switch {name!r}: {error}") from None
            problem = f"dpid must be text of up to 16 hex digits, not {params['dpid']!r}"
            raise _Refusal(f"switch {name!r}: {problem}") from None
        switch.stands_for = kind
        return switch

    def addLink(self, node1: str, node2: str, cls: Any = None, **params: Any) -> Any:
        kind, params = self._resolve(cls, Link, params)
        interfaces = [params.pop(key, None) for key in ("intf", "cls1", "cls2")]
        shapes = issubclass(kind, TCLink) or TCIntf in interfaces
        if not shapes and (params.get("bw") or params.get("delay")):
            self.unshaped = True
        try:
            return super().addLink(node1, node2, cls=Link, intf=Intf, **params)
        except Exception as error:
            raise _Refusal(f"the link from {node1} to {node2}: {error}") from None

    def _resolve(self, cls: Any, default: type, params: Any) -> tuple[type, dict[str, Any]]:
        """Return the class that Mininet would make, and all its parameters."""
        while isinstance(cls, functools.partial):
            cls, params = cls.func, {**cls.keywords, **params}
        if cls is not None and not cls.__module__.startswith("mininet."):
            self.own_classes[cls.__name__] = None
        return (cls if isinstance(cls, type) else default), params


def _outline(order: dict[str, Any]) -> Outline:
    topologies = dict(_BUILT_IN)
    for file in order["custom"]:
        defined: dict[str, Any] = {}
        with open(file, "rb") as source:
            exec(compile(source.read(), file, "exec", dont_inherit=True), defined)
        # `mn` reads `topos`, and any other name replaces its own global of that name.
        for key in "TOPOS", "topos":
            try:
                topologies.update(defined.get(key, {}))
            except (TypeError, ValueError):
                raise _Refusal(f"`{key}` in {file} must map names to topologies") from None
    name, arguments, keywords = splitArgs(order["topo"])
    if name not in topologies:
        known = ", ".join(sorted(map(str, topologies)))
        lacking = order["custom"] and topologies == _BUILT_IN
        hint = f"; {' and '.join(order['custom'])} added none to `topos`" if lacking else ""
        raise _Refusal(f"no topology is named {name!r}; there are {known}{hint}")
    order["maker"] = topologies[name]
    topology = topologies[name](*arguments, **keywords)
    _check(topology, name)
    setLogLevel("error")
    net = _DryNetwork(topology)
    result = outline(net)
    if net.own_classes:
        classes = ", ".join(net.own_classes)
        result["notes"].append(f"did not run {classes}: any address that it sets is missing")
    if net.unshaped:
        result["notes"].append("`mn` applies bw and delay only with --link tc")
    return result


def _check(topology: Any, name: str) -> None:
    if not isinstance(topology, topo.Topo):
        raise _Refusal(f"expected a Topo, but {name!r} gave a {type(topology).__name__}")
    if not hasattr(topology, "g"):
        raise _Refusal(f"{type(topology).__name__}.__init__ must call Topo.__init__")
    for node in topology.nodes(sort=False):
        if not isinstance(node, str):
            raise _Refusal(f"a node's name must be text, not {node!r}")
        for port in topology.ports.get(node, ()) if topology.isSwitch(node) else ():
            if not (isinstance(port, int) and 0 <= port <= _LAST_PORT):
                raise _Refusal(f"{node} has the port {port!r}; use 1 to {_LAST_PORT}")


def _disarm() -> None:
    """Keep Mininet from changing the machine, also where a custom file calls it."""

    def nothing(*_: Any, **__: Any) -> str:
        return ""

    def refuse(*_: Any, **__: Any) -> None:
        raise _Refusal(
            "the file runs Mininet itself; put that under `if __name__ == '__main__':`, "
            "and list its Topo in `topos`"
        )

    Node.checkSetup = Node.startShell = Node.cmd = Controller.checkListening = nothing
    Mininet.init = Link.makeIntfPair = nothing
    mininet.clean.cleanup = mininet.clean.Cleanup.cleanup = nothing
    Mininet.__init__ = refuse


def _limit(order: dict[str, Any]) -> None:
    """Stop a topology that is too large or too slow."""

    def limited(method: Any, noun: str) -> Any:
        def add(self: Any, *arguments: Any, **keywords: Any) -> Any:
            counts = vars(self).setdefault("_added", {})
            what = "switches" if keywords.get("isSwitch") else noun
            counts[what] = counts.get(what, 0) + 1
            if counts[what] > order["limits"][what]:
                raise _Refusal(f"more {what} than the limit of {order['limits'][what]}")
            return method(self, *arguments, **keywords)

        return add

    def refuse_delay(*_: Any) -> None:
        raise _Refusal(f"still running after {order['seconds']} s")

    topo.MultiGraph.add_node = limited(topo.MultiGraph.add_node, "hosts")
    topo.MultiGraph.add_edge = limited(topo.MultiGraph.add_edge, "links")
    signal.signal(signal.SIGALRM, refuse_delay)
    signal.alarm(order["seconds"])


def _explain(error: BaseException, order: dict[str, Any]) -> str:
    """Say where in the user's files an error arose, and why."""
    frames = traceback.extract_tb(error.__traceback__)
    places = [(each.filename, each.lineno) for each in frames if each.filename in order["custom"]]
    cause = f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
    if isinstance(error, _Refusal):
        cause = str(error)
    elif isinstance(error, SystemExit):
        cause = f"the file called exit({'' if error.code is None else repr(error.code)})"
    elif isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno))
        cause = f"{type(error).__name__}: {error.msg}"
    if places:
        return "{}, line {}: {}".format(*places[-1], cause)
    # No line of the user's was running, so name the one that defines the topology.
    maker = order.get("maker")
    for function in maker, getattr(maker, "__init__", None), getattr(maker, "build", None):
        code = getattr(function, "__code__", None)
        if code and code.co_filename in order["custom"]:
            return f"{code.co_filename}, line {code.co_firstlineno}: {order['topo']}: {cause}"
    is_loading = maker is None and order["custom"] and not isinstance(error, _Refusal)
    return f"{','.join(order['custom']) if is_loading else order['topo']}: {cause}"


def _main() -> None:
    order = json.loads(sys.argv[1])
    with open(sys.argv[2], "w") as file:
        sys.argv = ["mn"]
        gc.disable()  # It slows a large topology down, and would free nothing.
        _disarm()
        _limit(order)
        try:
            answer: dict[str, Any] = {"outline": _outline(order)}
        except BaseException as error:  # Other people's code can fail in any way.
            answer = {"error": _explain(error, order)}
        signal.alarm(0)
        file.write(json.dumps(answer, default=repr))
    os._exit(0)  # The file's threads and exit handlers have no more to say.


if __name__ == "__main__":
    _main()

"""The import shim: Ryu when Ryu's manager is loading the app, and os-ken otherwise.

An app that is to run on both takes `App`, `handler`, `hub` and `ofp_event` from here.
"""

import importlib
import sys
import threading
from typing import Any

PACKAGE = "ryu" if "ryu.base.app_manager" in sys.modules else "os_ken"
MANAGERS_THREAD = threading.get_ident()
"""The manager imports, makes and starts all apps on one thread."""


def _load(module: str) -> Any:
    return importlib.import_module(f"{PACKAGE}.{module}")


app_manager = _load("base.app_manager")  # First: it and the controller import each other.
cfg = _load("cfg")
handler = _load("controller.handler")
hub = _load("lib.hub")
ofp = _load("ofproto.ofproto_v1_3")
ofp_event = _load("controller.ofp_event")
ofp_handler = _load("controller.ofp_handler")
parser = _load("ofproto.ofproto_v1_3_parser")

App: Any = app_manager.RyuApp if PACKAGE == "ryu" else app_manager.OSKenApp
EventBase: Any = _load("controller.event").EventBase
Datapath: Any = _load("controller.controller").Datapath

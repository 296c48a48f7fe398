"""Delivers events to other apps without waiting for them, and tells which packet-ins are theirs.

The runtime's own `send_event` blocks while an app's queue is full. From a switch's reader or from
the writer, that would let any slow app stop the controller.
"""

import logging
import struct
import threading
from collections import deque
from typing import Any

from orchestrator.discovery.frames import COOKIE as DISCOVERY
from orchestrator.steering import frames
from orchestrator.steering.rules import OWNER, OWNER_MASK
from ryu_apps.messages import decode_packet_in
from ryu_apps.runtime import app_manager, ofp_event

MAX_BACKLOG = 20_000
"""Events that may wait for one app, beyond the 128 in its own queue. Later ones are lost."""
MAX_BACKLOG_FOR_PACKETS = 5_000
"""Packet-ins are lost from here on, so that no flood of them costs an app its other events."""

_PROBE_MACS = {mac.to_bytes(6) for mac in range(frames.SENDER, frames.THROUGH + 1)}

log = logging.getLogger(__name__)


def is_probe(frame: bytes) -> bool:
    return frame[:6] in _PROBE_MACS or frame[6:12] in _PROBE_MACS


def is_for_apps(packet_in: bytes) -> bool:
    """Tell whether other apps may have a packet-in, given its body.

    Most apps flood what they get, which would carry what our rules send us past its functions.
    They may have LLDP, our link probes included, since they cannot send those on.
    """
    _, frame = decode_packet_in(packet_in)
    (cookie,) = struct.unpack_from("!8xQ", packet_in)
    owner = cookie & OWNER_MASK
    if owner == OWNER or is_probe(frame):  # Another app's rule may have caught a probe.
        return int.from_bytes(frame[12:14]) == frames.LLDP
    return owner != DISCOVERY


class Relay:
    """Owns a backlog for each app that has been sent an event."""

    def __init__(self) -> None:
        self._backlogs: dict[str, _Backlog] = {}
        self._lock = threading.Lock()

    def send_event(self, name: str, ev: Any, state: str | None = None) -> None:
        """Stand in for an app's `send_event`. Safe for any thread."""
        if app := app_manager.lookup_service_brick(name):
            with self._lock:
                if name not in self._backlogs:
                    self._backlogs[name] = _Backlog(name)
            self._backlogs[name].add(app, ev, state)


class _Backlog:
    """One app's events in order, and the thread that waits for room in its queue."""

    def __init__(self, name: str) -> None:
        self._name, self._lost = name, 0
        self._events: deque[tuple[Any, Any, str | None]] = deque()
        self._changed = threading.Condition(threading.Lock())
        threading.Thread(target=self._deliver, name="relay", daemon=True).start()

    def add(self, app: Any, event: Any, state: str | None) -> None:
        is_packet = isinstance(event, ofp_event.EventOFPPacketIn)
        with self._changed:
            if len(self._events) < (MAX_BACKLOG_FOR_PACKETS if is_packet else MAX_BACKLOG):
                self._events.append((app, event, state))
                self._changed.notify()
                return
            self._lost += 1
            if self._lost == 1:
                log.warning("the app %s does not keep up, so it is losing events", self._name)

    def _deliver(self) -> None:
        while True:
            with self._changed:
                if self._lost and not self._events:
                    log.warning("the app %s has caught up, less %d events", self._name, self._lost)
                    self._lost = 0
                self._changed.wait_for(lambda: self._events)
                app, event, state = self._events.popleft()
            app._send_event(event, state)

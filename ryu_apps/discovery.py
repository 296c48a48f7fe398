"""The OpenFlow side of `sfc discover`: the controller's own channels, with an `Explorer` behind."""

import contextlib
import queue
import ssl
import threading
import time
from collections.abc import Callable, Iterable

from orchestrator.control.messages.openflow import SwitchEvent, SwitchOrder, SwitchUp
from orchestrator.discovery.explorer import LEASE_SECONDS, ROUND_SECONDS, Explorer
from orchestrator.discovery.scenario import Description
from ryu_apps.connection import Connection, port_name
from ryu_apps.listener import Listener
from ryu_apps.runtime import app_manager, ofp, ofp_handler
from ryu_apps.sessions import Sessions

OVERTIME_SECONDS = 10.0
"""How long the work under way may go on, once the time for switches to connect is over."""
WITHDRAW_SECONDS = 3.0


class _Handshake(ofp_handler.OFPHandler):
    OFP_VERSIONS = (ofp.OFP_VERSION,)


class Discovery:
    """Owns the OpenFlow port while an `Explorer` is at work."""

    def __init__(
        self, explorer: Explorer, host: str, port: int, tls: ssl.SSLContext | None
    ) -> None:
        """Take the port, or raise BadInputError or FailedError."""
        self._explorer = explorer
        self._events = queue.SimpleQueue[SwitchEvent]()
        self._sessions = Sessions(self._events.put, hard_timeout=LEASE_SECONDS)
        self._listener = Listener(host, port, tls, self._sessions)
        self._connections: dict[int, Connection] = {}

    def run(self, seconds: float, is_interrupted: Callable[[], bool]) -> bool:
        """Explore for at least `seconds`, and remove the rules. Tell whether the work was done."""
        handshake = app_manager.AppManager.get_instance().instantiate(_Handshake)
        handshake.logger.disabled = True  # A refusal comes as an event too.
        self._sessions.take_role("equal")  # A master would depose a controller that is in charge.
        self._listener.listen()
        threading.Thread(target=self._listener, name="openflow-listener", daemon=True).start()
        end = time.monotonic() + seconds
        try:
            while not is_interrupted() and (now := time.monotonic()) < end + OVERTIME_SECONDS:
                if now >= end and self._explorer.is_done:
                    return True
                self._send(self._explorer.step(now))
                self._take_events()
            return False
        finally:
            self._withdraw()
            self._listener.close()

    def descriptions(self) -> dict[int, Description]:
        return {id: _describe(self._connections.get(id)) for id in self._explorer.switches}

    def _take_events(self) -> None:
        end = time.monotonic() + ROUND_SECONDS / 2
        with contextlib.suppress(queue.Empty):
            while (left := end - time.monotonic()) > 0:
                event = self._events.get(timeout=left)
                if isinstance(event, SwitchUp):
                    wire = self._sessions.wire(event.datapath_id)
                    if isinstance(wire, Connection):
                        self._connections[event.datapath_id] = wire
                self._send(self._explorer.handle(event, time.monotonic()))

    def _send(self, orders: Iterable[SwitchOrder]) -> None:
        for order in orders:
            self._sessions.send(order)

    def _withdraw(self) -> None:
        self._send(self._explorer.withdraw())
        end = time.monotonic() + WITHDRAW_SECONDS
        while not self._explorer.is_confirmed and time.monotonic() < end:
            self._take_events()


def _describe(connection: Connection | None) -> Description:
    ports = dict(connection.ports) if connection else {}
    local = ports.get(ofp.OFPP_LOCAL)
    speeds = {number: port.curr_speed / 1000 for number, port in ports.items() if port.curr_speed}
    return Description(local and port_name(local), speeds)

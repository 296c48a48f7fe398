"""All connected switches, behind the service's `Switches` protocol."""

import threading
from collections.abc import Callable, Iterable
from typing import Literal

from orchestrator.control.openflow import Port, SwitchEvent, SwitchOrder, SwitchRefused
from ryu_apps.session import Role, Session, Wire


class Switchboard:
    def __init__(self, emit: Callable[[SwitchEvent], None]) -> None:
        """`emit` gets every event, from many threads, and must not block."""
        self._emit = emit
        self._lock = threading.Lock()
        self._sessions: dict[int, Session] = {}
        self._role: Role | None = None

    def send(self, order: SwitchOrder) -> None:
        if session := self._sessions.get(order.datapath_id):
            session.carry_out(order)

    def take_role(self, role: Literal["equal", "master", "slave"], generation: int = 0) -> None:
        with self._lock:
            self._role = Role(role, generation)
            for session in self._sessions.values():
                session.take_role(self._role)

    def attach(self, wire: Wire, datapath_id: int, tables: int, ports: Iterable[Port]) -> Session:
        """Start a session. A switch that restarts may connect before its old channel times out."""
        with self._lock:
            if earlier := self._sessions.get(datapath_id):
                earlier.end("a new connection has the same datapath id")
            session = Session(wire, datapath_id, tables, ports, self._emit)
            self._sessions[datapath_id] = session
            if self._role:
                session.take_role(self._role)
            return session

    def refuse(self, address: str, reason: str) -> None:
        self._emit(SwitchRefused(address, reason))

    def detach(self, session: Session, reason: str) -> None:
        with self._lock:
            session.end(reason)
            if self._sessions.get(session.datapath_id) is session:
                del self._sessions[session.datapath_id]

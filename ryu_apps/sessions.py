"""All connected switches, behind the service's `SwitchConnections` protocol."""

import threading
from collections.abc import Callable, Iterable
from typing import Literal

from orchestrator.control.messages.openflow import (
    Port,
    SwitchDuplicated,
    SwitchEvent,
    SwitchOrder,
    SwitchRefused,
)
from ryu_apps.session import Role, Session, Wire

CHALLENGE_SECONDS = 2.0
"""How long a switch has to show that it lives, once another connects with its datapath id."""


class Sessions:
    """Gives each datapath id to one session. Others with that id wait in line, and get nothing.

    A switch that restarts may connect before its old channel times out, and so may a clone of a
    working switch. Only whether the old channel still answers tells the two apart.
    """

    def __init__(self, emit: Callable[[SwitchEvent], None], hard_timeout: int = 0) -> None:
        """`emit` gets every event, from many threads, and must not block.

        With a `hard_timeout`, every rule that is added expires after that many seconds.
        """
        self._emit, self._hard_timeout = emit, hard_timeout
        self._lock = threading.Lock()
        self._sessions: dict[int, Session] = {}
        self._waiting: dict[int, dict[Session, str]] = {}
        """By datapath id, each with its address."""
        self._duplicated: set[int] = set()
        self._role: Role | None = None

    def send(self, order: SwitchOrder) -> None:
        if session := self._sessions.get(order.datapath_id):
            session.carry_out(order)

    def wire(self, datapath_id: int) -> Wire | None:
        session = self._sessions.get(datapath_id)
        return session.wire if session else None

    def take_role(self, role: Literal["equal", "master", "slave"], generation: int = 0) -> None:
        with self._lock:
            self._role = Role(role, generation)
            for session in self._sessions.values():
                session.take_role(self._role)
            for datapath_id in list(self._duplicated):
                self._tell_of_duplicate(datapath_id)

    def attach(
        self, wire: Wire, address: str, datapath_id: int, tables: int, ports: Iterable[Port]
    ) -> Session:
        with self._lock:
            session = Session(wire, datapath_id, tables, ports, self._emit, self._hard_timeout)
            if holder := self._sessions.get(datapath_id):
                self._waiting.setdefault(datapath_id, {})[session] = address
                arguments = holder, holder.challenge(), session
                timer = threading.Timer(CHALLENGE_SECONDS, self._judge, arguments)
                timer.daemon = True
                timer.start()
            else:
                self._seat(session)
            return session

    def refuse(self, address: str, reason: str) -> None:
        self._emit(SwitchRefused(address, reason))

    def detach(self, session: Session, reason: str) -> None:
        with self._lock:
            self._end(session, reason)

    def _judge(self, holder: Session, answered: Callable[[], bool], challenger: Session) -> None:
        with self._lock:
            datapath_id = holder.datapath_id
            if challenger not in self._waiting.get(datapath_id, ()):
                return
            if self._sessions[datapath_id] is holder and not answered():
                self._end(holder, "a new connection has the same datapath id")
            else:
                self._tell_of_duplicate(datapath_id)

    def _seat(self, session: Session) -> None:
        self._sessions[session.datapath_id] = session
        if self._role:
            session.take_role(self._role)

    def _end(self, session: Session, reason: str) -> None:
        session.end(reason)
        datapath_id = session.datapath_id
        waiting = self._waiting.pop(datapath_id, {})
        waiting.pop(session, None)
        if self._sessions.get(datapath_id) is session:
            del self._sessions[datapath_id]
            if successor := next(iter(waiting), None):
                del waiting[successor]
                self._seat(successor)
        if waiting:
            self._waiting[datapath_id] = waiting
        if datapath_id in self._duplicated:
            self._tell_of_duplicate(datapath_id)

    def _tell_of_duplicate(self, datapath_id: int) -> None:
        address = next(iter(self._waiting.get(datapath_id, {}).values()), None)
        (self._duplicated.add if address else self._duplicated.discard)(datapath_id)
        self._emit(SwitchDuplicated(datapath_id, address))

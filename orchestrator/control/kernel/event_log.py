"""The event log, which `sfc events` shows."""

from collections import deque
from collections.abc import Callable, Iterable

from orchestrator.control.kernel.journal import Journal
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.messages.views import Event

MAX_EVENTS = 10_000


class EventLog:
    """Owns the latest events. Each is stored, and goes out to the process's log."""

    def __init__(self, calendar: Callable[[], float], journal: Journal, outbox: Outbox) -> None:
        self.entries: deque[Event] = deque()
        self._calendar, self._journal, self._outbox = calendar, journal, outbox
        self._early: list[tuple[str, str, str | None]] | None = []
        """Those added before `open`, while another controller may still be numbering its own."""

    def open(self, stored: Iterable[Event]) -> None:
        self.entries, early, self._early = deque(sorted(stored)), self._early, None
        for event in early or ():
            self.add(*event)

    def add(self, kind: str, message: str, chain: str | None = None) -> None:
        if self._early is not None:
            self._early.append((kind, message, chain))
            return
        number = self.entries[-1].number + 1 if self.entries else 1
        event = Event(number, self._calendar(), kind, message, chain)
        self.entries.append(event)
        self._journal.put("event", str(number), event)
        self._outbox.send(event)
        while len(self.entries) > MAX_EVENTS:
            self._journal.put("event", str(self.entries.popleft().number), None)

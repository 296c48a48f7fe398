"""The chains and neighbour routes that are not as desired, and when to try each again."""

from dataclasses import dataclass

from orchestrator.control.chains.state import PathState
from orchestrator.control.kernel.scheduler import Scheduler, backoff
from orchestrator.control.network.availability import Availability

REST_PER_RETRY_SECONDS = 0.002
"""The rest after a round grows with its size, so that retries leave time for other work."""
REST_PER_SEARCH_SECOND, MAX_REST_SECONDS = 10, 600.0
"""After long searches that found nothing, a state has only brief ones for so much longer."""


@dataclass(eq=False)
class RetryQueue:
    """Owns the waiting states and their exponential backoff.

    They are tried in rounds, one at a time, and only when capacity has changed or a backoff ends.
    """

    _scheduler: Scheduler
    _availability: Availability

    def __post_init__(self) -> None:
        self._waiting: dict[PathState, None] = {}
        self._failures: dict[PathState, int] = {}
        self._not_before: dict[PathState, float] = {}
        self._rests_until: dict[PathState, float] = {}
        self._alarms: set[PathState] = set()
        self._rested: dict[PathState, None] = {}
        """They have missed a round that called for a long search, and may now have it."""
        self._capacity_seen = -1
        self._busy = True  # The first round is the controller's start.

    def add(self, state: PathState) -> None:
        self._waiting[state] = None

    def discard(self, state: PathState) -> None:
        self._waiting.pop(state, None)

    def forget(self, state: PathState) -> None:
        for each in self._waiting, self._failures, self._not_before, self._rests_until:
            each.pop(state, None)

    def failures(self, state: PathState) -> int:
        """Return how many attempts in a row have failed."""
        return self._failures.get(state, 0)

    def note_success(self, state: PathState) -> None:
        self._failures.pop(state, None)

    def rest(self, state: PathState, searched: float) -> None:
        """Take note of the seconds that a state's long searches took in vain."""
        seconds = min(REST_PER_SEARCH_SECOND * searched, MAX_REST_SECONDS)
        self._rests_until[state] = self._scheduler.now() + seconds

    def is_resting(self, state: PathState) -> bool:
        return self._rests_until.get(state, 0.0) > self._scheduler.now()

    def retry_once_rested(self, state: PathState) -> None:
        def ring() -> None:
            self._alarms.remove(state)
            self._rested[state] = None

        if state not in self._alarms:
            self._alarms.add(state)
            self._scheduler.after(self._rests_until[state] - self._scheduler.now(), ring)

    def note_failure(self, state: PathState) -> None:
        """The first failure is retried at once, and later ones after a pause."""
        failures = self.failures(state)
        pause = backoff(failures) if failures else 0.0
        self._failures[state] = failures + 1
        self._not_before[state] = self._scheduler.now() + pause
        self.wake(pause)

    def wake(self, seconds: float) -> None:
        """Have a round after so long, even if no capacity changes."""
        self._scheduler.after(seconds, self._availability.note_capacity)

    def begin_round(self) -> bool:
        """Tell whether a round is called for. If so, `due` and `end_round` must follow."""
        has_news = self._capacity_seen != self._availability.capacity_changes
        begins = bool(self._waiting and (has_news or self._rested)) and not self._busy
        self._busy = self._busy or begins
        return begins

    def due(self) -> list[PathState]:
        has_news = self._capacity_seen != self._availability.capacity_changes
        states = self._waiting if has_news else filter(self._waiting.__contains__, self._rested)
        self._capacity_seen, now = self._availability.capacity_changes, self._scheduler.now()
        due = [state for state in states if self._not_before.get(state, now) <= now]
        self._rested = {}
        return due

    def end_round(self, size: int) -> None:
        self._scheduler.after(size * REST_PER_RETRY_SECONDS, self._become_idle)

    def _become_idle(self) -> None:
        self._busy = False

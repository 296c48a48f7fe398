"""Questions about the writer's state, which it answers between two steps.

No reader holds a lock. An answer is taken after its question was asked, so a client reads its own
writes.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")
REST_PER_READ = 9
"""After a long read the next waits so many times as long, so the writer keeps 90% of its time."""
FREE_SECONDS = 0.2
"""Of rest that may be owed, so that a few long reads in a row do not wait at all."""
PATIENCE_SECONDS = 1.0
"""How long a long read gives way to repairs."""


class Reads:
    """Owns the questions that wait. Those who ask the same long one share its answer."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake, self._lock = wake, threading.Lock()
        self._brief: list[tuple[Callable[[], Any], Future[Any]]] = []
        self._long: dict[Callable[[], Any], Future[Any]] = {}
        self._asked_at = self._rested_at = 0.0
        self._is_open = False

    def brief(self, read: Callable[[], T]) -> Future[T]:
        """Ask what takes the same time at any number of chains."""
        answer = _new_answer()
        with self._lock:
            self._brief.append((read, answer))
        self._call_the_writer()
        return answer

    def long(self, read: Callable[[], T]) -> Future[T]:
        """Ask what grows with the chains or the network."""
        with self._lock:
            self._asked_at = self._asked_at if self._long else time.monotonic()
            answer = self._long.setdefault(read, _new_answer())
        self._call_the_writer()
        return answer

    def _call_the_writer(self) -> None:
        if self._is_open:
            self._wake()
        else:
            self._answer_all()

    # For the writer

    def open(self) -> None:
        """Until this and after `close`, nothing changes, and readers answer themselves."""
        self._is_open = True

    def close(self) -> None:
        self._is_open = False
        self._answer_all()

    def seconds_to_next(self, is_hurrying: bool) -> float:
        if not self._long:
            return math.inf
        due = max(self._rested_at - FREE_SECONDS, self._asked_at + PATIENCE_SECONDS * is_hurrying)
        return max(0.0, due - time.monotonic())

    def serve(self, is_hurrying: bool) -> None:
        """Answer the brief questions, and one long one if its turn has come."""
        if self._brief:
            with self._lock:
                brief, self._brief = self._brief, []
            for read, answer in brief:
                _answer(read, answer)
        if self.seconds_to_next(is_hurrying) == 0:
            with self._lock:
                answer = self._long.pop(read := next(iter(self._long)))
            began = time.monotonic()
            _answer(read, answer)
            now = time.monotonic()
            self._rested_at = max(self._rested_at, now) + REST_PER_READ * (now - began)

    def _answer_all(self) -> None:
        with self._lock:
            waiting, self._brief, self._long = [*self._brief, *self._long.items()], [], {}
        for read, answer in waiting:
            _answer(read, answer)


def _new_answer() -> Future[Any]:
    answer = Future[Any]()
    answer.set_running_or_notify_cancel()  # So no reader that leaves can cancel it.
    return answer


def _answer(read: Callable[[], T], answer: Future[T]) -> None:
    try:
        result = read()
    except Exception as error:
        answer.set_exception(error)
    else:
        answer.set_result(result)

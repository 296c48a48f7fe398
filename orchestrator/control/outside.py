"""The controller's way out: everything that it wants done collects here."""

from collections.abc import Iterator
from typing import Any

from orchestrator.control.effects import Call, Effect, Output, Returned
from orchestrator.control.tasks import Future
from orchestrator.model.errors import FailedError


class Outside:
    def __init__(self, tickets: Iterator[int]) -> None:
        self.tickets = tickets
        self._outputs: list[Output] = []
        self._calls: dict[int, Future[Any]] = {}

    def send(self, output: Output) -> None:
        self._outputs.append(output)

    def call(self, effect: Effect) -> Future[Any]:
        """Have an effect carried out. Awaiting it raises FailedError if that fails."""
        ticket = next(self.tickets)
        self._calls[ticket] = Future()
        self.send(Call(ticket, effect))
        return self._calls[ticket]

    def returned(self, result: Returned) -> None:
        if call := self._calls.pop(result.ticket, None):
            call.finish(result.value, None if result.error is None else FailedError(result.error))

    def is_idle(self) -> bool:
        return not self._calls

    def take(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs

"""Where the controller puts all that it wants done, since it does no I/O itself."""

from collections.abc import Iterator
from typing import Any

from orchestrator.control.kernel.scheduler import Future
from orchestrator.control.messages.effects import Call, Effect, Output, Returned
from orchestrator.model.errors import FailedError


class Outbox:
    """Owns the outputs of the present step, and the calls that have yet to return."""

    def __init__(self, message_ids: Iterator[int]) -> None:
        self.message_ids = message_ids
        self._outputs: list[Output] = []
        self._calls: dict[int, Future[Any]] = {}
        self._optional: set[int] = set()

    def send(self, output: Output) -> None:
        self._outputs.append(output)

    def call(self, effect: Effect, is_optional: bool = False) -> Future[Any]:
        """Have an effect carried out. Awaiting it raises FailedError if that fails.

        A reload does not wait for one that is optional, and so may abandon it.
        """
        message_id = next(self.message_ids)
        if is_optional:
            self._optional.add(message_id)
        self._calls[message_id] = Future()
        self.send(Call(message_id, effect))
        return self._calls[message_id]

    def returned(self, result: Returned) -> None:
        self._optional.discard(result.message_id)
        if call := self._calls.pop(result.message_id, None):
            call.finish(result.value, None if result.error is None else FailedError(result.error))

    def is_idle(self) -> bool:
        return len(self._calls) == len(self._optional)

    def take(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs

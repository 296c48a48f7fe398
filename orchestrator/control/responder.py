"""From a request to its one reply."""

from collections.abc import Callable
from dataclasses import dataclass

from orchestrator.control.chains.batches import BatchRun, CarryOut
from orchestrator.control.chains.reoptimizer import Reoptimizer
from orchestrator.control.chains.requests import Requests
from orchestrator.control.chains.transactions import Transaction
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.journal import NotStoredError
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.commands import (
    AddChain,
    Answer,
    Batch,
    Command,
    Drain,
    Refusal,
    RemoveChain,
    Reoptimize,
    SetCompute,
    Survey,
    UpdateChain,
)
from orchestrator.control.messages.effects import Reply, Request
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.startup import Startup
from orchestrator.control.status.survey import Surveyor
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.placement.online import AllocatorError


@dataclass(eq=False)
class Responder:
    """Owns the requests that have no reply yet, and turns errors into refusals."""

    _scheduler: Scheduler
    _outbox: Outbox
    _events: EventLog
    _metrics: Metrics
    _discovered: Future[None]
    _startup: Startup
    _requests: Requests
    _reoptimizer: Reoptimizer
    _surveyor: Surveyor
    _new_batch: Callable[[Batch, CarryOut], BatchRun]
    _new_transaction: Callable[[Batch], Transaction]

    def __post_init__(self) -> None:
        self._unanswered: dict[int, Command] = {}
        self._batches: dict[int, BatchRun] = {}
        self._under_way = 0

    def begin(self, request: Request) -> None:
        self._under_way += 1
        self._unanswered[request.message_id] = request.command
        self._scheduler.spawn(self._answer(request.message_id, request.command))

    def hurry(self, message_id: int) -> None:
        """Its client will wait no longer, so promise the chain if that can be done."""
        self._scheduler.spawn(self._acknowledge(message_id))

    def is_idle(self) -> bool:
        return not self._under_way

    async def _answer(self, message_id: int, command: Command) -> None:
        if not isinstance(command, Survey):
            await self._scheduler.until(self._startup.admits_requests)
        answer: Answer | None
        if isinstance(command, Batch) and not command.atomic:
            run = self._batches[message_id] = self._new_batch(command, self._outcome)
            answer = await run.run()
            del self._batches[message_id]
        else:
            answer = await self._outcome(command)
        self._under_way -= 1
        self._reply(message_id, answer)

    async def _outcome(self, command: Command) -> Answer | None:
        answer: Answer | None
        try:
            answer = await self._carry_out(command)
        except BadInputError as error:
            field = ".".join(map(str, error.field))
            answer = Refusal("invalid", f"{field}: {error}", field=field)
        except NotStoredError as error:
            answer = Refusal("unavailable", str(error))
        except AllocatorError as error:
            answer = Refusal("failed", str(error), "allocator")
        except FailedError as error:
            answer = Refusal("failed", str(error))
        if isinstance(answer, Refusal):
            self._note_refusal(command, answer)
        return answer

    async def _acknowledge(self, message_id: int) -> None:
        match self._unanswered.get(message_id):
            case AddChain(chain, dry_run=False) | UpdateChain(chain):
                if answer := await self._requests.acknowledge(chain):
                    self._reply(message_id, answer)
            case Batch() if message_id in self._batches:
                self._reply(message_id, await self._batches[message_id].acknowledge())

    def _reply(self, message_id: int, answer: Answer | None) -> None:
        if self._unanswered.pop(message_id, None):
            self._outbox.send(Reply(message_id, answer))

    async def _carry_out(self, command: Command) -> Answer | None:
        match command:
            case Survey():
                return await self._surveyor.survey()
            case Batch():
                return await self._new_transaction(command).run()
            case AddChain():
                return await self._requests.add(command)
            case UpdateChain(chain):
                return await self._requests.update(chain)
            case RemoveChain(id):
                return await self._requests.remove(id)
            case SetCompute():
                return await self._requests.set_compute(command)
            case Drain() | Reoptimize() if not self._discovered.done:
                return Refusal("unavailable", "no switch is connected")
            case Drain():
                return await self._requests.drain(command)
            case Reoptimize():
                return await self._reoptimizer.run(command)

    def _note_refusal(self, command: Command, refusal: Refusal) -> None:
        if isinstance(command, AddChain) and not command.dry_run:
            self._metrics.rejections[refusal.constraint or refusal.kind] += 1
            self._events.add("rejected", refusal.reason, command.chain.id)
        elif isinstance(command, UpdateChain) and refusal.kind != "not_found":
            self._events.add("rejected", f"not changed: {refusal.reason}", command.chain.id)
        elif isinstance(command, Reoptimize):
            self._events.add("failed", f"the re-optimization failed: {refusal.reason}")

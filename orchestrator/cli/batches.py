"""Adding a file's chains in batches, with progress on standard error."""

from collections import deque
from collections.abc import Sequence
from typing import Self

from rich.progress import MofNCompleteColumn, Progress

from orchestrator.api.escaping import printable
from orchestrator.api.limits import BATCH_PATH, MOVE_SECONDS
from orchestrator.cli.common import err, out
from orchestrator.cli.printing import Json
from orchestrator.client import Client, RefusedError
from orchestrator.client.transport import Answer
from orchestrator.model.errors import BadInputError

BATCH_SIZE = 500
"""A second or two of work, which is how often the progress moves."""


class BatchedAdds:
    """Gives each chain's answer as a single POST would. It must be asked in the chains' order."""

    def __init__(self, client: Client, chains: Sequence[Json]) -> None:
        self._client, self._chains, self._sent = client, chains, 0
        self._results: deque[Json | None] = deque()
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        self._bar = Progress(
            *columns,
            console=err,
            transient=True,
            redirect_stdout=out.is_terminal,
            disable=not err.is_terminal,
        )
        self._task = self._bar.add_task("adding", total=len(chains))

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if err.is_terminal:
            self._bar.stop()

    def answer(self, chain: Json) -> Answer:
        if not self._results:
            self._send_next()
        result = self._results.popleft()
        if result is None:
            return self._client.call("POST", "/v1/chains", chain)
        if "error" not in result:
            return Answer(result["status"], result["chain"])
        detail = printable(result["error"]["detail"])
        if result["status"] == 422:
            raise BadInputError(detail)
        raise RefusedError(detail, result["status"], result["error"].get("constraint"))

    def _send_next(self) -> None:
        chains = self._chains[self._sent : self._sent + BATCH_SIZE]
        body = {"put": chains, "replace": False}
        try:
            answer = self._client.call("POST", BATCH_PATH, body, extra_time=MOVE_SECONDS)
            self._results += answer.body["results"]
        except (BadInputError, RefusedError) as error:
            if isinstance(error, RefusedError) and error.status in (401, 403):
                raise
            # One chain may be too large, or the controller too old. Each then gets its own cause.
            self._results += [None] * len(chains)
        self._sent += len(chains)
        self._bar.update(self._task, completed=self._sent)
        if not err.is_terminal and len(self._chains) > BATCH_SIZE:
            err.print(f"sent {self._sent} of {len(self._chains)} chains")

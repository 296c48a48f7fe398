"""Telling users what became of a chain: its events, and the totals behind the metrics."""

from dataclasses import dataclass

from orchestrator.control.chains.state import Cause, PathVersion, bypassed
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.messages.metrics import Metrics


@dataclass(eq=False)
class Reporter:
    """Words the `Reconciler`'s transitions. It keeps nothing."""

    _events: EventLog
    _metrics: Metrics

    def moved(self, old: PathVersion | None, new: PathVersion, cause: Cause, why: str) -> None:
        id, where = new.chain.id, _describe(new)
        if cause == "arrival":
            self._metrics.admissions += 1
            self._events.add("placed", f"placed {where}", id)
        elif old is None:
            self._events.add("up", f"placed again {where}", id)
        else:
            self._metrics.moves[cause] += 1
            self._events.add("moved", f"{why}: now {where}; was {_describe(old)}", id)

    def stuck(self, id: str, kind: str, reason: str) -> None:
        self._events.add(kind, reason, id)

    def rejected(self) -> None:
        """A scenario's chain has found no room."""
        self._metrics.rejections["capacity"] += 1

    def took(self, what: str, seconds: float) -> None:
        self._metrics.seconds[what].add(seconds)


def _describe(version: PathVersion) -> str:
    path = version.placement.path
    steps = ", ".join(
        f"{' + '.join(s.instances)} on {path[s.hop]}" for s in version.placement.steps
    )
    around = f", bypassing {', '.join(bypassed(version))}" if bypassed(version) else ""
    return f"along {' > '.join(path)}{f' through {steps}' if steps else ''}{around}"

"""The file of finished runs, one CSV row each, from which an experiment resumes."""

import csv
import io
import math
from pathlib import Path
from typing import NamedTuple

from orchestrator.experiments.settings import Run, Workload
from orchestrator.model.errors import BadInputError
from orchestrator.planning import METHODS


class Outcome(NamedTuple):
    """What a run measured."""

    wall_seconds: float
    cpu_seconds: float
    cost: float
    function_cost: float
    rejected_bandwidth: float
    lower_bound: float | None
    status: str
    """Last, so that a row that was cut short cannot pass for a whole one."""


Results = dict[Run, Outcome]
COLUMNS = (*Workload._fields, *Run._fields[1:], *Outcome._fields)
STATUSES = ("done", "optimal", "time_limit")
_HEADER = ",".join(COLUMNS)


def open_results(path: Path) -> Results:
    """Read the file, and leave it ready for `append_result`. It is made if it is missing."""
    content = path.read_bytes() if path.exists() else b""
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise _refusal(path, 1, "it is not UTF-8") from None
    header, *lines = io.StringIO(text, newline=None).readlines() or [_HEADER]
    if _cells(header) != list(COLUMNS):
        raise _refusal(path, 1, f"the columns are not {_HEADER}")

    results, whole = Results(), [f"{_HEADER}\n"]
    for number, line in enumerate(lines, 2):
        try:
            if any(cells := _cells(line)):
                results.update([_parse(cells)])
                whole.append(line.rstrip("\n") + "\n")
        except (ValueError, csv.Error) as error:
            # Only a last line with no end is ours to drop: a kill or a full disk cut it short.
            if line.endswith("\n"):
                raise _refusal(path, number, str(error)) from None
    if (tidy := "".join(whole)).encode() != content:
        draft = path.with_suffix(".draft")
        draft.write_text(tidy, encoding="utf-8", newline="")
        draft.replace(path)
    return results


def append_result(path: Path, run: Run, outcome: Outcome) -> None:
    with path.open("a", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow([*run.workload, *run[1:], *outcome])


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line]), [])]


def _parse(cells: list[str]) -> tuple[Run, Outcome]:
    if len(cells) != len(COLUMNS):
        raise ValueError(f"{len(cells)} values, not {len(COLUMNS)}")
    chains, theta, rules, ratio, seed, method, limit, *figures, bound, status = cells
    if status not in STATUSES:
        raise ValueError(f"unknown status {status!r}")
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}")
    workload = Workload(int(chains), _number(theta), int(rules), _number(ratio))
    wall, cpu, cost, function_cost, rejected = map(_number, figures)
    lower_bound = _number(bound) if bound else None
    outcome = Outcome(wall, cpu, cost, function_cost, rejected, lower_bound, status)
    return Run(workload, int(seed), method, _number(limit)), outcome


def _number(text: str) -> float:
    if not 0 <= (number := float(text)) < math.inf:
        raise ValueError(f"{text!r} is negative or not finite")
    return number


def _refusal(path: Path, line: int, cause: str) -> BadInputError:
    return BadInputError(f"{path}, line {line}: {cause}. Mend it, or choose another --output")

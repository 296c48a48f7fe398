"""`sfc figures`: run the paper's three experiments, and draw them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from orchestrator.cli.common import err, new_app, out
from orchestrator.cli.plan_progress import catching_interrupt
from orchestrator.experiments.results import Results, append_result, open_results
from orchestrator.experiments.settings import QUICK, Run, Setting
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.planning import rules_for

app = new_app()
_FULL = Setting()


def _defaults(name: str) -> str:
    return f"{getattr(_FULL, name):g}, or {getattr(QUICK, name):g} with --quick."


@app.command()
def figures(
    output: Annotated[
        Path, typer.Option(metavar="DIR", help="For runs.csv, and each figure's plot and CSV.")
    ] = Path("results/figures"),
    quick: Annotated[
        bool, typer.Option("--quick", help="A small setting that ends in minutes.")
    ] = False,
    figure: Annotated[
        list[int] | None, typer.Option(min=5, max=7, help="Only this figure. May be repeated.")
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(help="Run only this method. May be repeated. Earlier runs are still drawn."),
    ] = None,
    samples: Annotated[
        int | None,
        typer.Option(min=1, max=1000, help=f"Scenarios for each point: {_defaults('samples')}"),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help=f"For each run: {_defaults('time_limit')}"),
    ] = None,
    max_chains: Annotated[
        int | None,
        typer.Option(min=1, max=10_000, help=f"Where Figure 5 ends: {_defaults('max_chains')}"),
    ] = None,
    chains: Annotated[
        int | None,
        typer.Option(min=1, max=10_000, help=f"In Figures 6 and 7: {_defaults('chains')}"),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Runs at a time. One for each core by default.")
    ] = None,
    cpu_time: Annotated[
        bool, typer.Option("--cpu-time", help="Plot CPU time in place of wall-clock time.")
    ] = False,
) -> None:
    """Reproduce Figures 5, 6 and 7 of the paper. Run it again to resume, or to add runs."""
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise BadInputError(f"--time-limit: {time_limit} is not a positive number of seconds")
    for name in method or ():
        rules_for(name, "paper")
    base = QUICK if quick else _FULL
    setting = replace(
        base,
        figures=tuple(figure or base.figures),
        methods=tuple(dict.fromkeys(method or base.methods)),
        samples=samples or base.samples,
        time_limit=time_limit or base.time_limit,
        max_chains=max_chains or base.max_chains,
        chains=chains or base.chains,
    )
    try:
        output.mkdir(parents=True, exist_ok=True)
        results = open_results(output / "runs.csv")
        _run_missing(setting, results, output / "runs.csv", workers)
        _draw(setting, results, output, "cpu" if cpu_time else "wall")
    except OSError as error:
        raise FailedError(f"{error.filename or output}: {error.strerror}") from None
    if missing := _missing(setting, results):
        raise FailedError(f"{len(missing)} runs are missing. The same command resumes with them")


def _missing(setting: Setting, results: Results) -> Sequence[Run]:
    return [run for run in setting.runs() if run not in results]


def _run_missing(setting: Setting, results: Results, path: Path, workers: int | None) -> None:
    from orchestrator.experiments.runner import measure_all, workers_for

    total, missing = len(list(setting.runs())), _missing(setting, results)
    err.print(f"{total - len(missing)} of {total} runs are in {path}.")
    if not missing:
        return
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=err, transient=True, disable=not err.is_terminal)
    with catching_interrupt() as interrupted, bar:
        task = bar.add_task("runs", total=total, completed=total - len(missing))
        ended = measure_all(missing, workers or workers_for(missing), interrupted)
        for done, (run, outcome) in enumerate(ended, total - len(missing) + 1):
            if isinstance(outcome, Exception):
                ending = f"failed: {outcome}"
            else:
                append_result(path, run, outcome)
                results[run] = outcome
                ending = f"{outcome.status.replace('_', ' ')}, {outcome.wall_seconds:.3g} s"
            err.print(f"{done}/{total} {_describe(run)}: {ending}")
            bar.advance(task)


def _describe(run: Run) -> str:
    chains, theta, rules, ratio = run.workload
    return (
        f"{run.method} on {chains} chains, θ {theta:g}, {rules} rules, s {ratio:.0%}, "
        f"seed {run.seed}"
    )


def _draw(setting: Setting, results: Results, output: Path, clock: str) -> None:
    from orchestrator.experiments.plots import plot_figure
    from orchestrator.experiments.summary import summarize, write_points

    for experiment in setting.experiments():
        if points := list(summarize(experiment, setting, results)):
            plot = output / f"figure-{experiment.figure}.png"
            write_points(plot.with_suffix(".csv"), experiment, points)
            plot_figure(plot, experiment, setting, points, clock)
            out.print(f"{plot}\n{plot.with_suffix('.csv')}")

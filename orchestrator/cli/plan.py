"""`sfc plan`: place a scenario's chains offline."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.allocators import MovesPerArrival, diverting_prints, failed_for
from orchestrator.cli.common import JsonFlag, err, new_app, print_json
from orchestrator.cli.output_files import PLOT_SUFFIXES, check_output
from orchestrator.cli.plan_progress import catching_interrupt, showing_progress
from orchestrator.cli.plan_summary import print_summary
from orchestrator.formats.plans import plan_to_document
from orchestrator.formats.scenario import Scenario, read_scenario
from orchestrator.model.errors import BadInputError
from orchestrator.planning import METHODS, check_options, rules_for, solve

app = new_app()


@app.command()
def plan(
    scenario: Annotated[Path, typer.Argument(help="A scenario file, in YAML or JSON.")],
    method: Annotated[
        str,
        typer.Option(
            "--method",
            "--policy",
            help=f"One of {', '.join(METHODS)}, or your own allocator as MODULE:FUNCTION.",
        ),
    ] = "greedy",
    rules: Annotated[
        str | None,
        typer.Option(help="practical (the default) or paper. The ILP methods know only paper."),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Return the best plan so far after this long. "
            f"{METHODS['best'].time_limit:g} for best, "
            "otherwise none.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="For best, and for lp's random rounding.")] = 0,
    solver: Annotated[
        str | None, typer.Option(help="For the ILP methods: any that PuLP finds. HiGHS by default.")
    ] = None,
    rounding: Annotated[
        str | None, typer.Option(help="For lp: heaviest (the default) or random.")
    ] = None,
    target_gap: Annotated[
        float | None, typer.Option(help="For best: stop at this proven gap. 0.01 is 1%.")
    ] = None,
    iterations: Annotated[
        int | None, typer.Option(help="For best: stop after this many, for a repeatable run.")
    ] = None,
    moves_per_arrival: MovesPerArrival = 0.0,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For ilp and lp: first write the model as .lp or .mps."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the plan as .png, .svg or .pdf.")
    ] = None,
    chain: Annotated[
        str | None, typer.Option(metavar="ID", help="The chain to list, and to draw in the plot.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Place a scenario's chains offline. Ctrl-C stops early and keeps the best plan so far."""
    rules_for(method, rules)
    check_options(
        method, time_limit, seed, solver, rounding, target_gap, iterations, moves_per_arrival
    )
    loaded = read_scenario(scenario)
    if chain is not None and all(each.id != chain for each in loaded.chains):
        raise BadInputError(f"--chain: {scenario} has no chain {chain!r}")
    if plot is not None:
        check_output("--plot", plot, PLOT_SUFFIXES)
    if export is not None:
        if method not in ("ilp", "lp"):
            raise BadInputError(f"--export: {method} has no single model; use --method ilp or lp")
        check_output("--export", export, (".lp", ".mps"))
        _export(loaded, method, export)

    with (
        diverting_prints([method]),
        catching_interrupt() as interrupted,
        showing_progress(method) as on_progress,
    ):
        result = solve(
            *loaded,
            method=method,
            rules=rules,
            time_limit=time_limit,
            seed=seed,
            solver=solver,
            rounding=rounding,
            target_gap=target_gap,
            iterations=iterations,
            moves_per_arrival=moves_per_arrival,
            on_progress=on_progress,
            interrupted=interrupted,
        )

    try:
        if as_json:
            print_json(plan_to_document(result, loaded.network))
        else:
            print_summary(result, loaded.network, chain)
    finally:  # `| head` closes the output early, and the picture is still wanted
        if plot is not None:
            from orchestrator.experiments.drawing import draw_plan

            draw_plan(result, loaded.network, plot, chain)
            err.print(f"Drew {plot}")
    if failed := [each for each in result.rejected if each.constraint == "allocator"]:
        raise failed_for(len(failed), failed[0].chain.id, failed[0].reason)


def _export(scenario: Scenario, method: str, path: Path) -> None:
    from orchestrator.experiments.export import write_model

    write_model(*scenario, path, relaxed=method == "lp")
    err.print(f"Wrote {path}")

"""`sfc simulate`: compare online policies under timed arrivals and departures."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from orchestrator.cli.allocators import diverting_prints, failed_for
from orchestrator.cli.common import JsonFlag, err, new_app, print_json
from orchestrator.cli.output_files import PLOT_SUFFIXES, check_output
from orchestrator.cli.printing import number, say_table
from orchestrator.formats.scenario import read_scenario
from orchestrator.formats.traces import read_trace
from orchestrator.model.errors import BadInputError
from orchestrator.simulation.events import Event, Timeline
from orchestrator.simulation.record import recording
from orchestrator.simulation.run import POLICIES, Outcome, Policy, Simulation, simulate
from orchestrator.simulation.workload import HoldingTimes, Workload

app = new_app()


@app.command()
def simulate_(
    scenario: Annotated[Path, Argument(help="The network, and the chains that arrivals copy.")],
    policy: Annotated[
        list[str] | None,
        Option(
            "--policy",
            "--method",
            help=f"Of {', '.join(each.name for each in POLICIES)}, or your own allocator as "
            "MODULE:FUNCTION. Repeat it, or use commas. [default: greedy,scarcity]",
        ),
    ] = None,
    trace: Annotated[
        Path | None,
        Option(
            metavar="CHAINS.csv",
            help="Replay this table of chains, each with an arrival and a duration, and draw none.",
        ),
    ] = None,
    encoding: Annotated[str | None, Option(help="The trace's code page, such as cp1251.")] = None,
    load: Annotated[
        list[str] | None,
        Option(
            help="How many chains would run at once if none were rejected. Repeat it, or use "
            "commas. [default: half, once and twice the scenario's chains]"
        ),
    ] = None,
    duration: Annotated[
        float | None, Option(help="The length of a run, in mean stays. [default: 2]")
    ] = None,
    warm_up: Annotated[
        float,
        Option(
            help="Leave so much of the start out of the results: mean stays, or a trace's unit."
        ),
    ] = 0.0,
    exponential: Annotated[
        bool, Option("--exponential", help="Draw each stay at random. It makes runs noisier.")
    ] = False,
    seed: Annotated[int, Option(help="The same seed gives the same arrivals.")] = 0,
    reoptimize_every: Annotated[
        float, Option(help="Mean stays between re-optimizations, where the policy has them.")
    ] = 0.25,
    time_limit: Annotated[
        float, Option(metavar="SECONDS", help="Real time for one re-optimization.")
    ] = 1.0,
    max_moves: Annotated[
        int | None, Option(help="The most chains that one re-optimization moves.")
    ] = None,
    moves_per_arrival: Annotated[
        list[str] | None,
        Option(
            metavar="R",
            help="Let each policy move running chains, at most R times for each arrival so far. "
            "Repeat it, or use commas. [default: 0]",
        ),
    ] = None,
    events: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write a row for each event of each run.")
    ] = None,
    plot: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Draw acceptance and cost as .png, .svg or .pdf: against the load or the moves "
            "for each arrival if there are several, and else against time.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Play the same arrivals and departures against the controller under each policy."""
    allowances = sorted({_allowance(text) for text in _entries(moves_per_arrival or ["0"])})
    policies = [
        Policy.named(name)._replace(moves_per_arrival=allowance)
        for name in _entries(policy or ["greedy,scarcity"])
        for allowance in allowances
    ]
    if trace:
        _refuse_with_trace(load=load, duration=duration, exponential=exponential or None)
    inputs = [scenario, *filter(None, [trace])]
    if events:
        check_output("--events", events, (".csv",), inputs)
    if plot:
        check_output("--plot", plot, PLOT_SUFFIXES, inputs)
    network, chains = read_scenario(scenario)
    stays: HoldingTimes = "exponential" if exponential else "fixed"
    duration = Simulation.duration if duration is None else duration
    simulation = Simulation(
        *(network, chains, duration, seed, reoptimize_every, time_limit, max_moves),
        stays=stays,
        warm_up=0.0 if trace else warm_up,
    )
    loads: Sequence[int | Workload]
    if trace:
        workload = Workload.replayed(read_trace(trace, network, encoding), warm_up)
        loads = [workload]
        about = {"trace": str(trace), "duration": workload.end - workload.start}
    else:
        usual = sorted({(len(chains) + 1) // 2, len(chains), 2 * len(chains)})
        if plot and allowances[1:]:
            usual = [len(chains)]
        loads = [_whole(text) for text in _entries(load)] if load else usual
        about = {"duration": duration, "stays": stays, "seed": seed}

    if plot and loads[1:] and allowances[1:]:
        raise BadInputError("--plot: give one --load, or else one --moves-per-arrival")
    against_time = bool(plot) and len(loads) == len(allowances) == 1
    with diverting_prints(each.method for each in policies):
        results = _compare(simulation, policies, loads, events, against_time)
    try:
        if as_json:
            print_json({**about, "runs": [outcome._asdict() for outcome in results.outcomes]})
        else:
            say_table(_rows(results.outcomes))
    finally:  # `| head` closes the output early, and the picture is still wanted
        if plot:
            from orchestrator.experiments.policy_plots import plot_policies

            plot_policies(plot, (trace or scenario).name, results.outcomes, results.timelines)
            err.print(f"Drew {plot}")
    if results.failures:
        tabled = sum(run.rejections.get("allocator", 0) for run in results.outcomes)
        if early := len(results.failures) - tabled:
            err.print(
                f"note: the results leave out {early} of the allocator's {len(results.failures)} "
                "failures, which came in a warm-up or with the chains that a run starts with"
            )
        raise failed_for(len(results.failures), *results.failures[0])


@dataclass
class _Results:
    outcomes: list[Outcome] = field(default_factory=list)
    timelines: list[Timeline] = field(default_factory=list)
    """One for each outcome, or none."""
    failures: list[tuple[str, str]] = field(default_factory=list)
    """Each chain that a user's allocator failed for, and why."""


def _compare(
    simulation: Simulation,
    policies: Sequence[Policy],
    loads: Sequence[int | Workload],
    events: Path | None,
    keeps_timelines: bool,
) -> _Results:
    runs = [(policy, load) for load in loads for policy in policies]
    for run in runs:
        simulation.check(*run)
    results = _Results()

    def hear(policy: str, load: float, event: Event) -> None:
        if record:
            record(policy, load, event)
        if keeps_timelines:
            results.timelines[-1].add(event)
        if event.constraint == "allocator":
            results.failures.append((event.arrival.chain.id, event.reason))

    with recording(events, simulation.network) if events else nullcontext() as record:
        for done, (policy, load) in enumerate(runs):
            workload = load if isinstance(load, Workload) else simulation.draw(load)
            name = _label(policy.name, policy.moves_per_arrival)
            err.print(f"Run {done + 1} of {len(runs)}: {name} at load {number(workload.load)}")
            if keeps_timelines:
                results.timelines.append(Timeline(workload))
            on_event = partial(hear, name, workload.load)
            results.outcomes.append(simulate(simulation, policy, workload, on_event))
    if events:
        err.print(f"Wrote {events}")
    return results


def _refuse_with_trace(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise BadInputError(f"--{name} is for drawn arrivals; a --trace has its own times")


def _entries(values: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(entry.strip() for value in values for entry in value.split(",")))


def _whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise BadInputError(f"load: {text!r} is not a whole number of chains") from None


def _allowance(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise BadInputError(f"moves per arrival: {text!r} is not a number") from None


def _label(policy: str, moves_per_arrival: float) -> str:
    return f"{policy} R={moves_per_arrival:g}" if moves_per_arrival else policy


def _rows(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, ...]]:
    yield (
        *("LOAD", "POLICY", "ARRIVALS", "ACCEPTED", "BANDWIDTH", "COST", "PER MBIT/S"),
        *("INSTANCES", "MOVES", "REJECTED FOR"),
    )
    for run in outcomes:
        yield (
            number(run.load),
            _label(run.policy, run.moves_per_arrival),
            str(run.arrivals),
            _share(run.accepted, run.arrivals),
            _share(run.accepted_bandwidth, run.offered_bandwidth),
            number(run.mean_cost if run.mean_cost < 1000 else round(run.mean_cost)),
            number(run.mean_cost / run.mean_bandwidth) if run.mean_bandwidth else "-",
            f"{run.mean_instances:.0f}",
            str(run.moves),
            ", ".join(f"{cause} {count}" for cause, count in run.rejections.items()) or "-",
        )


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "-"

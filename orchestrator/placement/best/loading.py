"""Loading the compiled parts, or compiling them, so that no time limit pays for that.

Each part is run once on a tiny problem.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.placement.best.colgen.master import Master
from orchestrator.placement.best.colgen.pricing import Decisions
from orchestrator.placement.best.configurations.bound import raise_bound
from orchestrator.placement.best.configurations.gibbs import sample_configurations
from orchestrator.placement.best.lns.annealer import Annealer
from orchestrator.placement.best.lns.kernel import anneal
from orchestrator.placement.best.location import search_locations
from orchestrator.placement.best.portfolio import Portfolio
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.budget import Budget
from orchestrator.placement.compiled import is_worth_compiling_apart
from orchestrator.placement.online import greedy


def warm_up(cores_matter: bool = True, before_annealers: Callable[[], object] = bool) -> None:
    """Load all parts, or without `cores_matter` all but the strategies for scarce cores."""
    greedy.warm_up()
    run = _tiny_run()
    problem, master = run.problem, Master(run.problem, 0, run.stop)
    run.solve(0, 0.0, 0)
    _begin(master.solve(master.start(run.incumbent.best), Decisions.none(problem), 1, bool))
    if cores_matter:
        free = master.matrix.duals(np.zeros(master.matrix.size))
        _begin(raise_bound(problem, free, run.stop, lambda bound, annealed: None))
        _begin(sample_configurations(Annealer(problem, run.incumbent, [0], run.stop)))
    before_annealers()
    warm_up_annealers(cores_matter)


def warm_up_annealers(cores_matter: bool) -> None:
    """Load about half of the parts, by the time that they take to compile."""
    run = _tiny_run()
    annealer = Annealer(run.problem, run.incumbent, [0], run.stop)
    annealer.run(1, 1.0, 0.0)
    if cores_matter:
        _begin(search_locations(annealer))


def cores_matter(network: Network, chains: Sequence[Chain]) -> bool:
    """Tell whether some node lacks the cores for one instance of each function in use."""
    used = {name for chain in chains for name in chain.functions}
    needed = sum(network.functions[name].cores for name in used)
    return any(0 < node.cores < needed for node in network.nodes.values())


def lacks_annealer() -> bool:
    """Tell whether the largest part has yet to be compiled, which another process could do."""
    return is_worth_compiling_apart(anneal)


def _begin(task: Iterator[float]) -> None:
    list(islice(task, 3))


def _tiny_run() -> Portfolio:
    nodes, link = [Node("a", 2), Node("b", 2)], Link("ab", ("a", "b"), 1.0, 1.0, 1.0)
    ledger = Ledger(Network(nodes, [link], [Function(name, 1.0, 1.0) for name in "fgh"]))
    problem = Problem(ledger, [Chain("c", "a", "b", 1.0, tuple("fgh"))], Budget())
    return Portfolio(problem, Budget(), 0.0)

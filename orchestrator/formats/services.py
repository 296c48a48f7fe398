"""Giving a topology its chains: from demands and a mix of service types, or from a file."""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from orchestrator.formats.chain_files import ChainFile
from orchestrator.formats.ready_made import READY_MADE, with_functions, with_ready_made
from orchestrator.formats.scenario import MAX_CHAINS, Scenario
from orchestrator.formats.topologies import Topology
from orchestrator.formats.topologies.graph import Demand
from orchestrator.formats.topologies.names import printable
from orchestrator.formats.unique import UniqueNames
from orchestrator.formats.values import (
    MAX_NUMBER,
    MIN_BANDWIDTH,
    show,
    to_amount,
    to_duration,
    to_name,
)
from orchestrator.model.chain import MAX_FUNCTIONS, Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function


class Service(NamedTuple):
    """A kind of traffic: the functions that it crosses in order, and its share of the demands."""

    name: str
    functions: tuple[str, ...]
    share: float = 1.0
    max_latency: float | None = None


class Mix(NamedTuple):
    """How demands become chains."""

    services: tuple[Service, ...] = ()
    split: bool = False
    """Divide each demand among all the services, rather than draw one for it."""
    scale: float = 1.0
    seed: int = 0
    function_rate: float = 5000.0
    function_cost: float = 200.0


def parse_service(text: str) -> Service:
    """Read `NAME=FUNCTION,FUNCTION[:SHARE[:MAX_LATENCY]]`.

    >>> parse_service("voip=nat,firewall:12%:100ms")
    Service(name='voip', functions=('nat', 'firewall'), share=12.0, max_latency=100.0)
    """
    name, equals, rest = text.partition("=")
    listed, *numbers = rest.split(":")
    if not equals or len(numbers) > 2:
        raise BadInputError(f"expected NAME=FUNCTION,…[:SHARE[:MAX_LATENCY]], not {show(text)}")
    functions = tuple(to_name(each.strip()) for each in listed.split(",") if listed.strip())
    if len(functions) > MAX_FUNCTIONS:
        raise BadInputError(f"{len(functions)} functions; the limit is {MAX_FUNCTIONS}")
    share = to_amount(numbers[0].removesuffix("%")) if numbers else 1.0
    if not share:
        raise BadInputError(f"the share of {show(name)} must be positive")
    latency = to_duration(numbers[1]) if numbers[1:] else None
    return Service(to_name(name.strip(), longest=100), functions, share, latency)


def to_scenario(topology: Topology, mix: Mix) -> tuple[Scenario, list[str]]:
    """Return the topology with a chain for each demand, and notes on what was assumed."""
    used = dict.fromkeys(name for service in mix.services for name in service.functions)
    new = [name for name in used if name not in topology.network.functions]
    functions = [Function(name, mix.function_rate, mix.function_cost) for name in new]
    network = with_functions(Scenario(topology.network, ()), functions).network
    parts = list(_parts(topology.demands, mix))
    chains = tuple(chain.at_its_hosts(network) for chain in _chains(parts))
    notes = []
    if topology.demands and not mix.services:
        notes.append("the demands became chains without functions (--service)")
    if mix.services and not topology.demands:
        notes.append("there are no demands, so no chains (--demands, or `sfc generate`)")
    if len(chains) < len(parts):
        notes.append(f"dropped the demands below 1 bit/s: {len(parts) - len(chains)}")
    return Scenario(network, chains), notes


def with_chains(scenario: Scenario, file: ChainFile, mix: Mix) -> tuple[Scenario, list[str]]:
    """Return the scenario with a file's chains too, and with the functions that they name."""
    # Names are looked up only in a network that has the functions, so the file is read twice.
    unchecked = file.unchecked(scenario.network.functions)
    chains = file.chains(_declaring(scenario, unchecked, mix).network)
    declared = _declaring(scenario, chains, mix)
    new = [name for name in declared.network.functions if name not in scenario.network.functions]
    notes = file.notes if chains else ["--chains: the file holds no chains"]
    if ready := ", ".join(name for name in new if name in READY_MADE):
        notes.append(f"took these functions to be the ready-made ones: {ready}")
    if bare := [name for name in new if name not in READY_MADE]:
        advice = f"--function {bare[0]}=KIND makes one ready-made"
        notes.append(f"declared these functions without a driver: {', '.join(bare)} ({advice})")
    return joined(declared, chains), notes


def joined(scenario: Scenario, chains: Sequence[Chain]) -> Scenario:
    """Return the scenario with more chains."""
    taken = {chain.id for chain in scenario.chains}
    if twice := next((chain.id for chain in chains if chain.id in taken), None):
        raise BadInputError(f"duplicate chain id {show(twice)}: the network's file gives it too")
    if (count := len(taken) + len(chains)) > MAX_CHAINS:
        raise BadInputError(f"{count} chains; the limit is {MAX_CHAINS}")
    return Scenario(scenario.network, (*scenario.chains, *chains))


def _declaring(scenario: Scenario, chains: Sequence[Chain], mix: Mix) -> Scenario:
    named = (
        name
        for chain in chains
        for names in (chain.functions, *chain.anti_affinity)
        for name in names
        if name not in scenario.network.functions
    )
    new = [Function(name, mix.function_rate, mix.function_cost) for name in dict.fromkeys(named)]
    ready = [function.name for function in new if function.name in READY_MADE]
    return with_ready_made(
        with_functions(scenario, new), ready, mix.function_rate, mix.function_cost
    )


def _parts(demands: Sequence[Demand], mix: Mix) -> Iterator[tuple[Demand, Service, float]]:
    """Yield each demand with a service that it uses, and the Mbit/s that go through that."""
    services = mix.services or (Service("", ()),)
    if (count := len(demands) * (len(services) if mix.split else 1)) > MAX_CHAINS:
        raise BadInputError(f"the demands make {count} chains; the limit is {MAX_CHAINS}")
    shares, rng = [service.share for service in services], random.Random(mix.seed)
    for demand in demands:
        bandwidth = demand.bandwidth * mix.scale
        if mix.split:
            yield from ((demand, each, bandwidth * each.share / sum(shares)) for each in services)
        else:
            yield demand, rng.choices(services, shares)[0], bandwidth


def _chains(parts: Sequence[tuple[Demand, Service, float]]) -> Iterator[Chain]:
    ids = UniqueNames()
    for demand, service, exact in parts:
        name = printable(demand.id) or printable(f"{demand.source}-{demand.target}")
        if exact > MAX_NUMBER:
            raise BadInputError(f"the demand {show(name)} is too large: {exact:g} Mbit/s")
        if exact >= MIN_BANDWIDTH:
            yield Chain(
                ids.new(f"{name}-{service.name}" if service.name else name),
                *(demand.source, demand.target, float(f"{exact:.12g}"), service.functions),
                max_latency=service.max_latency,
            )

"""Translates the instance ids of a plan, made on a copy of a ledger, into those of the ledger."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from orchestrator.model.cost import instances_of
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.plan import Placement, step_on, steps_by_position
from orchestrator.placement.keeping import kept_steps


class InstanceIds:
    """Owns the map from a plan's instance ids to those of a ledger that changes meanwhile.

    The `known` ids mean the same in both. Any other planned instance gets a fresh id when it
    opens, as an arrival may have taken its own. So does one that has closed, as it may be draining.
    """

    def __init__(self, known: Collection[str], ledger: Ledger) -> None:
        self._known, self._ledger = set(known), ledger
        self._offered: dict[str, str] = {}
        self._actual: dict[str, str] = {}
        self._planned: dict[str, str] = {}

    def running(self, planned: str) -> str | None:
        """Return the id under which a planned instance runs, if it does."""
        if planned in self._known and planned in self._ledger.instances:
            return planned
        actual = self._actual.get(planned)
        return actual if actual in self._ledger.instances else None

    def planned(self, actual: str) -> str:
        """Return the plan's id for a running instance."""
        return self._planned.get(actual, actual)

    def rename(self, placement: Placement) -> Placement:
        """Return a planned placement with the ids that the ledger would give it at this moment."""
        functions = instances_of(placement)
        fresh = {function: self._ledger.new_ids(function) for function in functions.values()}
        self._offered = {id: self.running(id) or next(fresh[f]) for id, f in functions.items()}
        return _renamed(placement, self._offered)

    def keep(self) -> None:
        """Note that the last placement is in the ledger, so that later ones share its instances."""
        self._actual |= self._offered
        self._planned |= {actual: planned for planned, actual in self._offered.items()}


def match_running(ledger: Ledger, placements: Sequence[Placement]) -> list[Placement]:
    """Rename the instances of some chains' new placements, so that most steps stay where they are.

    This is a greedy matching of planned to running instances, by the steps that they have in
    common. An instance with no counterpart gets an id that the ledger has not used.
    One that a chain must keep is never renamed.
    """
    given = {placement.chain.id for placement in placements}
    taken = set(instances_of(*(p for p in ledger.placements if p.chain.id not in given)))
    for chain in given:
        taken.update(*kept_steps(ledger.placements_of(chain)[-1], ledger.network).values())
    ids = {id: id for id in taken}
    for planned, running in _candidates(ledger, placements):
        if planned not in ids and running not in taken:
            ids[planned] = running
            taken.add(running)
    fresh = {function: ledger.new_ids(function) for function in ledger.network.functions}
    ids |= {id: next(fresh[f]) for id, f in instances_of(*placements).items() if id not in ids}
    return [_renamed(placement, ids) for placement in placements]


def _candidates(ledger: Ledger, placements: Sequence[Placement]) -> list[tuple[str, str]]:
    """Pair each planned id with the running instances on its site, the best matches first."""
    staying: Counter[tuple[str, str]] = Counter()
    shared: dict[str, tuple[str, str]] = {}
    for placement in placements:
        chain = placement.chain
        current = ledger.placements_of(chain.id)[-1]
        for old, new in zip(steps_by_position(current), steps_by_position(placement), strict=True):
            node = placement.path[new.hop]
            if not chain.is_dedicated(new.function, ledger.network):
                shared |= dict.fromkeys(new.instances, (node, new.function))
            if current.path[old.hop] == node:
                staying.update(zip(new.instances, old.instances, strict=False))
    return sorted(staying, key=lambda pair: (-staying[pair], pair[0] != pair[1])) + [
        (planned, instance.id)
        for planned, site in shared.items()
        for instance in ledger.instances_at(*site)
        if instance.owner is None and Resource("instance", instance.id) not in ledger.barred
    ]


def _renamed(placement: Placement, ids: Mapping[str, str]) -> Placement:
    steps = (step_on(s.function, s.hop, [ids[id] for id in s.instances]) for s in placement.steps)
    return replace(placement, steps=tuple(steps))

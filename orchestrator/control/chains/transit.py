"""A version's claims on the switches behind its ingress, and the switches' verdict on claims."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from orchestrator.control.chains.route_trees import RouteTrees
from orchestrator.control.chains.state import PathState, PathVersion
from orchestrator.control.kernel.scheduler import Future
from orchestrator.control.network.switch import BatchResult, SwitchState
from orchestrator.control.network.switches import RuleRef, Switches, claim, release
from orchestrator.model.errors import FailedError
from orchestrator.steering.desired_table import key_of
from orchestrator.steering.label_rules import LabelRules, PathLabels, label_key, rules_of
from orchestrator.steering.paths import groups, is_plain, transit_rules
from orchestrator.steering.rules import Rule


@dataclass(eq=False)
class Transit:
    """Claims and releases a version's `labels` and `transit`, for the `Installer`."""

    _switches: Switches
    _routes: RouteTrees

    def claim_all(self, state: PathState, version: PathVersion) -> None:
        version.labels = self._labels(state, version)
        self._switches.claim_labels(version.labels)
        version.transit = claim(self._others(state, version))

    def claim_uncontested(self, state: PathState, version: PathVersion) -> list[RuleRef]:
        """Claim what no packet reaches yet, and return the other rules.

        Those lead out of instances from which the old version's packets come out alike.
        """
        labels, refs = self._labels(state, version), list(self._others(state, version))
        if state.kept and self._is_contested(labels):
            labels, refs = (), [*self._spelt_out(labels), *refs]
        version.labels, contested = labels, []
        self._switches.claim_labels(labels)
        for ref in refs:
            switch, item = ref
            if isinstance(item, Rule) and key_of(item) in switch.table:
                contested.append(ref)
            else:
                switch.claim(item)
                version.transit.append(ref)
        return contested

    def release(self, version: PathVersion) -> None:
        labels, version.labels = version.labels, ()
        self._switches.release_labels(labels)
        release(version.transit)

    def verdict(
        self, nodes: list[str], refs: list[RuleRef], labels: tuple[LabelRules, ...] = ()
    ) -> Future[None]:
        """Wait until some nodes' switches have some claims. It fails at the first refusal."""
        verdict: Future[None] = Future()
        waiting = len(nodes)

        def judge(switch: SwitchState, answer: Future[BatchResult]) -> None:
            nonlocal waiting
            waiting, result = waiting - 1, answer.result
            is_sound = not (result.errors or switch.table.holes)
            if problem := result.lost if is_sound else _problem(switch, result, refs, labels):
                verdict.finish(error=FailedError(problem))
            elif not waiting:
                verdict.finish()

        for node in nodes:
            switch = self._switches.by_node[node]
            answer = switch.confirm()
            answer.then(partial(judge, switch, answer))
        if not nodes:
            verdict.finish()
        return verdict

    def _labels(self, state: PathState, version: PathVersion) -> tuple[LabelRules, ...]:
        paths = [path for path in version.paths if path.segments]
        if state.is_route:
            return tuple(map(self._routes.first_branch, paths))
        cookie = state.cookie
        return tuple([PathLabels(path.segments, cookie) for path in paths])

    def _others(self, state: PathState, version: PathVersion) -> Iterator[RuleRef]:
        switches, both_ways = self._switches.by_node, len(version.paths) > 1
        for path in version.paths:
            if not (state.is_route or all(map(is_plain, path.segments))):
                yield from [(switches[node], group) for node, group in groups(path)]
                rules = transit_rules(path, state.cookie, both_ways)
                yield from [(switches[node], rule) for node, rule in rules]
            if path.meter:
                yield switches[path.start], path.meter

    def _is_contested(self, labels: Iterable[LabelRules]) -> bool:
        ended = (segment for path in labels for segment, _ in path.claims())
        return any(label_key(each) in self._switches.by_node[each.to].table for each in ended)

    def _spelt_out(self, labels: Iterable[LabelRules]) -> Iterator[RuleRef]:
        for path in labels:
            for segment, source in path.claims():
                node = segment.to
                yield self._switches.by_node[node], source.rule(node, label_key(segment))


def _problem(
    switch: SwitchState, result: BatchResult, refs: list[RuleRef], labels: Iterable[LabelRules]
) -> str | None:
    table, refused = switch.table, f"switch {switch.node} refused a rule"
    items = [item for holder, item in refs if holder is switch]
    items += (rule for path in labels for rule in rules_of(path, switch.node))
    for change, why in result.errors:
        if change.item in items:
            return f"{refused}: {why}"
    for key in map(key_of, items) if table.holes else ():
        if key in table.withheld:
            return f"{refused}: {switch.why_withheld()}"
        if key in table.absent and key in table.holes:
            return f"{refused}: {table.holes[key]}"
    return result.lost

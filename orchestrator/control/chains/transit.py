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
from orchestrator.steering.label_rules import LabelRules, PathLabels, rules_at, unpacked
from orchestrator.steering.paths import groups, is_plain, transit_rules
from orchestrator.steering.rules import Rule


@dataclass(eq=False)
class Transit:
    """Claims and releases a version's `labels` and `transit`, for the `Installer`."""

    _switches: Switches
    _routes: RouteTrees

    def claim_all(self, state: PathState, version: PathVersion) -> None:
        version.transit = claim(self._claim_labels(state, version, bool(state.previous)))

    def claim_uncontested(self, state: PathState, version: PathVersion) -> list[RuleRef]:
        """Claim what no packet reaches yet, and return the other rules.

        Those lead out of instances from which the old version's packets come out alike.
        """
        refs, contested = self._claim_labels(state, version, bool(state.kept)), []
        for path in version.labels if state.is_route else ():
            self._try_again(path, version)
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

    def _claim_labels(
        self, state: PathState, version: PathVersion, may_be_contested: bool
    ) -> list[RuleRef]:
        """Claim the rules that can be packed, and return the rest of the transit."""
        labels, others = self._labels(state, version), list(self._others(state, version))
        if may_be_contested and not state.is_route:
            by_node = self._switches.by_node
            rules = [(by_node[node], k, v) for path in labels for node, k, v in path.rules()]
            if any(key in switch.table for switch, key, _ in rules):
                return [*((switch, unpacked(key, value)) for switch, key, value in rules), *others]
        version.labels = labels
        self._switches.claim_labels(labels)
        return others

    def _try_again(self, path: LabelRules, version: PathVersion) -> None:
        """A rule that a route shares may have been refused to an earlier route."""
        by_node = self._switches.by_node
        if any(by_node[node].table.absent for node in version.placement.path):
            for node, key, _ in path.rules():
                by_node[node].table.try_again(key)


def _problem(
    switch: SwitchState, result: BatchResult, refs: list[RuleRef], labels: Iterable[LabelRules]
) -> str | None:
    table, refused = switch.table, f"switch {switch.node} refused a rule"
    items = [item for holder, item in refs if holder is switch]
    items += (rule for path in labels for rule in rules_at(switch.node, path))
    for change, why in result.errors:
        if change.item in items:
            return f"{refused}: {why}"
    for key in map(key_of, items) if table.holes else ():
        if key in table.withheld:
            return f"{refused}: {switch.why_withheld()}"
        if key in table.absent and key in table.holes:
            return f"{refused}: {table.holes[key]}"
    return result.lost

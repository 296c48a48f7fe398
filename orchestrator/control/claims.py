"""Which chain takes which packets. Two chains of one priority may not take the same packet."""

from collections.abc import Iterator

from orchestrator.control.commands import Refusal
from orchestrator.control.flows import Version
from orchestrator.model.chain import Chain
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.traffic import MAX_ENTRIES, Selector, count_entries, selectors

Holders = dict[tuple[Version, int], list[Selector]]


class Claims:
    def __init__(self, addresses: Addresses) -> None:
        self._addresses = addresses
        # By the node that packets enter at, then by the node that they are addressed to. Replies
        # to a translated address could be addressed to any, and are filed under None.
        self._index: dict[str, dict[str | None, Holders]] = {}

    def objection(self, chain: Chain) -> Refusal | None:
        """Return why the chain cannot have the packets that it asks for."""
        lanes = selectors(chain, self._addresses)
        if not lanes[0]:
            reason = f"no packet from the hosts of {chain.source} to those of {chain.destination}"
            return Refusal("invalid", f"match: {reason} fits it")
        if (count := count_entries(lanes)) > MAX_ENTRIES:
            return Refusal("invalid", f"match: it takes {count} rules; the limit is {MAX_ENTRIES}")
        for (ingress, egress), wanted in zip(_ends(chain), lanes, strict=False):
            for other, held in self._rivals(ingress, egress):
                if (other.id == chain.id) or other.priority != chain.priority:
                    continue
                if any(one.overlaps(two) for one in wanted for two in held):
                    reason = (
                        f"match: chain {other.id} already takes some of these packets at {ingress}"
                        "; narrow a match, or give one chain a higher priority"
                    )
                    return Refusal("conflict", reason, "match")
        return None

    def add(self, version: Version) -> None:
        lanes = selectors(version.chain, self._addresses)
        for lane, (ingress, egress) in enumerate(_ends(version.chain)):
            self._index.setdefault(ingress, {}).setdefault(egress, {})[version, lane] = lanes[lane]

    def discard(self, version: Version) -> None:
        for lane, (ingress, egress) in enumerate(_ends(version.chain)):
            self._index.get(ingress, {}).get(egress, {}).pop((version, lane), None)

    def _rivals(self, ingress: str, egress: str | None) -> Iterator[tuple[Chain, list[Selector]]]:
        by_egress = self._index.get(ingress, {})
        for key in by_egress if egress is None else (egress, None):
            for (version, _), held in by_egress.get(key, {}).items():
                yield version.chain, held


def _ends(chain: Chain) -> list[tuple[str, str | None]]:
    ends: list[tuple[str, str | None]] = [(chain.source, chain.destination)]
    if chain.symmetric:
        ends.append((chain.destination, None if chain.translated_source else chain.source))
    return ends

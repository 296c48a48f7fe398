"""Moves of running chains, as the answers of several routes show them."""

from typing_extensions import TypedDict

from orchestrator.control.messages.commands import Moves
from orchestrator.formats.plans import PlacementDocument, placement_to_document
from orchestrator.model.network import Network


class Move(TypedDict):
    chain: str
    before: PlacementDocument
    after: PlacementDocument


def moves_to_document(moves: Moves, network: Network) -> list[dict[str, object]]:
    return [
        {
            "chain": after.chain.id,
            "before": placement_to_document(before, network),
            "after": placement_to_document(after, network),
        }
        for before, after in moves
    ]

"""The controller's records as the store keeps them: JSON, under the key `KIND/NAME`.

This is the stored format. A change to it needs a new FORMAT_VERSION and a migration.
"""

from collections.abc import Mapping
from sys import intern
from typing import Any, cast, get_args

from orchestrator.control.neighbours import neighbour_flow
from orchestrator.control.records import (
    FlowRecord,
    InstanceRecord,
    Kind,
    LinkRecord,
    Record,
    RecordKey,
    VersionRecord,
)
from orchestrator.control.views import Event
from orchestrator.formats.chains import chain_from_document, chain_to_document
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Resource
from orchestrator.model.plan import Instance, Placement, Step
from orchestrator.steering.lanes import Crossing, Lane
from orchestrator.steering.rules import Meter
from orchestrator.store.interface import Changes, StoreError

Document = dict[str, Any]
_PORTS = "ports", "numbers"


def encode(records: Mapping[RecordKey, Record | None]) -> Changes:
    return {
        f"{kind}/{name}": None if record is None else _write(kind, record)
        for (kind, name), record in records.items()
    }


def decode(changes: Changes) -> dict[RecordKey, Record | None]:
    records: dict[RecordKey, Record | None] = {}
    for key, document in changes.items():
        kind, _, name = key.partition("/")
        try:
            if kind not in get_args(Kind):
                raise ValueError("its kind is unknown")
            records[cast(Kind, kind), name] = None if document is None else _read(kind, document)
        except (KeyError, TypeError, ValueError) as error:
            raise StoreError(f"the stored record {key!r} is damaged: {error!r}") from None
    return records


def _write(kind: str, record: Record) -> Document:
    match record:
        case FlowRecord(chain, number, serving, previous, reason):
            ends = [chain.source, chain.destination]
            return {
                **({"chain": chain_to_document(chain)} if kind == "chain" else {"ends": ends}),
                "number": number,
                "serving": serving and _write_version(serving, chain),
                "previous": [_write_version(version, chain) for version in previous],
                "reason": reason,
            }
        case InstanceRecord(instance, ports, numbers, probed):
            return {**instance._asdict(), "ports": ports, "numbers": numbers, "probed": probed}
        case Chain():
            return chain_to_document(record)
        case _:
            return record._asdict()


def _write_version(version: VersionRecord, flow: Chain) -> Document:
    chain, placement, lanes, rank = version
    return {
        "chain": None if chain == flow else chain_to_document(chain),
        "bypassed": sorted({*chain.functions} - {*placement.chain.functions}),
        "path": placement.path,
        "links": placement.links,
        "steps": placement.steps,
        "lanes": lanes,
        "rank": rank,
    }


def _read(kind: str, document: Document) -> Record:
    match kind:
        case "chain" | "neighbours":
            if kind == "chain":
                chain = chain_from_document(document["chain"], None)
            else:
                _, chain = neighbour_flow(*document["ends"])
            serving = document["serving"] and _read_version(document["serving"], chain)
            previous = tuple(_read_version(version, chain) for version in document["previous"])
            return FlowRecord(chain, document["number"], serving, previous, document["reason"])
        case "instance":
            instance = Instance(*(document[name] for name in Instance._fields))
            ports, numbers = (document[name] and tuple(document[name]) for name in _PORTS)
            return InstanceRecord(instance, ports, numbers, document["probed"])
        case "declared":
            return chain_from_document(document, None)
        case "link":
            return LinkRecord(**document)
        case "closed":
            return Resource(**document)
        case _:
            return Event(**document)


def _read_version(document: Document, flow: Chain) -> VersionRecord:
    chain = chain_from_document(document["chain"], None) if document["chain"] else flow
    placement = Placement(
        chain.without(frozenset(document["bypassed"])) if document["bypassed"] else chain,
        tuple(map(intern, document["path"])),
        tuple(map(intern, document["links"])),
        tuple(Step(*step) for step in document["steps"]),
    )
    lanes = tuple(
        Lane(
            start,
            tuple(Crossing(intern(a), out, intern(b), *rest) for a, out, b, *rest in crossings),
            meter and Meter(*meter),
        )
        for start, crossings, meter in document["lanes"]
    )
    return VersionRecord(chain, placement, lanes, document["rank"])

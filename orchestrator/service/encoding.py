"""The controller's records as the store keeps them: JSON, under the key `KIND/NAME`.

This is the stored format. Every key and position is written out here, so that no rename elsewhere
can change it. A new key may be added if its absence means what the record meant before. Any other
change needs a new FORMAT_VERSION and a migration.
"""

from collections.abc import Mapping
from sys import intern
from typing import Any, cast, get_args

from orchestrator.control.messages.records import (
    InstanceRecord,
    Kind,
    LinkRecord,
    PathRecord,
    Record,
    RecordKey,
    VersionRecord,
    neighbour_route,
)
from orchestrator.control.messages.views import Event
from orchestrator.formats.chains import chain_from_document, chain_to_document
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Resource
from orchestrator.model.plan import Instance, Placement, Step
from orchestrator.steering.paths import RenderedPath, Segment
from orchestrator.steering.rules import Meter
from orchestrator.store.interface import Changes, StoreError

Document = dict[str, Any]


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
        case PathRecord(chain=chain):
            ends = [chain.source, chain.destination]
            return {
                **({"chain": chain_to_document(chain)} if kind == "chain" else {"ends": ends}),
                "number": record.number,
                "serving": record.serving and _write_version(record.serving, chain),
                "previous": [_write_version(version, chain) for version in record.previous],
                "reason": record.reason,
                **({"unconfirmed": True} if record.unconfirmed else {}),
            }
        case InstanceRecord(instance=instance):
            return {
                "id": instance.id,
                "node": instance.node,
                "function": instance.function,
                "owner": instance.owner,
                "ports": record.ports,
                "numbers": record.numbers,
                "probed": record.probed,
            }
        case Chain():
            return chain_to_document(record)
        case LinkRecord():
            return {"ports": record.ports}
        case Resource():
            return {"kind": record.kind, "name": record.name, "function": record.function}
        case Event():
            return {
                "number": record.number,
                "time": record.time,
                "kind": record.kind,
                "message": record.message,
                "chain": record.chain,
            }


def _write_version(version: VersionRecord, wanted: Chain) -> Document:
    chain, placement = version.chain, version.placement
    return {
        "chain": None if chain == wanted else chain_to_document(chain),
        "bypassed": sorted({*chain.functions} - {*placement.chain.functions}),
        "path": placement.path,
        "links": placement.links,
        "steps": [[step.function, step.hop, step.instance] for step in placement.steps],
        "lanes": list(map(_write_path, version.paths)),
        "rank": version.rank,
    }


def _write_path(path: RenderedPath) -> list[Any]:
    segments = [[c.node, c.out_port, c.to, c.in_port, c.label] for c in path.segments]
    meter = path.meter and [path.meter.id, path.meter.kbit_per_second, path.meter.burst_kbit]
    return [path.start, segments, meter]


def _read(kind: str, document: Document) -> Record:
    match kind:
        case "chain":
            return _read_state(document, chain_from_document(document["chain"], None))
        case "neighbours":
            return _read_state(document, neighbour_route(*document["ends"]))
        case "instance":
            instance = Instance(
                id=document["id"],
                node=document["node"],
                function=document["function"],
                owner=document["owner"],
            )
            return InstanceRecord(
                instance=instance,
                ports=document["ports"] and tuple(document["ports"]),
                numbers=document["numbers"] and tuple(document["numbers"]),
                probed=document["probed"],
            )
        case "declared":
            return chain_from_document(document, None)
        case "link":
            return LinkRecord(ports=document["ports"])
        case "closed":
            return Resource(
                kind=document["kind"], name=document["name"], function=document["function"]
            )
        case _:
            return Event(
                number=document["number"],
                time=document["time"],
                kind=document["kind"],
                message=document["message"],
                chain=document["chain"],
            )


def _read_state(document: Document, chain: Chain) -> PathRecord:
    return PathRecord(
        chain=chain,
        number=document["number"],
        serving=document["serving"] and _read_version(document["serving"], chain),
        previous=tuple(_read_version(version, chain) for version in document["previous"]),
        reason=document["reason"],
        unconfirmed=document.get("unconfirmed", False),
    )


def _read_version(document: Document, wanted: Chain) -> VersionRecord:
    chain = chain_from_document(document["chain"], None) if document["chain"] else wanted
    placement = Placement(
        chain=chain.without(frozenset(document["bypassed"])) if document["bypassed"] else chain,
        path=tuple(map(intern, document["path"])),
        links=tuple(map(intern, document["links"])),
        steps=tuple(Step(function=f, hop=hop, instance=id) for f, hop, id in document["steps"]),
    )
    paths = tuple(_read_path(*path) for path in document["lanes"])
    return VersionRecord(chain=chain, placement=placement, paths=paths, rank=document["rank"])


def _read_path(start: str, segments: list[Any], meter: list[int] | None) -> RenderedPath:
    return RenderedPath(
        start=start,
        segments=tuple(
            Segment(node=intern(node), out_port=out, to=intern(to), in_port=into, label=label)
            for node, out, to, into, label in segments
        ),
        meter=Meter(id=meter[0], kbit_per_second=meter[1], burst_kbit=meter[2]) if meter else None,
    )

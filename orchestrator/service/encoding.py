"""The controller's records as the store keeps them: JSON, under the key `KIND/NAME`.

This is the stored format. Every key and position is written out here, so that no rename elsewhere
can change it. A new key may be added if its absence means what the record meant before. Any other
change needs a new FORMAT_VERSION and a migration.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, lru_cache
from ipaddress import ip_address
from itertools import starmap
from sys import intern
from typing import Any, cast, get_args

from orchestrator.control.messages.records import (
    Committed,
    HostsRecord,
    InstanceRecord,
    KeptStep,
    Kind,
    LinkRecord,
    PathRecord,
    Pending,
    Record,
    RecordKey,
    VersionRecord,
    neighbour_route,
)
from orchestrator.control.messages.views import Event
from orchestrator.formats.chains import chain_from_document, chain_to_document
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Resource
from orchestrator.model.plan import Instance, Placement, step_on
from orchestrator.steering.packets import Claim
from orchestrator.steering.paths import RenderedPath, Segment, plain_segment
from orchestrator.steering.rules import Meter
from orchestrator.store.interface import Changes, StoreError

Document = dict[str, Any]
_PLAIN = Segment("", 0, "", 0)[5:]


def encode(records: Mapping[RecordKey, Record | None]) -> Changes:
    return {
        f"{kind}/{name}": None if record is None else _write(kind, record)
        for (kind, name), record in records.items()
    }


def decode(changes: Changes) -> dict[RecordKey, Record | None]:
    records: dict[RecordKey, Record | None] = {}
    branches = cache(_read_segment)  # Neighbour routes share most of their segments.
    for key, document in changes.items():
        kind, _, name = key.partition("/")
        try:
            if kind not in get_args(Kind):
                raise ValueError("its kind is unknown")
            record = None if document is None else _read(kind, document, branches)
            records[cast(Kind, intern(kind)), intern(name)] = record
        except (KeyError, TypeError, ValueError) as error:
            raise StoreError(f"the stored record {key!r} is damaged: {error!r}") from None
    return records


def _write(kind: str, record: Record) -> Document:
    match record:
        case PathRecord(chain=chain):
            ends = [chain.source, chain.destination]
            return {
                **({"chain": _write_chain(chain)} if kind == "chain" else {"ends": ends}),
                "number": record.number,
                "serving": record.serving and _write_version(record.serving, chain),
                "previous": [_write_version(version, chain) for version in record.previous],
                "reason": record.reason,
                **_added(unconfirmed=record.unconfirmed, kept=list(map(_write_kept, record.kept))),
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
                **_added(
                    mode=record.mode,
                    options=record.options,
                    passes_packets=record.passes_packets,
                    macs=record.macs,
                    questions=[
                        [port, each.mac, str(each.address), str(each.asks_for)]
                        for port, each in record.questions
                    ],
                ),
            }
        case Pending(record=chain_record):
            return {"record": chain_record and _write("chain", chain_record)}
        case Committed():
            return {}
        case HostsRecord():
            return {"hosts": [[port, str(address), mac] for port, address, mac in record.hosts]}
        case Chain():
            return _write_chain(record)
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


def _added(**keys: object) -> Document:
    """Return the keys that format 1 has gained, where they say more than their absence would."""
    return {key: value for key, value in keys.items() if value}


@lru_cache(1 << 8)  # An admission is stored twice.
def _write_chain(chain: Chain) -> Document:
    """A release that knows no hosts' names refuses `hosts`, and so cannot widen the chain."""
    document = chain_to_document(chain) | {"source": chain.source, "destination": chain.destination}
    hosts = [chain.source_host, chain.destination_host]
    return document | _added(hosts=any(hosts) and hosts)


def _write_kept(step: KeptStep) -> list[Any]:
    return [step.function, step.copy, step.members, step.labels]


def _write_version(version: VersionRecord, wanted: Chain) -> Document:
    chain, placement = version.chain, version.placement
    return {
        "chain": None if chain is wanted or chain == wanted else _write_chain(chain),
        "bypassed": sorted({*chain.functions} - {*placement.chain.functions}),
        "path": placement.path,
        "links": placement.links,
        "steps": [[step.function, step.hop, *step.instances] for step in placement.steps],
        "lanes": list(map(_write_path, version.paths)),
        "rank": version.rank,
    }


def _write_path(path: RenderedPath) -> list[Any]:
    segments = [s[:5] if s[5:] == _PLAIN else _write_segment(s) for s in path.segments]
    meter = path.meter and [path.meter.id, path.meter.kbit_per_second, path.meter.burst_kbit]
    return [path.start, segments, meter]


def _write_segment(segment: Segment) -> list[Any]:
    more = _added(
        passage=segment.passage != "label" and segment.passage,
        reply=segment.reply,
        macs=segment.macs,
        members=[_write_segment(member) for member in segment.members if member],
        group=segment.group,
    )
    ends = [segment.node, segment.out_port, segment.to, segment.in_port]
    return [*ends, segment.label, *([more] if more else [])]


def _read(kind: str, document: Document, branches: Callable[..., Segment]) -> Record:
    match kind:
        case "chain":
            return _read_state(document, _read_chain(document["chain"]), _read_segment)
        case "pending":
            state = document["record"]
            return Pending(state and _read_state(state, _read_chain(state["chain"]), _read_segment))
        case "batch":
            return Committed()
        case "neighbours":
            return _read_state(document, neighbour_route(*document["ends"]), branches)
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
                mode=document.get("mode"),
                options=document.get("options"),
                passes_packets=document.get("passes_packets", False),
                macs=_pair(document.get("macs")),
                questions=tuple(
                    (port, Claim(mac=mac, address=ip_address(near), asks_for=ip_address(far)))
                    for port, mac, near, far in document.get("questions", ())
                ),
            )
        case "hosts":
            hosts = ((port, ip_address(address), mac) for port, address, mac in document["hosts"])
            return HostsRecord(hosts=tuple(hosts))
        case "declared":
            return _read_chain(document)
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


def _read_chain(document: Document) -> Chain:
    if "hosts" not in document:
        return chain_from_document(document, None)
    chain = chain_from_document({k: v for k, v in document.items() if k != "hosts"}, None)
    source, destination = document["hosts"]
    return replace(chain, source_host=source, destination_host=destination)


def _read_state(document: Document, chain: Chain, segment: Callable[..., Segment]) -> PathRecord:
    return PathRecord(
        chain=chain,
        number=document["number"],
        serving=document["serving"] and _read_version(document["serving"], chain, segment),
        previous=tuple(_read_version(version, chain, segment) for version in document["previous"]),
        reason=document["reason"],
        unconfirmed=document.get("unconfirmed", False),
        kept=tuple(
            KeptStep(function=f, copy=copy, members=tuple(ids), labels=tuple(map(tuple, labels)))
            for f, copy, ids, labels in document.get("kept", ())
        ),
    )


def _read_version(
    document: Document, wanted: Chain, segment: Callable[..., Segment]
) -> VersionRecord:
    chain = _read_chain(document["chain"]) if document["chain"] else wanted
    placement = Placement(
        chain=chain.without(frozenset(document["bypassed"])) if document["bypassed"] else chain,
        path=tuple(map(intern, document["path"])),
        links=tuple(map(intern, document["links"])),
        steps=tuple(step_on(function, hop, ids) for function, hop, *ids in document["steps"]),
    )
    paths = tuple([_read_path(segment, *path) for path in document["lanes"]])
    return VersionRecord(chain=chain, placement=placement, paths=paths, rank=document["rank"])


def _read_path(
    segment: Callable[..., Segment], start: str, segments: list[Any], meter: list[int] | None
) -> RenderedPath:
    return RenderedPath(
        start=intern(start),
        segments=tuple(starmap(segment, segments)),
        meter=Meter(id=meter[0], kbit_per_second=meter[1], burst_kbit=meter[2]) if meter else None,
    )


def _read_segment(
    node: str, out: int, to: str, into: int, label: int, more: Document | None = None
) -> Segment:
    segment = plain_segment(intern(node), out, intern(to), into, label)
    if more is None:
        return segment
    return segment._replace(
        passage=more.get("passage", "label"),
        reply=more.get("reply", False),
        macs=_pair(more.get("macs")),
        members=tuple(_read_segment(*member) for member in more.get("members", ())),
        group=more.get("group", 0),
    )


def _pair(values: list[int] | None) -> tuple[int, int] | None:
    return None if values is None else (values[0], values[1])

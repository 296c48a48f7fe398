"""Reading and replacing a whole etcd store, for backups and moves."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from orchestrator.store.etcd.keys import (
    CURRENT_FORMAT,
    INCOMPLETE,
    EtcdKeys,
    Status,
    Term,
    new_token,
)
from orchestrator.store.etcd.lease import Lease
from orchestrator.store.interface import Changes, Record, StoreError
from orchestrator.store.location import EtcdLocation
from orchestrator.store.records import encode

_STATUS_SECONDS = 5.0


def read_etcd(location: EtcdLocation, *, idle: bool) -> dict[str, Record]:
    """Return the records at one revision. With `idle`, refuse a store that has a leader."""
    with closing(EtcdKeys(location)) as keys:
        status = _await_vacancy(keys) if idle else keys.status(_STATUS_SECONDS)
        keys.require_usable(status)
        if status.format is None:
            raise StoreError(f"there is no store at {location}")
        return dict(keys.records(status.revision))


def write_etcd(location: EtcdLocation, records: Changes, *, replace: bool) -> None:
    """Make the store hold exactly these records.

    That takes many transactions. Until the last, a mark keeps controllers from starting on it.
    """
    encoded = encode(records)
    with closing(EtcdKeys(location)) as keys:
        status = _await_vacancy(keys)
        if status.head and status.format != INCOMPLETE and not replace:
            raise StoreError(f"the store {location} exists; --replace overwrites it")
        with _leading(keys, status) as term:
            keys.write(term, [keys.marking(INCOMPLETE), *keys.clearing()], new_token())
            for batch in keys.batches(encoded):
                keys.write(term, batch, new_token())
            keys.write(term, [keys.marking(CURRENT_FORMAT)], new_token())


def _await_vacancy(keys: EtcdKeys) -> Status:
    """A leader that was just killed holds its lease for a little longer."""
    deadline = time.monotonic() + keys.location.lease + 1
    while (status := keys.status(_STATUS_SECONDS)).leader and time.monotonic() < deadline:
        time.sleep(0.2)
    if status.leader:
        raise _in_use(keys.location, status)
    return status


@contextmanager
def _leading(keys: EtcdKeys, seen: Status) -> Iterator[Term]:
    lease = Lease(keys)
    try:
        term, status = keys.claim(lease.id, None, seen)
        if term is None:
            raise _in_use(keys.location, status)
        lease.keep()
        yield term
    finally:
        lease.end()
        keys.revoke(lease.id)


def _in_use(location: EtcdLocation, status: Status) -> StoreError:
    address = status.leader.address if status.leader else None
    user = f"the controller at {address}" if address else "another process"
    return StoreError(f"the store {location} is in use by {user}")

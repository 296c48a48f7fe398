"""The store that several controllers share. One leads by a lease, and the others follow."""

import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import closing, suppress

from orchestrator.store.etcd.client import Message, RefusedError, UnavailableError
from orchestrator.store.etcd.keys import EtcdKeys, Status, Term, new_token
from orchestrator.store.etcd.lease import Lease
from orchestrator.store.interface import Changes, Leadership, Record, StoreError
from orchestrator.store.location import EtcdLocation
from orchestrator.store.records import encode

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.15
_RETRY_SECONDS = 0.1


class EtcdStore:
    """After a failed commit, either nothing was written or the lead is given up.

    In the second case `on_changes` then gives what is really stored under the commit's keys.
    """

    def __init__(self, location: EtcdLocation) -> None:
        self._location = location
        self._follower = EtcdKeys(location)
        self._writer = EtcdKeys(location)
        self._writing = threading.Lock()
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None
        self._held: tuple[Term, Lease] | None = None
        self._announced: Leadership | None = None
        self._known: set[str] = set()
        """The keys that the controller may believe to be stored."""
        self._followed: Status | None = None
        """The point that the controller's records match. None if they must be read afresh."""
        self._has_been_written = False
        self._found: Changes | None = None
        # Wrong settings and a bad store stop the start. A cluster that is down is waited for.
        try:
            with suppress(UnavailableError):
                self._found = self._read_changes(self._follower.status())
        except StoreError:
            self.close()
            raise

    def campaign(
        self,
        address: str,
        on_leadership: Callable[[Leadership], None],
        on_changes: Callable[[Changes], None],
    ) -> None:
        self._address, self._on_leadership, self._on_changes = address, on_leadership, on_changes
        self._thread = threading.Thread(target=self._campaign, name="store", daemon=True)
        self._thread.start()

    def is_leading(self) -> bool:
        held = self._held
        return held is not None and held[1].is_certain()

    def commit(self, changes: Changes) -> None:
        encoded = encode(changes)
        held = self._held
        with self._writing:
            if held is None or held[1].is_over():
                problem = held[1].problem if held else self._announced and self._announced.problem
                raise StoreError(problem or "this controller does not lead")
            term, lease = held
            head = term.head
            self._known.update(changes)
            try:
                for batch in self._writer.batches(encoded, term):
                    self._write(term, lease, batch)
                    self._has_been_written = True
            except StoreError as error:
                if not (isinstance(error, RefusedError) and self._stands_at(term, head)):
                    lease.end(str(error))
                raise
            self._known.difference_update(key for key, value in changes.items() if value is None)

    def load(self) -> Mapping[str, Record]:
        with closing(EtcdKeys(self._location)) as keys:
            status = keys.status()
            keys.require_usable(status)
            return keys.records(status.revision)

    def close(self) -> None:
        self._closing.set()
        if held := self._held:
            held[1].end()
        if self._thread and self._thread is not threading.current_thread():
            self._thread.join()
        self._follower.close()
        self._writer.close()

    def _write(self, term: Term, lease: Lease, batch: list[Message]) -> None:
        """Repeat the write until its outcome is known, or the term is over."""
        token = new_token()
        unanswered = None
        while True:
            try:
                return self._writer.write(term, batch, token)
            except UnavailableError as error:
                unanswered = error
                if self._closing.wait(_RETRY_SECONDS) or lease.is_over():
                    raise
            except RefusedError as error:
                # An earlier attempt may still be on its way, so the refusal settles nothing.
                raise unanswered or error from None

    def _stands_at(self, term: Term, head: bytes) -> bool:
        """Tell whether nothing was written. etcd applies some writes that it reports as failed."""
        with suppress(StoreError):
            return self._writer.status().head == head == term.head
        return False

    # The campaign's own thread

    def _campaign(self) -> None:
        if self._found is not None:
            self._on_changes(self._found)
            self._found = None
        while not self._closing.is_set():
            try:
                self._take_turn()
            except StoreError as error:
                self._announce(Leadership(False, None, problem=str(error)))
            except Exception:
                # Without this thread the controller would stay a standby for ever.
                _log.exception("the election failed, and is tried again")
            self._closing.wait(_POLL_SECONDS)

    def _take_turn(self) -> None:
        status = self._follower.status()
        leader = status.leader
        if leader and leader.address is None:
            raise StoreError("`sfc store` is at work on the store")
        self._catch_up(status)
        if leader is None:
            self._stand_for_election(status)
        elif leader.address == self._address:
            raise StoreError(
                f"waiting for the lease of the last leader at {self._address} to run out. "
                "If that is another controller, give each its own --advertise"
            )
        else:
            self._announce(Leadership(False, leader.address, leader.generation))

    def _catch_up(self, status: Status) -> None:
        if (changes := self._read_changes(status)) is not None:
            self._on_changes(changes)

    def _read_changes(self, status: Status) -> Changes | None:
        """Return what the controller has yet to hear of, or None if there has been no write."""
        self._follower.require_usable(status)
        if self._has_been_written and not status.head:
            # Leading on an empty store would take every working chain off the switches.
            raise StoreError(
                f"the store {self._location} has vanished from etcd. Put a backup in its place "
                "with `sfc store restore`, or restart the controller to begin with no chains"
            )
        self._has_been_written = bool(status.head)
        last = self._followed
        if last and last.head == status.head:
            self._followed = status
            return None
        changes = None
        # Revisions go back when etcd itself is restored from a snapshot.
        if last and last.revision < status.head_revision:
            changes = self._follower.changes(last.revision, status)
        if changes is None:
            records = self._follower.records(status.revision)
            gone, self._known = sorted(self._known - records.keys()), set(records)
            changes = {**dict.fromkeys(gone), **records} if gone else records
        else:
            self._known.update(changes)
            self._known.difference_update(key for key, value in changes.items() if value is None)
        self._followed = status
        return changes

    def _stand_for_election(self, seen: Status) -> None:
        lease = Lease(self._follower)
        try:
            term, status = self._follower.claim(lease.id, self._address, seen)
            if term:
                lease.keep()
                self._catch_up(status)
                self._check_count(status)
                self._lead(term, lease)
        finally:
            lease.end()
            self._follower.revoke(lease.id)

    def _check_count(self, status: Status) -> None:
        """Read everything afresh if a delete was missed. A leader would bring that record back."""
        if self._follower.count(status.revision) != len(self._known):
            _log.warning("the records that were followed differ from etcd's, and are read again")
            self._followed = None
            self._catch_up(status)

    def _lead(self, term: Term, lease: Lease) -> None:
        self._held = term, lease
        try:
            self._announce(Leadership(True, self._address, term.generation))
            while not lease.is_over() and not self._closing.wait(_RETRY_SECONDS):
                pass
        finally:
            lease.end()
            self._held = None
            self._followed = None
        if not self._closing.is_set():
            self._announce(Leadership(False, None, problem=lease.problem or "the lead was lost"))
            with self._writing:
                pass  # a commit under way ends before the records are read again

    def _announce(self, leadership: Leadership) -> None:
        if leadership != self._announced and not self._closing.is_set():
            self._announced = leadership
            self._on_leadership(leadership)

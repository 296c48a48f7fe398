"""Durable state: JSON records by key, written only by the controller that leads."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from orchestrator.model.errors import FailedError

FORMAT_VERSION = 1

Record = dict[str, Any]
Changes = Mapping[str, Record | None]
"""Records to write, in order. None deletes."""


class StoreError(FailedError):
    """The store cannot be opened, read or written. The message names the cause."""


class Leadership(NamedTuple):
    leading: bool
    leader: str | None
    """The leader's API address. None when there is none, or the store cannot tell."""
    generation: int | None = None
    """Grows with every new leader. None where the store has no elections."""
    problem: str | None = None
    """Why nobody is known to lead, such as a lost quorum."""


class Store(Protocol):
    """Owns the stored records and the election of the one controller that may write them."""

    def campaign(
        self,
        address: str,
        on_leadership: Callable[[Leadership], None],
        on_changes: Callable[[Changes], None],
    ) -> None:
        """Seek the lead in the background, again whenever it is lost, until `close`.

        Both callbacks come from one thread, in order, and must not block. `on_changes` gives
        every record first, then what other controllers write. By the time that `on_leadership`
        says we lead, the changes so far, with our own commits, add up to exactly what is stored.
        """

    def is_leading(self) -> bool:
        """Tell, without I/O, whether our lease is certain to hold at this moment."""

    def commit(self, changes: Changes) -> None:
        """Write durably if we still lead, or raise StoreError.

        After an error or a crash, any prefix of the changes may have been written.
        """

    def load(self) -> Mapping[str, Record]:
        """Return every record."""

    def close(self) -> None:
        """Give up the lead at once, and let go of the store."""

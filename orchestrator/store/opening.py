"""Opens the store that the `store` setting names."""

from pathlib import Path

from orchestrator.store.interface import Store, StoreError
from orchestrator.store.location import parse_location
from orchestrator.store.sqlite import SqliteStore


def open_store(location: str | None, state_dir: Path) -> Store:
    """Open a store, or make an empty one. With no location it is a file in `state_dir`.

    Raises BadInputError for a malformed location, and StoreError for a store that is in use,
    damaged or from a newer version.
    """
    place = parse_location(location, state_dir)
    if isinstance(place, Path):
        return SqliteStore(place)
    raise StoreError("etcd is not supported")

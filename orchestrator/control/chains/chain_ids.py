"""The chains' ids in the order in which users see them."""

import re
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterator
from functools import lru_cache

from orchestrator.control.messages.views import ChainView, Page

_NUMBER = re.compile("[0-9]+")


@lru_cache(1 << 10)  # The controller and the copy of the store each ask, and then share the key.
def natural_order(id: str) -> tuple[str, str]:
    """Return a key by which `c2` comes before `c10`."""
    return _NUMBER.sub(lambda number: number[0].zfill(20), id), id


class ChainIds:
    """Kept sorted, so that a page costs the same at any number of chains."""

    def __init__(self) -> None:
        self._keys: list[tuple[str, str]] = []

    def __iter__(self) -> Iterator[str]:
        return (id for _, id in self._keys)

    def add(self, id: str) -> None:
        insort(self._keys, natural_order(id))

    def remove(self, id: str) -> None:
        del self._keys[bisect_left(self._keys, natural_order(id))]

    def page(self, after: str | None, limit: int, view: Callable[[str], ChainView | None]) -> Page:
        start = 0 if after is None else bisect_right(self._keys, natural_order(after))
        views = filter(None, (view(id) for _, id in self._keys[start : start + limit]))
        return Page(list(views), len(self._keys), start + limit < len(self._keys))

"""Names that do not repeat."""

from collections.abc import Iterable


class UniqueNames:
    """Gives out each name once, and numbers its later uses.

    >>> names = UniqueNames()
    >>> names.new("a"), names.new("b"), names.new("a")
    ('a', 'b', 'a--2')
    """

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)
        self._counts: dict[str, int] = {}

    def new(self, stem: str) -> str:
        name = stem
        while name in self._taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}--{self._counts[stem]}"
        self._taken.add(name)
        return name

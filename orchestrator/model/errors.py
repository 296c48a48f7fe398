"""The two ways in which an operation can fail, as users see them."""

from collections.abc import Iterable
from difflib import get_close_matches


class BadInputError(ValueError):
    """The input is wrong: exit status 2, or HTTP 422.

    `field` is the path to the culprit inside the object being built, such as `("order", 0)`.
    """

    def __init__(self, message: str, field: tuple[str | int, ...] = ()) -> None:
        super().__init__(message)
        self.field = field


class FailedError(RuntimeError):
    """The input is fine but the work could not be done: exit status 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of a message that offers the closest known word, if one is close."""
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(word[:100].lower(), by_lower_case, n=1, cutoff=0.7)
    return f"; did you mean {by_lower_case[close[0]]!r}?" if close else ""

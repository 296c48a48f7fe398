"""Groups of options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

Command = Callable[..., None]


def taking(group: Callable[..., Any], name: str) -> Callable[[Command], Command]:
    """Return a decorator that puts the options of `group` in place of the parameter `name`.

    The command gets what `group` makes of them.
    """
    shared = inspect.signature(group).parameters

    def decorate(command: Command) -> Command:
        own = [each for each in inspect.signature(command).parameters.values() if each.name != name]
        parameters = [*own, *shared.values()]

        @functools.wraps(command)
        def run(**options: Any) -> None:
            made = group(**{key: options.pop(key) for key in shared})
            command(**options, **{name: made})

        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate

"""The decorators that compile this package's loops with Numba."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])
_jit: Any = partial(cast(Any, numba.jit), nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    dispatcher = _jit()(function)
    with suppress(RuntimeError):  # Numba found no writable directory
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def inner(function: F) -> F:
    """Compile a function that only compiled code calls. It is cached as part of its callers."""
    return cast(F, _jit(no_cpython_wrapper=True)(function))


def in_place(function: F) -> F:
    """The same for a function that makes no array, and so need not count references to any."""
    return cast(F, _jit(no_cpython_wrapper=True, _nrt=False)(function))


class _Cache(FunctionCache):
    """Numba's cache, which on its own would miss a change to a callee in another file."""

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        sources = sorted(inspect.getsource(module) for module in _modules(self._py_func))
        digest = hashlib.sha256("".join(sources).encode()).hexdigest()
        return (*super()._index_key(sig, codegen), digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # whatever is wrong with the cache, compiling still works
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def _modules(function: Any) -> set[Any]:
    """Return the modules of a function, and of the compiled functions and records that it uses."""
    modules, seen, waiting = set(), {function}, [function]
    while waiting:
        caller = waiting.pop()
        modules.add(inspect.getmodule(caller))
        for name in caller.__code__.co_names:
            used = caller.__globals__.get(name)
            if hasattr(used, "_fields"):
                modules.add(inspect.getmodule(used))
            elif (callee := getattr(used, "py_func", None)) and callee not in seen:
                seen.add(callee)
                waiting.append(callee)
    return modules

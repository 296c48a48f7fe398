"""The decorators that compile this package's loops with Numba."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral

F = TypeVar("F", bound=Callable[..., Any])
_jit: Any = partial(cast(Any, numba.jit), nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    dispatcher = _jit()(function)
    with suppress(RuntimeError):  # Numba found no writable directory
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def is_worth_compiling_apart(kernel: Any) -> bool:
    """Tell whether a kernel is neither loaded nor on disk, where another process could put it."""
    cache = kernel._cache
    return not kernel.signatures and isinstance(cache, _Cache) and not cache.has_entry()


def inner(function: F) -> F:
    """Compile a function that only compiled code calls. It is cached as part of its callers."""
    return cast(F, _for_linking(function))


def in_place(function: F) -> F:
    """The same for a function that makes no array, and so need not count references to any."""
    return cast(F, _for_linking(function, _nrt=False))


def _for_linking(function: Any, **options: Any) -> Any:
    dispatcher = _jit(no_cpython_wrapper=True, pipeline_class=_ForLinking, **options)(function)
    template = dispatcher.get_call_template
    # Numba would compile it afresh for each constant that a caller passes.
    dispatcher.get_call_template = lambda given, named: template(
        tuple(map(unliteral, given)), named
    )
    return dispatcher


class _Unoptimized(JITCodeLibrary):
    """A function's code, which is only optimized and made machine code as part of its kernels.

    Numba would do both for each function with all its callees, and so again at every level.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _ForLinking(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unoptimized(self.state.targetctx.codegen(), "inner")


class _Cache(FunctionCache):
    """Numba's cache, which on its own would miss a change to a callee in another file."""

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(sig, codegen), self._digest)

    @cached_property
    def _digest(self) -> str:
        sources = sorted(inspect.getsource(module) for module in _modules(self._py_func))
        return hashlib.sha256("".join(sources).encode()).hexdigest()

    def has_entry(self) -> bool:
        with suppress(Exception):
            return any(key[-1] == self._digest for key in self._cache_file._load_index())
        return False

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

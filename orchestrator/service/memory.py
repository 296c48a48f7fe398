"""Keeping the process small, and the cycle collector from scanning the chains over and over."""

import contextlib
import ctypes
import gc
import importlib
import sys
import time

YOUNG_OBJECTS = 20_000
"""A scan of so many takes some milliseconds."""
GROWTH = 1.5
"""How far the heap may grow without new records before a full scan, in a quiet moment."""
MOST_GROWTH = 3.0
"""How far it may grow if there is no such moment."""
LOOK_SECONDS = 1.0
_NEVER = 1 << 30
_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Keep glibc from giving threads heaps of their own, whose free space no other can use."""
    with contextlib.suppress(AttributeError):  # Another C library.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def load_numba_without_blas() -> None:
    """Numba loads SciPy's linear algebra, which takes 25 MB, only to see whether it is there."""
    if (blas := "scipy.linalg.cython_blas") not in sys.modules:
        sys.modules[blas] = None  # type: ignore[assignment]
        try:
            importlib.import_module("numba.np.arraymath")
        finally:
            del sys.modules[blas]


class Collector:
    """Owns the process's collector, from `take_over` until `hand_back`.

    A scan holds every thread, and nearly all that it meets lives on. So objects are scanned at
    most once, while young, and then frozen. Those are still freed once nothing refers to them. Only
    cycles among them, such as the controller that a reload has replaced, wait for a full scan.
    """

    def __init__(self) -> None:
        self._thresholds, self._blocks, self._records = gc.get_threshold(), 0, -1
        self._look_at, self._last_records = 0.0, 0

    def take_over(self) -> None:
        gc.set_threshold(_NEVER, _NEVER, _NEVER)  # Until the state has been read.

    def hand_back(self) -> None:
        gc.unfreeze()
        gc.set_threshold(*self._thresholds)

    def note_loading(self) -> None:
        """Call it often while the state is first read, all of which is there to stay."""
        gc.freeze()

    def tend(self, records: int, is_quiet: bool) -> None:
        """Call it often at other times, with the number of stored records."""
        gc.set_threshold(YOUNG_OBJECTS)
        if gc.get_count()[1] or records > self._last_records:  # New chains need no scan at all.
            gc.freeze()
        self._last_records = records
        if (now := time.monotonic()) < self._look_at:
            return
        self._look_at, blocks = now + LOOK_SECONDS, sys.getallocatedblocks()
        if records > self._records * 1.1:
            self._blocks, self._records = blocks, records
        elif blocks > self._blocks * (GROWTH if is_quiet else MOST_GROWTH):
            gc.unfreeze()
            gc.collect()
            gc.freeze()
            self._blocks, self._records = sys.getallocatedblocks(), records

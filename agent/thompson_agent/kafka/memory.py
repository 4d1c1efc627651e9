"""Returning freed memory to the operating system. Nothing is done unless the C library is glibc."""

import ctypes
import os
import sys

_M_ARENA_MAX = -8
_libc = ctypes.CDLL(None) if sys.platform == "linux" else None
_glibc = _libc if hasattr(_libc, "malloc_trim") else None


def share_one_heap() -> None:
    """Makes threads allocate from the main heap. Call it before any thread has started.

    glibc would give each thread a heap of its own, whose free top `release_free_memory` cannot
    return. Each rebalance starts new threads, so in time every heap would keep a fetch's buffers.
    """
    if _glibc and "MALLOC_ARENA_MAX" not in os.environ:
        _glibc.mallopt(_M_ARENA_MAX, 1)


def release_free_memory() -> None:
    """glibc by itself only returns the top of a heap, and so keeps the peak of the largest step."""
    if _glibc:
        _glibc.malloc_trim(0)

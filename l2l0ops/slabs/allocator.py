"""Undoes a setting of Dask's workers that doubles the time of a slab.

Dask starts them with ``MALLOC_TRIM_THRESHOLD_=65536``. The GNU C library then maps every array
afresh, and the system zeroes it page by page.
"""

import ctypes
import os
import platform
from functools import cache

# The options' numbers in malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_LARGEST_REUSED = 2**24


@cache
def _library() -> ctypes.CDLL | None:
    """None unless this process has Dask's setting. One that the user chose is left alone."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") != "65536" or platform.libc_ver()[0] != "glibc":
        return None
    return ctypes.CDLL(None)


def reuse_freed_memory() -> None:
    if library := _library():
        library.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        library.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)


def return_freed_memory() -> None:
    """Dask judges a worker by what it holds between tasks, which is what its setting is for."""
    if library := _library():
        library.malloc_trim(0)

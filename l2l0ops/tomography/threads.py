"""Threads for work that NumPy and SciPy do without the GIL."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from l2l0ops._arrays import Array

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def in_threads(
    task: Callable[[_Item], _Result], items: Iterable[_Item], threads: int
) -> list[_Result]:
    """The result of ``task`` for each item, in order."""
    if threads == 1:
        return [task(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))


def in_place(transform: Callable[..., Array], values: Array, **options: object) -> None:
    """Apply one of SciPy's transforms. Its own backend overwrites ``values``; others may not."""
    result = transform(values, overwrite_x=True, **options)
    if not np.may_share_memory(result, values):
        values[...] = result


def blocks(length: int, size: int) -> list[slice]:
    """``range(length)`` in runs of at most ``size``."""
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]

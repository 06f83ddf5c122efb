"""Threads for work that NumPy and SciPy do without the GIL."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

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


def blocks(length: int, size: int) -> list[slice]:
    """``range(length)`` in runs of at most ``size``."""
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]

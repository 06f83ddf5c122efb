"""Vectors whose blocks lie on Dask's workers, and are computed only when a number is needed.

Operations add tasks to a graph. Asking for a number runs that graph, and keeps the blocks of every
vector that is still in use. A cluster spills them when memory is short, and computes lost ones
again from their tasks.
"""

import itertools
import operator
import os
import secrets
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from l2l0ops._arrays import Array, Remote
from l2l0ops._scheduler import finishing
from l2l0ops._threads import one_thread

if TYPE_CHECKING:
    import distributed
    from dask.typing import Key

_PROCESS = secrets.token_hex(8)
_COUNTER = itertools.count()


@dataclass(eq=False)
class Block:
    """A value to come.

    Attributes
    ----------
    tasks
        Those that give ``key``, from the values of ``inputs``.
    place
        From 0 to 1: where it belongs, if the workers stood in a row.
    """

    key: "Key"
    tasks: Mapping["Key", object]
    inputs: Sequence["Block"] = ()
    place: float | None = None


def later(function: Callable[..., object], *arguments: object, at: float | None = None) -> Block:
    """The call, with the value of each block. It is made ``at`` a place, or the first one's."""
    from dask.task_spec import Task, TaskRef

    inputs = [each for each in arguments if isinstance(each, Block)]
    key = f"{getattr(function, 'func', function).__name__}-{_PROCESS}", next(_COUNTER)
    values = (TaskRef(each.key) if isinstance(each, Block) else each for each in arguments)
    place = inputs[0].place if at is None and inputs else at
    return Block(key, {key: Task(key, _on_one_thread, function, *values)}, inputs, place)


def places(count: int) -> list[float]:
    """Those of blocks that are spread evenly, with neighbours together."""
    return [(index + 0.5) / count for index in range(count)]


class Scattered(Remote):
    """A vector of ``size`` values. Its blocks never change, so vectors may share them."""

    def __init__(self, pool: "Pool", blocks: Iterable[Block], size: int) -> None:
        self.pool = pool
        self.blocks = list(blocks)
        self.shape = (size,)
        pool.in_use.add(self)

    def like(self, blocks: Iterable[Block]) -> "Scattered":
        return Scattered(self.pool, blocks, *self.shape)

    def each(self, function: Callable[..., object], *others: "Scattered | float") -> list[Block]:
        """The function of each block, and of the same block of the ``others``."""
        columns = [o.blocks if isinstance(o, Scattered) else [o] * len(self.blocks) for o in others]
        return [later(function, *row) for row in zip(self.blocks, *columns, strict=True)]

    def map(self, function: Callable[..., Array], *others: "Scattered | float") -> "Scattered":
        return self.like(self.each(function, *others))

    def __add__(self, other: "Scattered") -> "Scattered":
        return self.map(operator.add, other)

    def __sub__(self, other: "Scattered") -> "Scattered":
        return self.map(operator.sub, other)

    def __mul__(self, other: "Scattered") -> "Scattered":
        return self.map(operator.mul, other)


class Pool:
    """Runs the tasks: on the cluster of ``client``, or without one on Dask's local scheduler.

    That cannot spill, so it may be given a ``folder`` in which to keep every vector.
    """

    def __init__(self, client: "distributed.Client | None", folder: Path | None = None) -> None:
        self.in_use: weakref.WeakSet[Scattered] = weakref.WeakSet()
        self._client = client
        self._folder = folder

    def values(self, wanted: Sequence[Block]) -> list[Any]:
        """Fetch these, and compute every vector that is in use."""
        kept = list({block: None for each in self.in_use for block in each.blocks if block.inputs})
        run = self._here if self._client is None else partial(_on_cluster, self._client)
        holders, values = run(kept, wanted)
        for block, holder in zip(kept, holders, strict=True):
            block.tasks, block.inputs = {block.key: holder}, ()
        return values

    def _here(self, kept: list[Block], wanted: Sequence[Block]) -> tuple[list[object], list[Any]]:
        import dask.base
        import dask.threaded
        from dask.task_spec import DataNode, Task

        files = [_Spill(self._folder) for _ in kept] if self._folder else []
        ends = [later(np.save, file, block) for file, block in zip(files, kept)] or kept  # noqa: B905
        get = dask.base.get_scheduler() or dask.threaded.get
        blocks = [*ends, *wanted]
        values = get(graph_of(blocks)[0], [block.key for block in blocks])
        holders: list[object] = [
            Task(block.key, _mapped, files[k]) if files else DataNode(block.key, values[k])
            for k, block in enumerate(kept)
        ]
        return holders, list(values[len(kept) :])


def graph_of(ends: Iterable[Block]) -> tuple[dict["Key", object], list[Block]]:
    """The tasks that these blocks need, and the blocks that have them."""
    found: dict[Block, None] = {}
    open_blocks = list(ends)
    while open_blocks:
        if (block := open_blocks.pop()) not in found:
            found[block] = None
            open_blocks += block.inputs
    return {key: task for block in found for key, task in block.tasks.items()}, list(found)


def _on_cluster(
    client: "distributed.Client", kept: list[Block], wanted: Sequence[Block]
) -> tuple[list[object], list[Any]]:
    import dask

    ends = [*kept, *wanted]
    graph, blocks = graph_of(ends)
    workers = sorted(client.nthreads())
    owners: dict[Key, list[str]] = defaultdict(list)
    for block in blocks:
        if block.place is not None and workers:
            owners[block.key].append(workers[int(block.place * len(workers))])
    with dask.annotate(workers=owners.__getitem__, allow_other_workers=True):  # An owner may die.
        futures = client.get(graph, [block.key for block in ends], sync=False)
    for _ in finishing(client, futures):
        pass
    return futures[: len(kept)], client.gather(futures[len(kept) :])


class _Spill:
    """The path of a file that lasts as long as this does."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"l2l0ops-{secrets.token_hex(16)}.npy"
        weakref.finalize(self, self._path.unlink, missing_ok=True)

    def __fspath__(self) -> str:
        return str(self._path)


def _mapped(file: _Spill) -> Array:
    """A task may want only a piece of it."""
    return np.asarray(np.load(os.fspath(file), mmap_mode="c"))


def _on_one_thread(function: Callable[..., object], *arguments: object) -> object:
    with one_thread():
        return function(*arguments)

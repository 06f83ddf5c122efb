"""What the code that builds Dask graphs and the code that runs them both need to know."""

import sys
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from l2l0ops._memory import format_bytes, require_memory

if TYPE_CHECKING:
    import dask.array
    import distributed

#: Starts the name of a recipe's lazy result. The rest is a digest of its data and parameters.
SOLVED_PREFIX = "l2l0ops-slabs-"
#: Starts the key of the one task in such a result that solves all its slabs together.
COUPLED_PREFIX = "coupled-"
# What a worker holds before it has any data: Python, the libraries and the compiled kernels.
_IDLE_BYTES = 300 * 2**20
# A paused worker that can spill its data to the disk has done so by then.
_SECONDS_TO_RESUME = 30.0


class Request(NamedTuple):
    """The call that made a lazy result, by which a store begun with other choices is continued.

    Attributes
    ----------
    name
        That of the result's Dask array.
    job
        The identity of the input and the settings.
    fixed
        The parameters that the user gave, as a record has them. The others were chosen.
    again
        The Dask array for the choices that the attributes of an earlier result record.
    """

    name: str
    job: str
    fixed: Mapping[str, object]
    again: Callable[[Mapping[str, Any]], "dask.array.Array"]


#: Keyed by a task of each result's graph, so that a request lasts as long as its result.
REQUESTS: weakref.WeakKeyDictionary[object, Request] = weakref.WeakKeyDictionary()


#: Hears of the number of slabs and the bytes for one, as soon as a recipe knows them and before
#: any data are read. The command line then starts as many workers as fit.
ON_SLABS: ContextVar[Callable[[int, float], None] | None] = ContextVar("on_slabs", default=None)


def request_of(array: object) -> Request | None:
    """The request behind a Dask array, if that is a recipe's result as it was returned."""
    name = getattr(array, "name", None)
    return next((each for each in reversed(list(REQUESTS.values())) if each.name == name), None)


def solved_here(array: "dask.array.Array", folder: Path | None = None) -> "dask.array.Array":
    """``array``, once this process has run any solve in its graph that couples all slabs.

    Left in the graph, such a solve is one task, which must hold the volume and cannot be stopped.
    Run from here, its slabs stay on their workers, and it keeps a checkpoint in ``folder``.
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias

    layers = dict(array.dask.layers)
    for name, layer in array.dask.layers.items():
        if str(name).startswith(SOLVED_PREFIX) and (COUPLED_PREFIX + name, 0) in layer:
            (solve,) = layer[COUPLED_PREFIX + name, 0]
            tasks, slabs = solve.tasks(folder)
            keys = sorted(key for key in layer if key[0] == name)
            layers[name] = tasks | {k: Alias(k, slab) for k, slab in zip(keys, slabs, strict=True)}
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return dask.array.Array(graph, array.name, array.chunks, meta=array._meta)


def worker_bytes(nbytes: float) -> float:
    """The limit that a worker needs for tasks of ``nbytes``. Dask restarts it at 95% of that."""
    return (_IDLE_BYTES + nbytes) / 0.95


def active_client() -> Any:
    """The client of the cluster that Dask would compute on, or None for a local scheduler."""
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def thread_total() -> int:
    """How many tasks Dask would run at once."""
    import dask.base
    import dask.local
    import dask.system

    if (client := active_client()) is not None:
        return max(sum(client.nthreads().values()), 1)
    if dask.base.get_scheduler() is dask.local.get_sync:
        return 1
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def require_task_memory(nbytes: float, *, tasks: int, what: str, advice: str) -> None:
    """Raise ``MemoryError`` unless each of Dask's threads can hold a task of ``nbytes``."""
    if (client := active_client()) is None:
        threads = min(thread_total(), tasks)
        if threads > 1:
            what, nbytes = f"{what} on each of {threads} threads", nbytes * threads
            advice += ", or use fewer threads, with dask.config.set(num_workers=N)"
        require_memory(nbytes, what=what, advice=advice)
        return
    for worker in client.scheduler_info(n_workers=-1)["workers"].values():
        threads = min(worker["nthreads"], tasks)
        needed, limit = worker_bytes(threads * nbytes), worker["memory_limit"]
        if limit and needed > limit:
            each = f" on each of {threads} threads" if threads > 1 else ""
            raise MemoryError(
                f"{what}{each} needs a worker with about {format_bytes(needed)} of memory, but "
                f"one is limited to {format_bytes(limit)}; give workers more, or {advice}"
            )


def run_tasks(tasks: Sequence[Any], on_done: Callable[[], None]) -> None:
    """Compute delayed ``tasks`` for their effects, and call ``on_done`` after each."""
    import dask
    from dask.callbacks import Callback

    if (client := active_client()) is None:
        keys = {task.key for task in tasks}
        with Callback(posttask=lambda key, *_: on_done() if key in keys else None):
            dask.compute(*tasks, optimize_graph=False)
        return
    futures = client.compute(list(tasks), optimize_graph=False)
    try:
        for future in finishing(client, futures):
            future.release()  # Or Dask would compute it again if its worker died.
            on_done()
    finally:
        for future in futures:
            future.release()


def finishing(
    client: "distributed.Client", futures: "Sequence[distributed.Future]"
) -> "Iterator[distributed.Future]":
    """Each future as it finishes. The error of one that fails is raised, but no value fetched."""
    import distributed

    try:
        for future in _as_completed(client, futures):
            if future.status != "finished":
                future.result()
            yield future
    except distributed.KilledWorker as error:
        raise MemoryError(
            f"workers died {error.allowed_failures + 1} times on the same slab, most likely for "
            "lack of memory; give them more, and run it again to go on"
        ) from error


def _as_completed(
    client: "distributed.Client", futures: "Sequence[distributed.Future]"
) -> "Iterator[distributed.Future]":
    """Dask's own would wait for ever once every worker has paused for lack of memory."""
    import distributed

    queue = distributed.as_completed(futures)
    checked = time.monotonic()
    was_stalled = False
    while not queue.is_empty():
        if queue.has_ready():
            yield next(queue)
            was_stalled = False
        elif time.monotonic() < checked + _SECONDS_TO_RESUME:
            time.sleep(0.02)
        else:
            checked = time.monotonic()
            client.run_on_scheduler(_reassign)
            is_stalled = _is_stalled(client)
            if is_stalled and was_stalled:
                raise MemoryError(
                    "every worker has paused, since even at rest it holds too much of its memory "
                    "limit; restart the workers with more, and run it again to go on"
                )
            was_stalled = is_stalled


def _reassign(dask_scheduler: "distributed.Scheduler") -> None:
    """A task that prefers a dead worker is forgotten, if for a moment there was no other."""
    stranded = [task.key for task in dask_scheduler.unrunnable if task.loose_restrictions]
    dask_scheduler.transitions(dict.fromkeys(stranded, "processing"), "l2l0ops-reassign")


def _is_stalled(client: "distributed.Client") -> bool:
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return bool(workers) and all(
        worker["status"] == "paused" and not worker["metrics"]["task_counts"].get("executing")
        for worker in workers
    )

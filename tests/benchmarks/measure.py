"""Times a task, and watches its memory."""

import contextlib
import ctypes
import importlib.util
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info, threadpool_limits

_PATIENCE = 6


@dataclass(frozen=True)
class Timing:
    """One side of a comparison.

    Attributes
    ----------
    seconds
        The median wall time.
    peak
        The most that resident memory grew during the runs, in bytes. NaN if unknown.
    one_off
        Seconds of one-off work that ``seconds`` omits: compiling, or a peer's set-up.
    result
        What the last run returned.
    """

    seconds: float
    peak: float = math.nan
    one_off: float = 0.0
    result: Any = None

    def per(self, count):
        return replace(self, seconds=self.seconds / count)

    def after(self, seconds):
        """With more one-off work to report."""
        return replace(self, one_off=self.one_off + seconds)


def stopwatch(task: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def timed(task: Callable[[], Any], runs: int = 15, *, warm_up: bool = True) -> Timing:
    """Time up to ``runs`` calls, but start none after six seconds.

    Whatever a call to warm the task up takes beyond the median counts as one-off work.
    """
    first = stopwatch(task)[0] if warm_up else 0.0
    before, times = _restart_peak(), []
    while len(times) < runs and sum(times) < _PATIENCE:
        result = None  # So that two results are never alive at once.
        seconds, result = stopwatch(task)
        times.append(seconds)
    median = statistics.median(times)
    return Timing(median, _resident("VmHWM") - before, max(first - median, 0.0), result)


def timed_in_turns(tasks: list[Callable[[], Any]], runs: int) -> list[Timing]:
    """Time tasks whose ratio is near 1. Taking turns exposes them to the same drift in speed."""
    trials = [timed(task, 1) for task in tasks]
    rounds = [[stopwatch(task)[0] for task in tasks] for _ in range(runs)]
    return [
        replace(trial, seconds=statistics.median(times))
        for trial, times in zip(trials, zip(*rounds, strict=True), strict=True)
    ]


def best_blas_threads(trial: Callable[[], Any]):
    """A context in which BLAS has one thread or all, whichever makes ``trial`` faster."""
    most = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    seconds = {}
    for count in {1, most}:
        with threadpool_limits(count, "blas"):
            seconds[count] = min(stopwatch(trial)[0] for _ in range(2))
    return threadpool_limits(min(seconds, key=seconds.get), "blas")


def iterations_until(is_reached: Callable[[Any], bool], solve: Callable[..., Any]) -> int:
    """The first iteration whose iterate ``is_reached``, when ``solve(watch)`` shows them all."""
    verdicts = []

    def watch(x):
        verdicts.append(is_reached(x))
        if verdicts[-1]:
            raise _Reached

    with contextlib.suppress(_Reached):
        solve(watch)
        raise RuntimeError(f"the goal was not reached in {len(verdicts)} iterations")
    return len(verdicts)


class _Reached(Exception):
    pass


def is_missing(module: str) -> bool:
    return importlib.util.find_spec(module) is None


def _restart_peak() -> float:
    """Lower Linux's mark of peak memory to the present use, and return that."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # Or a task could reuse freed memory unseen.
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return math.nan
    return _resident("VmRSS")


def _resident(field: str) -> float:
    try:
        status = Path("/proc/self/status").read_text()
    except OSError:
        return math.nan
    return 1024 * int(status.split(f"{field}:")[1].split()[0])

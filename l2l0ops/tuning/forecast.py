"""How long a job should take, said before it starts, and one bar for all of it."""

import logging
import math
import time
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from l2l0ops._memory import format_bytes
from l2l0ops._scheduler import thread_total
from l2l0ops._threads import fft_workers
from l2l0ops.tuning.problem import Problem
from l2l0ops.tuning.schedule import Stage

# A job with fewer unknowns is over before a forecast would be read.
_LEAST_SIZE = 2**21
# For each unknown in an iteration, beside the operator's products: the passes and the filter.
_SECONDS_FOR_A_PIXEL = 3e-8
_SECONDS_TO_PREPARE_A_SAMPLE = 7e-7
_USUAL_TRIALS = 12
_SEARCH_SHARE = 0.4
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def core_seconds(problem: Problem) -> float:
    """The time of the final solve on one core, from a product that is timed here and now."""
    model = problem.timed_model()
    image = np.ones(model.Op.shape[1], model.dtype)  # A projector may skip zeros.
    began = time.perf_counter()
    model.Op.matvec(image)
    product = (time.perf_counter() - began) * fft_workers(image.size)
    iteration = 2 * product + _SECONDS_FOR_A_PIXEL * image.size * image.itemsize / 4
    iteration *= problem.model.Op.shape[1] / image.size
    return iteration * problem.usual_iterations() * math.sqrt(problem.given.effort or 1)


def announce(problem: Problem) -> None:
    """Say what a long solve in memory will take."""
    size = problem.model.Op.shape[1]
    if size >= _LEAST_SIZE and _logger().isEnabledFor(logging.INFO):
        seconds = core_seconds(problem) / fft_workers(size)
        memory = f" and {format_bytes(problem.nbytes)} of memory" if problem.nbytes else ""
        _logger().info("This should take about %s%s, after the search", in_words(seconds), memory)


def announce_slabs(
    sample: Problem, unknowns: float, slab_bytes: float, slabs: int, prepared: float
) -> None:
    """Say what slabs will take. ``unknowns`` and ``prepared`` samples are sums over all slabs."""
    if unknowns >= _LEAST_SIZE and _logger().isEnabledFor(logging.INFO):
        threads = min(thread_total(), slabs)
        solving = core_seconds(sample) * unknowns / sample.model.Op.shape[1]
        seconds = (solving + _SECONDS_TO_PREPARE_A_SAMPLE * prepared) / threads
        _logger().info(
            "The %d slabs should take about %s, %d at a time, and %s of memory each",
            *(slabs, in_words(seconds), threads, format_bytes(slab_bytes)),
        )


def in_words(seconds: float) -> str:
    """A time to the one or two digits that a forecast has."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return f"{max(5 * round(seconds / 5), 5)} seconds"


class JobBar:
    """One bar for the search and every stage. Each fills its share ever more slowly."""

    def __init__(self, *, show: bool) -> None:
        self._bar = tqdm(total=1.0, bar_format=_BAR, disable=not show, smoothing=0)
        self._searched = 0.0

    def trial(self, count: int) -> None:
        self._searched = _SEARCH_SHARE * _filling(count / _USUAL_TRIALS)
        self._move("Choosing parameters", self._searched)

    def iteration(self, plan: Sequence[Stage], index: int, count: int, usual: float) -> None:
        """``count`` iterations into a stage, of a plan that should take ``usual`` in all."""
        within = _filling(count / min(usual / len(plan), plan[index].niter))
        done = self._searched + (1 - self._searched) * (index + within) / len(plan)
        self._move(f"Solving, stage {index + 1} of {len(plan)}, iteration {count}", done)

    def close(self, *, is_done: bool) -> None:
        if is_done:
            self._move("Done", 1.0)
        self._bar.close()

    def _move(self, description: str, done: float) -> None:
        if not self._bar.disable:
            self._bar.set_description_str(description, refresh=False)
            self._bar.update(max(done - self._bar.n, 0) * (1 - 1e-12))


def _filling(share: float) -> float:
    return math.tanh(1.3 * share)


def _logger() -> logging.Logger:
    return logging.getLogger("l2l0ops")

"""How many threads work outside the compiled kernels may take."""

import contextlib
import os
import sys
from collections.abc import Iterator

# SciPy's threads sleep between transforms, so only a long one repays waking them.
_LEAST_THREADED_TRANSFORM = 360_000


def fft_workers(size: int) -> int:
    """The number of threads for SciPy to transform ``size`` values with.

    It is that of the kernels, so that one setting governs both. The compiler is not loaded for it.
    """
    if size < _LEAST_THREADED_TRANSFORM:
        return 1
    if jit := sys.modules.get("l2l0ops._compile.jit"):
        return jit.thread_count(size)
    return int(os.environ.get("NUMBA_NUM_THREADS", 0)) or _usable_cores()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For a task: Dask runs one on each of its threads. It then also rounds alike everywhere."""
    import numba

    threads = numba.get_num_threads()  # The setting belongs to the calling thread.
    numba.set_num_threads(1)
    try:
        yield
    finally:
        numba.set_num_threads(threads)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

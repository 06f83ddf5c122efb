"""How the package compiles with Numba: lazily, cached on disk, and safe from any thread."""

import contextlib
import hashlib
import importlib
import inspect
import logging
import os
import pickle
import sys
import threading
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

_PACKAGE = __name__.partition(".")[0]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums. "nnan" and "ninf" are left out so that NaN still shows.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}

# Below this many inner-loop steps, waking the threads costs more than they save.
_LEAST_THREADED_WORK = 30_000

# Numba's fallback threading layer aborts the process when two threads enter it at once.
_threads_in_use = threading.Lock()


def _shorten_spinning() -> None:
    """Load GNU OpenMP so that an idle thread spins for about 50 µs, and not for milliseconds.

    That bridges the gap between two passes. With the default, a machine that has other work
    runs two threads up to ten times slower than one.
    """
    if sys.platform != "linux" or {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys():
        return
    os.environ["GOMP_SPINCOUNT"] = "2500"  # It is read once, as the library loads.
    try:
        with contextlib.suppress(ImportError):
            importlib.import_module("numba.np.ufunc.omppool")
    finally:
        del os.environ["GOMP_SPINCOUNT"]


_shorten_spinning()


def _stay_serial_after_fork() -> None:
    """GNU OpenMP kills a forked child that uses the threads of its parent."""
    try:
        if numba.threading_layer() == "omp":
            _threads_in_use.acquire(blocking=False)
    except ValueError:  # The parent never started any threads.
        pass


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_stay_serial_after_fork)


@cache
def announce_compiling() -> None:
    """Explain the wait, once."""
    logging.getLogger(_PACKAGE).info("Compiling kernels for this processor (first run)")


class _CompileNotice(event.Listener):
    """Numba sends this event only after it has missed its cache."""

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(f"{_PACKAGE}."):
            announce_compiling()

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def helper(function: _Function) -> _Function:
    """Let kernels call ``function``, which also stays an ordinary Python function.

    A helper cannot allocate or return arrays. In exchange its array views carry no reference
    count, which threads would otherwise fight over.
    """
    return register_jitable(_nrt=False, **_OPTIONS)(function)


class Kernel:
    """Decorator for a compiled entry point, which releases the GIL.

    ``kernel(*args)`` runs on the calling thread. ``kernel(*args, work=n)``, with ``n`` the
    rough number of inner-loop steps, spreads its ``numba.prange`` loops over threads when
    that pays and no other kernel is using them.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __call__(self, *args: Any, work: int = 0) -> Any:
        if thread_count(work) > 1 and _threads_in_use.acquire(blocking=False):
            try:
                return self._threaded(*args)
            finally:
                _threads_in_use.release()
        return self._serial(*args)

    @cached_property
    def _serial(self) -> Callable[..., Any]:
        return _compile(self._function, parallel=False)

    @cached_property
    def _threaded(self) -> Callable[..., Any]:
        return _compile(self._function, parallel=True)


def thread_count(work: int) -> int:
    """The number of threads that a kernel will use for ``work`` inner-loop steps."""
    if work < _LEAST_THREADED_WORK or numba.config.NUMBA_NUM_THREADS == 1:
        return 1
    return 1 if _threads_in_use.locked() else numba.get_num_threads()


def fft_workers(size: int) -> int:
    """The number of threads for SciPy to transform ``size`` values with.

    Its threads sleep between transforms, so only a long one repays waking them.
    """
    return thread_count(size // 12)


def _compile(function: Any, *, parallel: bool) -> Callable[..., Any]:
    # Numba keys its cache on the function's name and own file. It would confuse the serial
    # and threaded builds, and keep stale code after a helper in another file has changed.
    digest = hashlib.sha256()
    for path in sorted({inspect.getfile(called) for called in _reachable(function, set())}):
        digest.update(Path(path).read_bytes())
    build = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    build.__qualname__ += f"_{'threaded' if parallel else 'serial'}_{digest.hexdigest()[:8]}"
    dispatcher = numba.njit(build, nogil=True, parallel=parallel, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # No folder is writable, so each process compiles.
        dispatcher._cache = _ForgivingCache(build)
    return dispatcher


class _ForgivingCache(FunctionCache):
    """Numba's own cache would raise in every run after a file was cut short, or on a full disk."""

    def load_overload(self, *key: Any) -> Any:
        try:
            return super().load_overload(*key)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*entry)


def _reachable(function: Any, seen: set[Any]) -> set[Any]:
    """``function`` and the functions of this package that it calls by name, at any depth."""
    seen.add(function)
    for name in function.__code__.co_names:
        called = function.__globals__.get(name)
        called = getattr(called, "py_func", called)
        is_ours = inspect.isfunction(called) and called.__module__.startswith(_PACKAGE)
        if is_ours and called not in seen:
            _reachable(called, seen)
    return seen

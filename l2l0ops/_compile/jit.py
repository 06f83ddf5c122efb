"""How the package compiles with Numba: lazily, cached on disk, and safe from any thread."""

import contextlib
import importlib
import inspect
import logging
import os
import pickle
import sys
import threading
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.core import event, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.extending import register_jitable

from l2l0ops._compile.locking import compiler_lock
from l2l0ops._compile.store import entry_name, read_entry, write_entry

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
        self._builds: dict[bool, Callable[..., Any]] = {}
        self.__doc__ = function.__doc__

    def __call__(self, *args: Any, work: int = 0) -> Any:
        if thread_count(work) > 1 and _threads_in_use.acquire(blocking=False):
            try:
                return self._build(parallel=True)(*args)
            finally:
                _threads_in_use.release()
        return self._build(parallel=False)(*args)

    def _build(self, *, parallel: bool) -> Callable[..., Any]:
        if parallel not in self._builds:
            with compiler_lock:
                self._builds.setdefault(parallel, _dispatcher(self._function, parallel=parallel))
        return self._builds[parallel]


def thread_count(work: int) -> int:
    """The number of threads that a kernel will use for ``work`` inner-loop steps."""
    if work < _LEAST_THREADED_WORK or numba.config.NUMBA_NUM_THREADS == 1:
        return 1
    return 1 if _threads_in_use.locked() else numba.get_num_threads()


def _dispatcher(function: Any, *, parallel: bool) -> Callable[..., Any]:
    # The serial and threaded builds need different names, or the linker would confuse them.
    build = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    build.__qualname__ += "_threaded" if parallel else "_serial"
    dispatcher = numba.njit(build, nogil=True, parallel=parallel, **_OPTIONS)
    dispatcher._cache = _StoredBuilds(function, parallel)
    return dispatcher


class _StoredBuilds(NullCache):
    """Sends Numba to the package's store.

    Its own cache keeps stale code after a helper in another file has changed, and raises in every
    run once a file was cut short, or on a full disk.
    """

    def __init__(self, function: Callable[..., Any], parallel: bool) -> None:
        called = sorted(_reachable(function, set()), key=lambda f: (f.__module__, f.__qualname__))
        versions = numba.__version__, sys.implementation.cache_tag
        self._recipe = function, tuple(called), parallel, versions

    def load_overload(self, signature: object, context: Any) -> CompileResult | None:
        name = entry_name(self._recipe, str(signature))
        entry = read_entry(name) if name else None
        if entry is None:
            return None
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(entry))

    def save_overload(self, signature: object, result: CompileResult) -> None:
        name = entry_name(self._recipe, str(signature))
        # Code that holds an address of this process is of no use to another.
        if name and not result.library.has_dynamic_globals:
            write_entry(name, serialize.dumps(result._reduce()))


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

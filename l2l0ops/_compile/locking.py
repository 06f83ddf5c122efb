"""The compilers' lock, which a fork waits for.

A child inherits its parent's locks, but only the thread that forked. Were another thread
compiling just then, the child would wait for ever on its lock, or find LLVM's tables half
written. So a fork first takes every lock of Numba and LLVM, and both processes then release them.
"""

import os

from llvmlite.binding import ffi
from numba.core.compiler_lock import global_compiler_lock
from numba.np.ufunc import parallel

#: Held while compiling, and while loading compiled code. LLVM serves one thread at a time.
compiler_lock = global_compiler_lock

# In the order that a compiling thread takes them.
_LOCKS = (compiler_lock, parallel._backend_init_thread_lock, ffi.lib._lock)


def _acquire_all() -> None:
    for lock in _LOCKS:
        lock.__enter__()


def _release_all() -> None:
    for lock in reversed(_LOCKS):
        lock.__exit__(None, None, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_acquire_all, after_in_parent=_release_all, after_in_child=_release_all
    )

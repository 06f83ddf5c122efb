"""Keeps compiled kernels and loops on disk, in the folders where Numba would keep its own.

An entry is named after all that shapes its code, the source included, so it is never stale. It
holds a checksum of that name and its content, so a damaged one is compiled again. Nothing here
raises: with no folder to write in, each process compiles for itself.
"""

import contextlib
import hashlib
import inspect
import time
from functools import cache
from pathlib import Path

import numba
import numpy as np
from numba.misc.appdirs import user_cache_dir

from l2l0ops._atomic import atomic_path
from l2l0ops._compile import processor

_FORMAT = "code1"
_MOST_ENTRIES = 2000  # A loop takes about 5 kB, and the few dozen kernels 100 kB each.
_HERE = Path(__file__).parent
_IMPORT_TIME = time.time()


class _Unnamable(Exception):
    """Another process could not tell whether it has the same thing."""


def entry_name(*recipe: object) -> str | None:
    """A name for a recipe of plain values, tuples and this package's functions; else None."""
    sources = {_HERE}
    try:
        text = _spelled((recipe, processor.target()), sources)
        text += "".join(sorted(map(_source_digest, sources)))
    except (_Unnamable, OSError):
        return None
    return f"{hashlib.sha256(text.encode()).hexdigest()[:40]}.{_FORMAT}"


def read_entry(name: str) -> bytes | None:
    """What was written under this name, if it is still whole."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            checksum, content = stored[:32], stored[32:]
            if checksum == _checksum(name, content):
                return content
    return None


def write_entry(name: str, content: bytes) -> None:
    """Store ``content`` in the first folder that takes it."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(folder / name) as temporary:
                temporary.write_bytes(_checksum(name, content) + content)
            _prune(folder)
            return


def _folders() -> list[Path]:
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "l2l0ops")]
    return [_HERE / "__pycache__" / "compiled", Path(user_cache_dir("numba", False), "l2l0ops")]


def _prune(folder: Path) -> None:
    """Each release leaves its entries behind, so drop the older half of a full folder."""
    entries = list(folder.glob("*.code*"))
    if len(entries) > _MOST_ENTRIES:
        with contextlib.suppress(OSError):  # Another process is at it too.
            for entry in sorted(entries, key=lambda each: each.stat().st_mtime)[
                : len(entries) // 2
            ]:
                entry.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _spelled(value: object, sources: set[Path]) -> str:
    """``value`` in words that every process would use. Adds the source of its functions."""
    if value is None or isinstance(value, int | float | str | np.dtype):
        return repr(value)
    if isinstance(value, tuple):
        return f"{type(value).__name__}({','.join(_spelled(each, sources) for each in value)})"
    if inspect.isfunction(value) and "<" not in value.__qualname__:
        folder = Path(inspect.getfile(inspect.unwrap(value))).parent
        if folder.is_relative_to(_HERE.parent):
            sources.add(folder)  # The function may use the constants and classes beside it.
            return f"{value.__module__}.{value.__qualname__}"
    raise _Unnamable


@cache
def _source_digest(folder: Path) -> str:
    paths = sorted(folder.rglob("*.py") if folder == _HERE else folder.glob("*.py"))
    digest = hashlib.sha256()
    for path in paths:
        digest.update(path.read_bytes())
    # After an upgrade or an edit, the files no longer say what this process is running.
    if not paths or any(path.stat().st_ctime > _IMPORT_TIME for path in paths):
        raise _Unnamable
    return digest.hexdigest()

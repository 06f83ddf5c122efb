"""Keeps compiled loops on disk, where Numba keeps its own.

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
from typing import Any

import numba
import numpy as np
from numba.misc.appdirs import user_cache_dir

from l2l0ops._atomic import atomic_path

_FORMAT = "loop1"
_MOST_ENTRIES = 2000  # Of about 5 kB each.
_HERE = Path(__file__).parent
_IMPORT_TIME = time.time()


class _Unnamable(Exception):
    """Another process could not tell whether it has the same thing."""


def entry_name(*recipe: Any) -> str | None:
    """A name for a recipe of plain values, tuples and this package's functions; else None."""
    folders = {_HERE}
    try:
        text = _spelled(recipe, folders) + "".join(map(_source_digest, sorted(folders)))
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
        return [Path(numba.config.CACHE_DIR, "l2l0ops_loops")]
    return [_HERE / "__pycache__" / "loops", Path(user_cache_dir("numba", False), "l2l0ops_loops")]


def _prune(folder: Path) -> None:
    """Each release leaves its entries behind, so drop the older half of a full folder."""
    entries = list(folder.glob("*.loop*"))
    if len(entries) > _MOST_ENTRIES:
        with contextlib.suppress(OSError):  # Another process is at it too.
            for entry in sorted(entries, key=lambda each: each.stat().st_mtime)[
                : len(entries) // 2
            ]:
                entry.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _spelled(value: Any, folders: set[Path]) -> str:
    """``value`` in words that every process would use. Adds the folders of its functions."""
    if value is None or isinstance(value, int | float | str | np.dtype):
        return repr(value)
    if isinstance(value, tuple):
        return f"{type(value).__name__}({','.join(_spelled(each, folders) for each in value)})"
    if inspect.isfunction(value) and "<" not in value.__qualname__:
        folder = Path(inspect.getfile(value)).parent
        if folder.is_relative_to(_HERE.parents[1]):
            folders.add(folder)
            return f"{value.__module__}.{value.__qualname__}"
    raise _Unnamable


@cache
def _source_digest(folder: Path) -> str:
    digest, paths = hashlib.sha256(), sorted(folder.glob("*.py"))
    for path in paths:
        digest.update(path.read_bytes())
    # After an upgrade or an edit, the files no longer say what this process is running.
    if not paths or any(path.stat().st_ctime > _IMPORT_TIME for path in paths):
        raise _Unnamable
    return digest.hexdigest()

"""Turn whatever goes wrong with a file into one line that names it."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_LONGEST_DETAIL = 200  # Decoders may quote a whole damaged record.
_ADVICE = {
    errno.ENOENT: "; check the name, and that any pattern is in quotes",
    errno.EACCES: "; ask for permission to read it",
    errno.EISDIR: "; name a file in it",
}


class ContentError(ValueError):
    """A reader's own finding about a file. `reading` adds the file's name."""


class HoldsScanError(ContentError):
    """An image was asked of a file that holds a scan."""

    def __init__(self) -> None:
        super().__init__("holds a scan, not an image; reconstruct it first")


def as_path(name: str, value: Any) -> Path:
    """Return the argument ``name`` as a path."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, got {type(value).__name__}")
    if not os.fspath(value):
        raise ValueError(f"{name} must be a file name, got an empty string")
    return Path(value).expanduser()


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Re-raise any failure as a one-line ValueError, OSError or MemoryError about ``path``.

    Decoders raise all kinds of exception on a damaged file. When blocks are nested, the
    innermost file is the one named.
    """
    try:
        yield
    except (ImportError, Warning):
        raise
    except Exception as error:
        if hasattr(error, "named_file"):
            raise
        named = _explain(error, os.fspath(path))
        vars(named)["named_file"] = True
        raise named from (None if isinstance(error, ContentError) else error)


def _explain(error: Exception, name: str) -> Exception:
    detail = " ".join(str(error).split()) or type(error).__name__
    if isinstance(error, ContentError):
        return ValueError(f"{name}: {detail}")
    if isinstance(error, MemoryError):
        # Our own checks raise the plain class with their advice. NumPy's is a subclass.
        is_ours = type(error) is MemoryError and error.args
        advice = "" if is_ours else "; check that it is intact, or read a part of it"
        return MemoryError(f"{name}: {detail}{advice}")
    if isinstance(error, OSError) and error.errno:
        named = type(error)(f"{name}: {os.strerror(error.errno)}{_ADVICE.get(error.errno, '')}")
        named.errno = error.errno
        return named
    return ValueError(
        f"{name}: cannot be read; it may be truncated or damaged ({detail[:_LONGEST_DETAIL]}); "
        "copy or export it again"
    )

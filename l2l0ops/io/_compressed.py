"""Files that were compressed whole, such as ``a.mrc.gz``. They are read as streams."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path

_OPENERS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    rb"\x1f\x8b\x08": gzip.GzipFile,
    rb"BZh\d1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ\0": lzma.LZMAFile,
}
_SUFFIXES = (".gz", ".bz2", ".xz")


def is_compressed(path: Path) -> bool:
    return _opener(path) is not None


def open_bytes(path: Path) -> BufferedIOBase:
    """Open the file's content, whether or not it is compressed."""
    opener = _opener(path)
    return opener(path) if opener else path.open("rb")


def plain_name(path: Path) -> Path:
    """Return the name that the file had before it was compressed."""
    return path.with_suffix("") if path.suffix.lower() in _SUFFIXES else path


def suffix_of(path: Path) -> str:
    return plain_name(path).suffix.lower()


def _opener(path: Path) -> Callable[[Path], BufferedIOBase] | None:
    with path.open("rb") as file:
        start = file.read(10)
    return next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), None)

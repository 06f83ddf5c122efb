"""Decoding a compressed scan once, where each slab of rows would decode every frame again."""

import contextlib
import logging
import secrets
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops._memory import format_bytes

#: The key, in a lazy variable's ``encoding``, of its `Unpacked`.
KEY = "l2l0ops_unpacked"
_BYTES_AT_ONCE = 2**26

_logger = logging.getLogger("l2l0ops")


class _Source(Protocol):
    """A lazy array that decodes what is asked of it."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def decoded(self, key: tuple[slice, ...]) -> NDArray[Any]: ...


class Unpacked:
    """A plain copy of (frame, row, column) values on disk, rows first, if one has been made.

    The process that made the file removes it. A worker that cannot see it reads the original.
    """

    def __init__(self, source: _Source) -> None:
        self._source = source
        self._path: Path | None = None

    def __deepcopy__(self, _: object) -> "Unpacked":
        return self  # xarray copies encodings, but a copied variable shares its source.

    def read(self, key: tuple[Any, ...]) -> NDArray[Any] | None:
        """The values at an outer index, or None if there is no copy."""
        if self._path is None or not self._path.exists():
            return None
        frames, rows, columns = self._source.shape
        values: NDArray[Any] = np.memmap(
            self._path, self._source.dtype, "r", 0, (rows, frames, columns)
        )
        values = values.swapaxes(0, 1)
        if not any(isinstance(part, np.ndarray) for part in key):
            return np.array(values[key], order="C")
        picks = [np.arange(length)[part] for length, part in zip(values.shape, key, strict=True)]
        picked = np.array(values[np.ix_(*map(np.atleast_1d, picks))])
        return picked.reshape([pick.size for pick in picks if pick.ndim])

    def make(self, folder: Path, wanted: int) -> None:
        """Decode into ``folder``, unless only a small part, of ``wanted`` values, will be read."""
        frames, rows, columns = self._source.shape
        if self._path is not None or 4 * wanted < frames * rows * columns:
            return
        frame_bytes = rows * columns * self._source.dtype.itemsize
        if 2 * frames * frame_bytes > shutil.disk_usage(folder).free:
            _logger.warning(
                "%s has no room for a decoded copy of %s, so each slab will decode all of %s",
                *(folder, format_bytes(frames * frame_bytes), self._source.path),
            )
            return
        _logger.info("Decoding %d frames of %s once, for all slabs", frames, self._source.path)
        path = folder.resolve() / f"l2l0ops-decoded-{secrets.token_hex(6)}.tmp"
        weakref.finalize(self, _remove, path)
        step = max(_BYTES_AT_ONCE // frame_bytes, 1)
        # Unlike a mapped file, a plain write reports a full disk.
        with path.open("wb") as file:
            for first in range(0, frames, step):
                some = self._source.decoded((slice(first, first + step), slice(None), slice(None)))
                for row in range(rows):
                    file.seek((row * frames + first) * columns * some.itemsize)
                    file.write(some[:, row].tobytes())
        self._path = path


def unpack(scan: xr.Dataset, folder: Path | None = None) -> None:
    """Decode what is compressed in a scan of several slabs, into ``folder`` or a temporary one."""
    if len(scan["projections"].chunksizes.get("row", ())) < 2:
        return
    for variable in scan.data_vars.values():
        if copy := variable.encoding.get(KEY):
            copy.make(folder or Path(tempfile.gettempdir()), variable.size)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()

"""Streams of an OLE compound file, read in part and without parsing the file again."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import olefile
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError

#: A stream's (offset, length) runs in the file; or its bytes, if it is too short to have sectors.
Location = tuple[tuple[int, int], ...] | bytes

_LARGEST_RECORD = 2**26


class Compound:
    """An open file. Names match in any letter case."""

    def __init__(self, path: Path, ole: olefile.OleFileIO) -> None:
        self._path = path
        self._ole = ole
        self._next = np.asarray(ole.fat, np.int64)
        self._run_ends = np.flatnonzero(self._next != np.arange(self._next.size) + 1)

    def values(self, name: str, dtype: str) -> NDArray[Any]:
        """Return a record, which is empty if there is none."""
        entry = self._entry(name)
        if entry is None:
            return np.zeros(0, dtype)
        if entry.size > _LARGEST_RECORD:
            raise ContentError(f"is damaged: {name} declares {entry.size:,} bytes; copy it again")
        data = self._ole.openstream(name).read()
        return np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize)

    def value(self, name: str, dtype: str, default: float | None = None) -> float:
        found = self.values(name, dtype)
        if found.size and np.isfinite(found[0]):
            return float(found[0])
        if default is None:
            raise ContentError(
                f"has no {name}, so it is damaged or is not a Zeiss file; "
                "copy it again, or export it as TIFF"
            )
        return default

    def has(self, name: str) -> bool:
        return self._entry(name) is not None

    def images(self, names: Sequence[str], shape: tuple[int, int], dtype: str) -> "Images":
        size = shape[0] * shape[1] * np.dtype(dtype).itemsize
        locations = tuple(self._locate(name, size) for name in names)
        return Images(self._path, locations, (len(names), *shape), np.dtype(dtype))

    def _entry(self, name: str) -> olefile.olefile.OleDirectoryEntry | None:
        entry = self._ole.root
        for part in name.lower().split("/"):
            if (entry := entry.kids_dict.get(part)) is None:
                return None
        return entry

    def _locate(self, name: str, size: int) -> Location:
        entry = self._entry(name)
        if entry is None or entry.size != size:
            state = "is missing" if entry is None else f"has {entry.size} bytes instead of {size}"
            raise ContentError(f"is truncated or damaged: {name} {state}; copy it again")
        if size < self._ole.minisectorcutoff:
            return bytes(self._ole.openstream(name).read())
        step = self._ole.sectorsize
        end = self._path.stat().st_size
        sector = entry.isectStart
        runs = []
        while size > 0:
            run = np.searchsorted(self._run_ends, sector)
            last = int(self._run_ends[run]) if run < self._run_ends.size else -1
            length = min((last - sector + 1) * step, size)
            if length <= 0 or size > end or (sector + 1) * step + length > end:
                raise ContentError(f"is truncated or damaged: {name} is cut short; copy it again")
            runs.append(((sector + 1) * step, length))
            size -= length
            sector = int(self._next[last])
        return tuple(runs)


@dataclasses.dataclass(frozen=True)
class Images:
    """One stream for each image. Only the rows asked for are read."""

    path: Path
    locations: tuple[Location, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        chosen = [range(length)[part] for length, part in zip(self.shape, key, strict=True)]
        values = np.empty([len(each) for each in chosen], self.dtype)
        if not values.size:
            return values
        row_bytes = self.shape[2] * self.dtype.itemsize
        start = chosen[1][0] * row_bytes
        stop = (chosen[1][-1] + 1) * row_bytes
        for index, location in enumerate(self.locations[key[0]]):
            band = np.frombuffer(self._read(location, start, stop), self.dtype)
            values[index] = band.reshape(-1, self.shape[2])[:: chosen[1].step, key[2]]
        return values

    def _read(self, location: Location, start: int, stop: int) -> bytes:
        if isinstance(location, bytes):
            return location[start:stop]
        parts = []
        with self.path.open("rb") as file:
            for offset, length in location:
                if start < length and stop > 0:
                    file.seek(offset + max(start, 0))
                    parts.append(file.read(min(stop, length) - max(start, 0)))
                start -= length
                stop -= length
        return b"".join(parts)

"""Arrays that stay in their file until a part of them is needed."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from l2l0ops._memory import format_bytes, require_memory
from l2l0ops.io._compressed import is_compressed, open_bytes
from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._unpacking import KEY, Unpacked

LONGEST_AXIS = 10_000_000


class Stored(Protocol):
    """An array that can be cut with one forward slice for each axis, as NumPy's can.

    Those on disk open their file for each read. So they can be pickled and shared
    between threads, and there is nothing to close. One that is compressed says in
    ``compressed_block`` the shape of what it decodes at once.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: tuple[slice, ...], /) -> NDArray[Any]: ...


@dataclasses.dataclass(frozen=True)
class RawArray:
    """Plain values that start ``offset`` bytes into a file, which may be compressed whole."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran_order: bool = False

    def __post_init__(self) -> None:
        declared, size = self.offset + count_bytes(self), self.path.stat().st_size
        if size < declared and not is_compressed(self.path):
            raise ContentError(
                f"is truncated or damaged: its header declares shape {self.shape}, which takes "
                f"{format_bytes(declared)}, but it holds {format_bytes(size)}; copy it again"
            )

    @property
    def compressed_block(self) -> tuple[int, ...] | None:
        return self.shape if is_compressed(self.path) else None

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        if self.fortran_order:
            transposed = RawArray(self.path, self.offset, self.shape[::-1], self.dtype)
            return np.ascontiguousarray(transposed[key[::-1]].T)
        if is_compressed(self.path):
            return self._streamed(key)
        return np.array(np.memmap(self.path, self.dtype, "r", self.offset, self.shape)[key])

    def _streamed(self, key: tuple[slice, ...]) -> NDArray[Any]:
        size = count_bytes(self) // self.shape[0]
        require_memory(2 * size, what="unpacking a plane", advice="unpack the file first")
        values = np.empty(shape_of_part(self.shape, key), self.dtype)
        with open_bytes(self.path) as file:
            for place, index in enumerate(range(self.shape[0])[key[0]]):
                file.seek(self.offset + index * size)
                plane = np.frombuffer(file.read(size), self.dtype).reshape(self.shape[1:])
                values[place] = plane[key[1:]]
        return values


def shape_of_part(shape: tuple[int, ...], key: tuple[slice, ...]) -> list[int]:
    return [len(range(length)[part]) for length, part in zip(shape, key, strict=True)]


def count_bytes(array: Any) -> int:
    """Return an array's size as a Python integer, which no header can overflow."""
    return math.prod(map(int, array.shape)) * array.dtype.itemsize


def check_array(array: Any, what: str) -> None:
    """Refuse an array that is empty, not real, or too long even to be indexed."""
    if array.dtype.kind not in "biuf":
        raise ContentError(
            f"{what} must hold real numbers, got dtype {array.dtype}; "
            "convert it, or take its real part"
        )
    if array.shape is None or 0 in array.shape:
        raise ContentError(
            f"{what} is empty: its shape is {array.shape}; check the program that made it"
        )
    if max(array.shape, default=1) > LONGEST_AXIS:
        raise MemoryError(
            f"{what} declares shape {array.shape}, which needs {format_bytes(count_bytes(array))} "
            f"of memory and is past the limit of {LONGEST_AXIS:,} along an axis; "
            "check that the file is intact, or split it"
        )


def lazy_variable(
    stored: Stored,
    stored_dims: Sequence[str],
    dims: Sequence[str],
    *,
    path: Path,
    chosen: dict[str, NDArray[np.intp]] | None = None,
) -> xr.Variable:
    """Return the ``chosen`` indices of ``stored``, with its axes in the order ``dims``.

    A dimension that ``stored`` lacks has length 1. Of one that ``dims`` lacks, the first
    element is taken. Errors in later reads name ``path``.
    """
    indices = {dim: np.arange(n) for dim, n in zip(stored_dims, stored.shape, strict=True)}
    indices |= chosen or {}
    selection = _Selection(
        stored, stored_dims, {dim: indices.get(dim, np.arange(1)) for dim in dims}, path
    )
    encoding = {}
    is_scan = len(dims) == 3 and dims[1] == "row" and "row" in stored_dims
    if is_scan and _is_decoded_along(stored, list(stored_dims).index("row")):
        encoding[KEY] = selection.unpacked = Unpacked(selection)
    return xr.Variable(dims, indexing.LazilyIndexedArray(selection), encoding=encoding)


def _is_decoded_along(stored: Stored, axis: int) -> bool:
    """Whether reading a slab along ``axis`` would decode much more than the slab."""
    block = getattr(stored, "compressed_block", None)
    return block is not None and block[axis] > 8


class _Selection(BackendArray):
    """Selects and transposes while reading; xarray's lazy transpose indexes every element."""

    def __init__(
        self,
        stored: Stored,
        stored_dims: Sequence[str],
        indices: dict[str, NDArray[np.intp]],
        path: Path,
    ) -> None:
        self.stored, self.stored_dims, self.indices, self.path = stored, stored_dims, indices, path
        self.shape = tuple(map(len, indices.values()))
        self.dtype = stored.dtype.newbyteorder("=")
        self.unpacked: Unpacked | None = None

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        values = None if self.unpacked is None else self.unpacked.read(key)
        return self.decoded(key) if values is None else values

    def decoded(self, key: tuple[Any, ...]) -> NDArray[Any]:
        wanted = [axis[part] for axis, part in zip(self.indices.values(), key, strict=True)]
        runs = [list(_runs(np.atleast_1d(axis))) for axis in wanted]
        with reading(self.path):
            if all(len(axis) == 1 for axis in runs):
                block = self._block([axis[0][1] for axis in runs])
                values = np.array(block, self.dtype, order="C", copy=self._must_copy(block))
            else:
                values = np.empty([axis.size for axis in wanted], self.dtype)
                for pieces in itertools.product(*runs):
                    targets, sources = zip(*pieces, strict=True)
                    values[targets] = self._block(sources)
        return values.reshape([axis.size for axis in wanted if axis.ndim])

    def _must_copy(self, block: NDArray[Any]) -> bool | None:
        return True if isinstance(self.stored, np.ndarray) or not block.flags.writeable else None

    def _block(self, slices: Sequence[slice]) -> NDArray[Any]:
        parts = dict(zip(self.indices, slices, strict=True))
        block = self.stored[tuple(parts.get(dim, slice(0, 1)) for dim in self.stored_dims)]
        dropped = {dim: 0 for dim in self.stored_dims if dim not in parts}
        return xr.Variable(self.stored_dims, block).isel(dropped).set_dims(list(parts)).values


def _runs(indices: NDArray[np.intp]) -> Iterator[tuple[slice, slice]]:
    """Split indices into evenly rising runs. Yield each one's place, and the run as a slice."""
    values = indices.tolist()
    start = 0
    while start < len(values):
        stop = start + 1
        step = max(values[stop] - values[start], 1) if stop < len(values) else 1
        while stop < len(values) and values[stop] - values[stop - 1] == step:
            stop += 1
        yield slice(start, stop), slice(values[start], values[stop - 1] + 1, step)
        start = stop

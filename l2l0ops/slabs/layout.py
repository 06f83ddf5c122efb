"""Where the slabs lie. That follows from the data's shape and chunks, never from the workers."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from l2l0ops._arrays import Array

if TYPE_CHECKING:
    import dask.array
    import xarray as xr

#: Slices on either side of a slab. The pull of a penalty across a cut dies away within them.
OVERLAP = 8
#: Thinner chunks, such as one for each file, are no choice of a thickness.
THINNEST = 8
_USUAL_VOXELS, _FEWEST_VOXELS = 2**24, 2**21


def usual_thickness(slice_size: int) -> int:
    """From 16 to 64 slices, or more if they are too small to be worth a task."""
    thickness = min(max(_USUAL_VOXELS // slice_size, 16), 64)
    return max(thickness, _FEWEST_VOXELS // slice_size)


@dataclass(frozen=True)
class Layout:
    """Slabs along ``axis``, each solved with ``overlap`` more slices on either side.

    ``dim`` is the input's dimension whose chunks gave the ``thickness``.
    """

    dim: Hashable
    axis: int
    length: int
    thickness: int
    overlap: int = 0

    @classmethod
    def of(cls, data: "xr.DataArray", dim: Hashable, slice_size: int, overlap: int = 0) -> "Layout":
        """One slab for each chunk."""
        thickness = max(data.chunksizes[dim])
        if thickness < THINNEST:
            thickness = usual_thickness(slice_size)
        length = data.sizes[dim]
        return cls(dim, data.dims.index(dim), length, min(thickness, length), overlap)

    def __len__(self) -> int:
        return math.ceil(self.length / self.thickness)

    def core(self, slab: int) -> range:
        """The slices that a slab gives to the result."""
        return range(self.length)[slab * self.thickness :][: self.thickness]

    def extent(self, slab: int) -> range:
        """The slices that it is solved on."""
        return widened(self.core(slab), self.overlap, self.length)

    @property
    def thicknesses(self) -> tuple[int, ...]:
        return tuple(len(self.core(slab)) for slab in range(len(self)))

    @property
    def widths(self) -> tuple[int, ...]:
        """The thicknesses with their overlaps."""
        return tuple(len(self.extent(slab)) for slab in range(len(self)))

    def index(self, slices: range) -> tuple[slice, ...]:
        return (*[slice(None)] * self.axis, slice(slices.start, slices.stop))

    def block(self, slab: int, ndim: int) -> tuple[int, ...]:
        """A slab's place among the blocks of a Dask array."""
        return tuple(slab * (axis == self.axis) for axis in range(ndim))

    def cores(self, array: "dask.array.Array") -> "dask.array.Array":
        """``array`` with one block for each slab."""
        return self._in_blocks(array, self.thicknesses)

    def extents(self, array: "dask.array.Array") -> "dask.array.Array":
        """A longer array, whose blocks are the slabs with their overlaps."""
        import dask.array

        cores = self.cores(array)
        parts = [cores[self.index(self.extent(slab))] for slab in range(len(self))]
        return self._in_blocks(dask.array.concatenate(parts, self.axis), self.widths)

    def _in_blocks(self, array: "dask.array.Array", lengths: tuple[int, ...]) -> "dask.array.Array":
        chunks = dict.fromkeys(range(array.ndim), -1) | {self.axis: lengths}
        # The other method shuffles the whole array, even if one slab is wanted.
        return array.rechunk(chunks, method="tasks")


def widened(slices: range, overlap: int, length: int) -> range:
    return range(max(slices.start - overlap, 0), min(slices.stop + overlap, length))


def part_of(values: Array, held: range, wanted: range, axis: int) -> Array:
    """A copy of the ``wanted`` slices, from ``values`` that hold the slices ``held``."""
    return values.take(range(wanted.start - held.start, wanted.stop - held.start), axis)

"""Where the slabs lie. That follows from the data's shape and chunks, never from the workers."""

import math
from dataclasses import dataclass
from typing import Any

# Thinner chunks, such as one for each file, are no choice of a thickness.
THINNEST = 8
_USUAL_VOXELS, _FEWEST_VOXELS = 2**24, 2**21


def usual_thickness(slice_size: int) -> int:
    """From 16 to 64 slices, or more if they are too small to be worth a task."""
    thickness = min(max(_USUAL_VOXELS // slice_size, 16), 64)
    return max(thickness, _FEWEST_VOXELS // slice_size)


@dataclass(frozen=True)
class Layout:
    """Slabs along ``axis``, each solved with ``overlap`` more slices on either side."""

    axis: int
    length: int
    thickness: int
    overlap: int

    @classmethod
    def of(cls, array: Any, axis: int, overlap: int, slice_size: int) -> "Layout":
        """One slab for each chunk of a Dask array."""
        thickness, length = max(array.chunks[axis]), array.shape[axis]
        if thickness < THINNEST:
            thickness = usual_thickness(slice_size)
        return cls(axis, length, min(thickness, length), overlap)

    def __len__(self) -> int:
        return math.ceil(self.length / self.thickness)

    def core(self, slab: int) -> range:
        """The slices that a slab gives to the result."""
        return range(slab * self.thickness, min((slab + 1) * self.thickness, self.length))

    def extent(self, slab: int) -> range:
        """The slices that it is solved on."""
        core = self.core(slab)
        return range(max(core.start - self.overlap, 0), min(core.stop + self.overlap, self.length))

    @property
    def widest(self) -> int:
        return max(len(self.extent(slab)) for slab in range(len(self)))

    @property
    def solved(self) -> int:
        """The slices of all slabs, overlaps included."""
        return sum(len(self.extent(slab)) for slab in range(len(self)))

    def share(self, nbytes: float) -> float:
        """The widest slab's part of what the whole volume would take."""
        return nbytes * self.widest / self.length

    def index(self, start: int, stop: int) -> tuple[slice, ...]:
        return (*[slice(None)] * self.axis, slice(start, stop))

    def cores(self, array: Any) -> Any:
        """``array`` with one block for each slab."""
        return self._blocks(array, self.thickness)

    def extents(self, array: Any) -> Any:
        """A longer array, whose blocks are the slabs with their overlaps."""
        import dask.array

        cores, spans = self.cores(array), [self.extent(slab) for slab in range(len(self))]
        parts = [cores[self.index(span.start, span.stop)] for span in spans]
        return self._blocks(dask.array.concatenate(parts, self.axis), tuple(map(len, spans)))

    def _blocks(self, array: Any, lengths: Any) -> Any:
        chunks = dict.fromkeys(range(array.ndim), -1) | {self.axis: lengths}
        # The other method shuffles the whole array, even if one slab is wanted.
        return array.rechunk(chunks, method="tasks")

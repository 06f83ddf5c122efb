"""What the user knows of a scanned object: its bounds, its support and its materials."""

from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._validation import integer
from l2l0ops.solvers.bounds.limits import Limits, checked_bounds
from l2l0ops.tomography.iterative.materials import estimate_materials
from l2l0ops.tomography.iterative.model import confined
from l2l0ops.tomography.iterative.support import Circle
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tuning.model import UNBOUNDED, Bounds, Limit
from l2l0ops.tuning.parameters import Chosen, Parameters

Window = tuple[slice | EllipsisType, ...]

_MOST_MATERIALS = 5


@dataclass(frozen=True, eq=False)
class Specimen:
    """The keywords of `reconstruct` that have these names.

    ``support`` is "circle" until one is found, or a mask in the result's shape or a slice's.
    """

    materials: int | None = None
    support: str | Circle | NDArray[np.bool_] | None = None
    bounds: Limits | None = None

    @classmethod
    def of(
        cls, materials: int | None, support: ArrayLike | str | None, bounds: Limits | None
    ) -> Self:
        """It refuses what can be seen to be wrong without a grid."""
        if materials is not None:
            materials = integer("materials", materials, minimum=1)
            if materials > _MOST_MATERIALS:
                raise ValueError(
                    f"materials must be at most {_MOST_MATERIALS}, got {materials}; leave it out "
                    "for an object with more"
                )
        specimen = cls(materials, _checked_support(support), bounds)
        if not specimen.has_array_bounds:
            checked_bounds(bounds, (), np.dtype(np.float32))
        return specimen

    @property
    def has_array_bounds(self) -> bool:
        return isinstance(self.bounds, tuple | list) and any(map(np.ndim, self.bounds))

    @property
    def has_depth(self) -> bool:
        return isinstance(self.support, np.ndarray) and self.support.ndim == 3

    def confine(self, tomogram: Tomogram, window: Window) -> tuple[Tomogram, Bounds]:
        """The tomogram with what holds in any part of it, and the exact bounds on its image.

        The result is the part ``window`` of that image.
        """
        numbers, bounds = self._bounds(tomogram, window)
        tomogram = replace(tomogram, bounds=numbers)
        if isinstance(self.support, Circle):
            support = self.support.coverage(tomogram.vol_geom)
        elif isinstance(self.support, np.ndarray):
            seen = _shape_in(tomogram, window)[tomogram.scan.channel is not None :]
            if self.support.shape not in (seen, seen[-2:]):
                raise ValueError(
                    f"support must have the image's shape {seen}, got {self.support.shape}"
                )
            support = np.zeros(tomogram.shape[-2:], np.float32)
            support[window[-2:]] = self.support.reshape(-1, *seen[-2:]).any(axis=0)
        else:
            return tomogram, bounds
        is_inside = support > 0
        if self.has_depth:
            is_inside = np.broadcast_to(is_inside, tomogram.shape).copy()
            is_inside[window] = self.support
        return replace(tomogram, support=support), confined(bounds, is_inside, tomogram.shape)

    def with_levels(self, given: Parameters, tomogram: Tomogram) -> Parameters:
        """``given``, with the levels of the materials and the beam's hardening."""
        if (self.materials or given.levels) and tomogram.scan.channel is not None:
            raise ValueError("materials have one level each, so they cannot go with channel_axis")
        if self.materials is None:
            return given
        if given.levels is not None:
            if len(given.levels) != self.materials:
                raise ValueError(
                    f"materials is {self.materials}, but the parameters have {len(given.levels)}"
                )
            return given
        noise = Chosen.of(given).noise
        found = estimate_materials(tomogram.few_rows(), noise, self.materials, given.hardening)
        if found is None:
            raise ValueError(
                f"materials is {self.materials}, but the image does not have so many levels above "
                "air; give fewer, or leave it out"
            )
        return replace(given, levels=found.levels, hardening=found.hardening)

    def _bounds(self, tomogram: Tomogram, window: Window) -> tuple[Bounds, Bounds]:
        """As numbers that hold everywhere, and as they are on the tomogram's grid."""
        seen = _shape_in(tomogram, window)
        has_channels = tomogram.scan.channel is not None
        shape = (*seen[1:], seen[0]) if has_channels else seen
        checked = checked_bounds(self.bounds, shape, np.dtype(np.float32))
        if checked is None:
            return UNBOUNDED, UNBOUNDED

        def laid_out(side: Limit, loosest: float) -> tuple[Limit, Limit]:
            number = loosest if np.isfinite(loosest) else None
            if not isinstance(side, np.ndarray):
                return number, number
            values = side.reshape(shape)
            padded = np.full(tomogram.shape, loosest, np.float32)
            padded[window] = np.moveaxis(values, -1, 0) if has_channels else values
            return number, padded

        least, lower = laid_out(checked.lower, float(np.min(checked.lower)))
        most, upper = laid_out(checked.upper, float(np.max(checked.upper)))
        return (least, most), (lower, upper)


def _checked_support(support: ArrayLike | str | None) -> str | NDArray[np.bool_] | None:
    if support is None or (isinstance(support, str) and support == "circle"):
        return support
    mask = np.asarray(support)
    if mask.dtype.kind not in "biuf" or mask.ndim not in (2, 3) or np.isnan(mask).any():
        shown = repr(support) if isinstance(support, str) else f"{mask.dtype} of shape {mask.shape}"
        raise ValueError(f"support must be 'circle' or a mask of the image, got {shown}")
    if not mask.any():
        raise ValueError("support must be true where the object may lie, but it is all false")
    return np.asarray(mask != 0)


def _shape_in(tomogram: Tomogram, window: Window) -> tuple[int, ...]:
    return np.broadcast_to(0, tomogram.shape)[window].shape

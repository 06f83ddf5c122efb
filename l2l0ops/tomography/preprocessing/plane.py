"""A scan as slices that are seen from above, small enough for trial reconstructions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography import Grid
from l2l0ops.tomography.coverage import view_directions
from l2l0ops.tomography.geometry import Views, read_views
from l2l0ops.tomography.geometry.pairing import cell_size_at
from l2l0ops.tomography.geometry.views import as_proj_geom

from .binning import bin_detector

_LARGEST_TILT = 0.05


@dataclass(frozen=True, eq=False)
class Plane:
    """The 2D geometry that each row of a scan has, or nearly has."""

    views: Views

    @classmethod
    def of(cls, proj_geom: dict[str, Any]) -> "Plane | None":
        """None for an orbit that does not circle the z axis."""
        views = read_views(proj_geom)
        if len(views.cells) == 1:
            return cls(views)
        along = views.steps / np.linalg.norm(views.steps, axis=2, keepdims=True)
        tilt = max(np.abs(along[:, 0, 1:]).max(), np.abs(along[:, 1, 0]).max())
        height = np.abs(views.steps[:, 0, 0]).max()
        if views.divergent:
            is_level = np.ptp(views.source[:, 0]) < 2 * height
        else:
            is_level = np.abs(views.source[:, 0]).max() < _LARGEST_TILT
        middle = views.corner + (views.cells[0] - 1) / 2 * views.steps[:, 0]
        is_circular = tilt < _LARGEST_TILT and is_level
        return cls(replace(views, corner=middle).plane()) if is_circular else None

    @property
    def columns(self) -> int:
        return self.views.cells[-1]

    @cached_property
    def proj_geom(self) -> dict[str, Any]:
        return as_proj_geom(self.views)

    @cached_property
    def pixel(self) -> float:
        """The distance between rays at the axis."""
        return float(cell_size_at(np.zeros(2), self.views)[-1])

    @cached_property
    def offsets(self) -> NDArray[np.float64]:
        """How far each (view, column) ray passes from the axis. It rises with the column."""
        point, direction = self.views.rays()
        crossed = point[0] * direction[1] - point[1] * direction[0]
        offsets = crossed / np.linalg.norm(direction, axis=0)
        return np.asarray(offsets * np.sign(offsets[:, -1:] - offsets[:, :1]))

    @cached_property
    def directions(self) -> NDArray[np.float64]:
        return view_directions(self.views)

    @property
    def arc(self) -> float:
        """The angle that the views cover, which for a full turn is 2π less one step."""
        ordered = np.sort(self.directions)
        return float(2 * np.pi - np.diff(ordered, append=ordered[0] + 2 * np.pi).max())

    @property
    def source_distance(self) -> float:
        distances = np.linalg.norm(self.views.source, axis=1)
        return float(distances.min()) if self.views.divergent else np.inf

    def grid(self, size: int) -> dict[str, Any]:
        return Grid((size, size), spacing=self.pixel)

    def padded(self, before: int, after: int) -> "Plane":
        return Plane(with_columns(self.views, -before, 1, before + self.columns + after))

    def binned(self, factor: int) -> "Plane":
        """As `binned_columns` leaves it."""
        return Plane(with_columns(self.views, (factor - 1) / 2, factor, self.columns // factor))

    def spread_views(self, most: int) -> NDArray[np.intp]:
        """The indices of at most so many views, from all over the arc and in order of angle."""
        order = np.argsort(np.unwrap(self.directions), kind="stable")
        return order[np.unique(np.linspace(0, len(order) - 1, most).round().astype(int))]

    def __getitem__(self, chosen: NDArray[np.intp] | NDArray[np.bool_]) -> "Plane":
        return Plane(self.views[chosen])


def binned_columns(sinogram: NDArray[Any], factor: int) -> NDArray[np.float32]:
    return np.asarray(bin_detector(sinogram, columns=factor), np.float32)


def with_columns(views: Views, first: float, step: float, count: int) -> Views:
    """``views`` with cells at ``first``, ``first + step`` and so on, in the present columns."""
    steps = views.steps.copy()
    steps[:, -1] *= step
    corner = views.corner + first * views.steps[:, -1]
    return replace(views, cells=(*views.cells[:-1], count), corner=corner, steps=steps)


def in_order(proj_geom: dict[str, Any]) -> NDArray[np.intp]:
    """The indices of the views, in order of their angles."""
    return np.argsort(np.unwrap(view_directions(read_views(proj_geom))), kind="stable")

"""A small, clean and sorted copy of a sinogram, on which its geometry is estimated.

A fan's rays are regrouped into parallel views, as in Kak and Slaney, *Principles of Computerized
Tomographic Imaging*, section 3.4.3.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from l2l0ops._validation import positive
from l2l0ops.tomography.angles import checked_angles

from ._stack import Array, as_stack, attribute, mean, ordered
from .filling import filled
from .outliers import still_spikes, without_zingers
from .turn import unwound

_BANDS, _ROWS = 4, 12
_FLAT = 0.01  # Rays that climb by less than this lie in a plane.
_FINEST_STEP = np.radians(1.0)
_WIDEST_BRIDGE = np.radians(46.0)


@dataclass(frozen=True)
class Projections:
    """Finite ``values`` as (angle, band of rows, column), at rising ``angles`` within a turn."""

    values: Array
    angles: Array
    source_detector: float | None

    @property
    def columns(self) -> int:
        return self.values.shape[-1]

    def fan_angles(self, center: float) -> Array:
        """The angle γ between each column's ray and the ray through the axis."""
        return np.arctan((np.arange(self.columns) - center) / (self.source_detector or np.inf))

    def offsets(self, center: float) -> tuple[Array, Array]:
        """Each ray's distance from the axis, and the spacing of the rays, in magnified cells."""
        cosine = np.cos(self.fan_angles(center))
        return (np.arange(self.columns) - center) * cosine, cosine**3

    def parallel(self, directions: Array, center: float) -> Array:
        """In each column, the ray that runs along each of ``directions``; NaN if not scanned.

        The ray at fan angle γ in the view at β belongs to the parallel view at β − γ.
        """
        knots, cubics = self._spline
        first, slack = self.angles[0], 1e-5
        wanted = directions[:, None] + self.fan_angles(center)
        wanted = (wanted - first + slack) % (2 * np.pi) + first - slack
        piece = np.clip(np.searchsorted(knots, wanted) - 1, 0, len(knots) - 2)
        past, width = wanted - knots[piece], np.diff(knots)[piece]
        result = np.zeros((*piece.shape, self.values.shape[1]))
        for coefficients in cubics:
            result = result * past[..., None] + coefficients[piece, :, np.arange(self.columns)]
        on_a_view = np.minimum(np.abs(past), np.abs(width - past)) <= slack
        result[~on_a_view & ((past > width) | (width > self._longest_step))] = np.nan
        return result.transpose(0, 2, 1)

    @cached_property
    def _longest_step(self) -> float:
        """The widest gap between views that is part of the sampling, not a missing wedge."""
        return min(_WIDEST_BRIDGE, 6 * float(np.median(np.diff(self.angles))))

    @cached_property
    def _spline(self) -> tuple[Array, Array]:
        knots, values = self.angles, self.values
        if knots[0] + 2 * np.pi - knots[-1] <= self._longest_step:
            knots, values = np.append(knots, knots[0] + 2 * np.pi), np.vstack([values, values[:1]])
            return knots, CubicSpline(knots, values, bc_type="periodic").c
        return knots, CubicSpline(knots, values).c


def read_projections(
    sinogram: Any, angles: Any, source_detector: float | None, *, rows: int = _ROWS
) -> Projections:
    """Check a user's arguments, and condense a few rows of the sinogram."""
    data = ordered("sinogram", sinogram)
    angles = _angles(sinogram, angles, data.shape[0])
    source_detector = _source_detector(sinogram, source_detector)
    if source_detector is not None and source_detector < data.shape[2] / 4:
        raise ValueError(
            f"source_detector must be in detector pixels, got {source_detector}, which would "
            f"spread {data.shape[2]} columns over a fan of more than 126 degrees"
        )
    if source_detector is not None and getattr(sinogram, "attrs", {}).get("beam") != "fan":
        data = data[:, rows_near_source(data, attribute(sinogram, "center_row"), source_detector)]
    order = np.argsort(unwound(angles), kind="stable")
    return condensed(
        without_zingers(sample_rows(data, rows)[order]), angles[order], source_detector
    )


def condensed(stack: Array, angles: Array, source_detector: float | None) -> Projections:
    """(angle, row, column) line integrals without zingers, as a few bands and a view a degree."""
    angles = unwound(angles)
    order = np.argsort(angles, kind="stable")
    stack, angles = stack[order], angles[order]
    stack[:, still_spikes(stack)] = np.nan
    if np.isnan(stack).any():
        alive = ~np.isnan(stack).all(axis=(1, 2))
        stack, angles = filled(stack[alive]), angles[alive]

    # The odd offset keeps evenly spaced views off the borders between groups.
    step = min(_FINEST_STEP, max(float(np.ptp(angles)), 1e-3) / 60)
    labels = np.floor((angles - angles[0]) / step + 0.0137)
    _, starts, counts = np.unique(labels, return_index=True, return_counts=True)
    bands = np.array_split(stack, min(_BANDS, stack.shape[1]), axis=1)
    values = np.stack([mean(band, axis=1) for band in bands], axis=1)
    values = np.add.reduceat(values, starts) / counts[:, None, None]
    return Projections(values, np.add.reduceat(angles, starts) / counts, source_detector)


def sample_rows(data: Any, most: int = _ROWS) -> Array:
    """Load a few live rows, evenly spread, of an (angle, row, column) array."""
    rows = data.shape[1]
    count = min(rows, most)
    indices = ((2 * np.arange(count) + 1) * rows // (2 * count)).tolist()
    if isinstance(data, xr.Variable):
        data, indices = data[:, indices].values, list(range(count))
    stack = np.concatenate([as_stack("sinogram", data[:, row]) for row in indices], axis=1)
    alive = ~np.isnan(stack).all(axis=(0, 2))
    if not alive.any():
        raise ValueError(f"sinogram has no finite sample in the {count} rows that were examined")
    return stack if alive.all() else stack[:, alive]


def rows_near_source(data: Any, center_row: float | None, source_detector: float) -> slice:
    """Of a cone's (angle, row, column) rows that see the object, those most like a fan beam."""
    views, rows, _ = data.shape
    few = np.nan_to_num(np.array(data[:: max(1, views // 4)], np.float32), posinf=0, neginf=0)
    shadow = np.median(few.std(axis=2), axis=0)
    distance = np.abs(np.arange(rows) - ((rows - 1) / 2 if center_row is None else center_row))
    distance[shadow < np.quantile(shadow, 0.95) / 2] = np.inf
    near = np.flatnonzero(distance <= distance.min() + max(1.0, _FLAT * source_detector))
    return slice(near[0], near[-1] + 1)


def _angles(sinogram: Any, angles: Any, views: int) -> Array:
    if angles is None and isinstance(sinogram, xr.DataArray) and "angle" in sinogram.coords:
        angles = sinogram.coords["angle"]
    if angles is None:
        raise ValueError("angles must be given, in radians, unless sinogram has them; got None")
    angles = checked_angles(angles)
    if angles.shape != (views,):
        raise ValueError(
            f"angles must hold one value for each of the {views} views on the sinogram's first "
            f"axis, got shape {angles.shape}"
        )
    return angles


def _source_detector(sinogram: Any, given: Any) -> float | None:
    if given is not None:
        return positive("source_detector", given)
    attrs = sinogram.attrs if isinstance(sinogram, xr.DataArray) else {}
    if attrs.get("beam", "fan" if "source_origin" in attrs else "parallel") == "parallel":
        return None
    missing = [
        key for key in ("source_origin", "origin_detector", "cell_width") if key not in attrs
    ]
    if missing:
        raise ValueError(
            f"source_detector must be given for a divergent beam without {', '.join(missing)}"
        )
    distance = positive("source_origin", attrs["source_origin"]) + attrs["origin_detector"]
    return distance / positive("cell_width", attrs["cell_width"])

"""Truncation: the object goes on beyond the grid, or beyond the detector.

Whatever a ray crosses outside the grid would pile up at the grid's edge. So the grid is extended
on the evidence of shadows that no object within it could cast: rays that miss it, or that reach
the detector's last column or row, and are absorbed.

An object that is wider than the detector may be too wide for fine pixels. Its exterior is then
solved for once on coarse ones, and taken out of the data (Ziegler, Nielsen and Grass, Medical
Physics 35, 2008). The data of such an interior problem leave a smooth bowl or dome open, and the
flattest image is the likeliest (Yu and Wang, Physics in Medicine and Biology 54, 2009). So the
coarse object is confined to a disc, which grows for as long as the field gets flatter.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import Hyperbolic
from l2l0ops.objective.term import Term
from l2l0ops.operators.differences import Differences
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.tomography import Projector
from l2l0ops.tomography.coverage import crossed_slices, field_radius, resized
from l2l0ops.tomography.geometry import (
    Views,
    Voxels,
    grid_coordinates,
    read_grid,
    read_pair,
)
from l2l0ops.tomography.geometry.pairing import shadow
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.iterative.tomogram import FAINT, Image, resampled
from l2l0ops.tomography.preprocessing.plane import Plane, binned_columns, with_columns
from l2l0ops.tomography.preprocessing.plate import Plate
from l2l0ops.tomography.preprocessing.scan import Remark, Scan
from l2l0ops.tomography.slabbing import Window
from l2l0ops.tuning.noise import FALSE_ALARM

# Fine pixels go out to this many radii of the field, where they take up the coarse ones' errors.
_FINE = 1.15
#: So many detector rows share a slice of the coarse problem.
COARSE_ROWS = 8
# Its pixels in the field's radius, and its views.
_PIXELS, _VIEWS = 16, 60
_ITERATIONS = 40
# The slope of its total variation, and the rounding of that, for a peak and a pixel of 1.
_SLOPE, _CORNER = 0.16, 3e-4
# The share of that slope outside the field, where few rays keep it from shrinking the object.
_OUTSIDE = 1 / 3
_WIDEST = 8.0  # In radii of the field. A wider object's bowl is flat to within 1%.


class Extension(NamedTuple):
    """What a grid needs in order to hold the object. All slabs of a volume share it.

    Attributes
    ----------
    before, after
        The pixels to add at the two ends of each axis.
    radius
        Of an object that has an exterior even then, in radii of the field. Otherwise 0.
    """

    before: tuple[int, ...]
    after: tuple[int, ...]
    radius: float = 0.0

    def grid(self, vol_geom: dict[str, Any]) -> dict[str, Any]:
        is_needed = any(self.before) or any(self.after)
        return resized(vol_geom, self.before, self.after) if is_needed else vol_geom

    def size(self, grid: Voxels) -> float:
        return float(np.prod(np.sum([grid.shape, self.before, self.after], axis=0, dtype=float)))

    def window(self) -> tuple[slice, ...]:
        """The index of the first grid within the extended one."""
        return tuple(slice(a, -b or None) for a, b in zip(self.before, self.after, strict=True))


def find_extension(scan: Scan, vol_geom: dict[str, Any], noise: float, peak: float) -> Extension:
    """``noise`` is the deviation of a sample, and ``peak`` the largest line integral."""
    grid, views = read_pair(vol_geom, scan.proj_geom)
    values = scan.values
    absorbs = partial(_absorbs, noise=noise, least=FAINT * peak)
    field = field_radius(grid, views)

    measured = np.flatnonzero(np.isfinite(values).any(axis=(0, 1, 2)))
    is_wide = absorbs(values[..., measured[:3]]) or absorbs(values[..., measured[-3:]])
    if found := scan.finding(Plate):
        before, after = found.margins(grid, across=True).clip(0).tolist()
        extension = Extension(tuple(before), tuple(after))
    elif is_wide:
        radius = _radius(scan)
        # With no coarse slices to be had, fine pixels hold a little more.
        margin = _margin(grid, field * (_FINE if radius else _FINE**2))
        extension = Extension(margin, margin, radius if radius > _FINE else 0.0)
    else:
        low, high = (bound[:, -1:] for bound in shadow(grid, views))
        columns = np.arange(views.cells[-1])
        misses = (columns < low + 2) | (columns > high - 2)  # With the two columns before them.
        outer = misses.any(axis=0)
        margin = _margin(grid, field * absorbs(values[..., outer] * misses[:, outer]))
        extension = Extension(margin, margin)
    if len(grid.shape) == 2:
        return extension

    def absorbs_beyond(end: int) -> bool:
        is_beyond = _rays_beyond(grid, views, end)
        rows = is_beyond.any(axis=(1, 2))
        return absorbs(values[:, rows] * is_beyond[rows])

    below, above = slices_beyond(read_grid(extension.grid(vol_geom)), views)
    below *= bool(below) and absorbs_beyond(0)
    above *= bool(above) and absorbs_beyond(-1)
    rod = extension._replace(
        before=(below, *extension.before[1:]), after=(above, *extension.after[1:])
    )
    # Steep rays, as in laminography, may as well have crossed a plate as thick as the grid.
    if not is_wide or (width := _plate_radius(grid, views)) is None:
        return rod
    plate = Extension(_margin(grid, width), _margin(grid, width))
    return min(rod, plate, key=lambda each: each.size(grid))


def slices_beyond(grid: Voxels, views: Views) -> tuple[int, int]:
    """How many slices the rays cross below the grid, and above it."""
    crossed = crossed_slices(grid, views, range(views.cells[0]))
    below, above = np.clip([-crossed.start, crossed.stop - grid.shape[0]], 0, max(views.cells))
    return int(below), int(above)


def near_grid(scan: Scan, vol_geom: dict[str, Any]) -> Scan:
    """The scan without the detector rows and views that pass far above or below a short grid."""
    grid, views = read_pair(vol_geom, scan.proj_geom)
    if len(grid.shape) == 2:
        return scan
    window = Window.onto(grid, views, range(grid.shape[0]), corners=False)
    if (window.height, len(window.views)) == views.shape[:2]:
        return scan
    rows = window.first + np.arange(window.height)[:, None]
    rays = np.s_[:, rows, window.views]
    weights = None if scan.weights is None else scan.weights[rays]
    proj_geom = as_proj_geom(window.cut(views))
    return replace(scan, values=scan.values[rays], weights=weights, proj_geom=proj_geom)


def without_exterior(scan: Scan, vol_geom: dict[str, Any], radius: float) -> Scan:
    """The scan of only what lies within ``vol_geom``, on a detector that sees all of that.

    The added columns have no weight. They hold the coarse object's shadow, for FBP to start from.
    """
    plane = Plane.of(scan.proj_geom)
    assert plane is not None
    wide, before = widened_detector(*read_pair(vol_geom, scan.proj_geom))
    columns = wide.cells[-1]
    after = columns - before - plane.columns
    padding = ((0, 0), (0, 0), (0, 0), (before, after))
    values = np.pad(scan.values, padding)

    coarse = _Coarse(plane)
    grid = coarse.grid(radius)
    projector = Projector(grid, as_proj_geom(with_columns(plane.views, -before, 1, columns)))
    outside = 1 - resampled(np.ones(read_grid(vol_geom).shape[-2:], np.float32), vol_geom, grid)
    bands = _bands(values.shape[1])
    for measured, channel in zip(scan.values, values, strict=True):
        images = [coarse.solved(coarse.sinogram(measured[band]), radius).image for band in bands]
        middles = [band.mean() for band in bands]
        for index, row in enumerate(channel):
            shares = [np.interp(index, middles, unit) for unit in np.eye(len(bands))]
            image = np.tensordot(shares, images, 1).astype(np.float32)
            _continue(row, projector @ image, before, after)
            row -= projector @ (image * outside)

    weights = np.pad(np.ones_like(scan.values) if scan.weights is None else scan.weights, padding)
    scan = replace(scan, values=values, weights=weights, proj_geom=as_proj_geom(wide))
    return scan.with_finding(
        Remark(
            f"the object is about {radius:.1f} times as wide as the field of view, and its "
            "exterior was estimated on a coarse grid; all values share that estimate's error"
        )
    )


def widened_detector(grid: Voxels, views: Views) -> tuple[Views, int]:
    """The views with enough columns to see all of the grid, and how many were added before."""
    low, high = (bound[:, -1] for bound in shadow(grid, views))
    before = max(0, math.ceil(-low.min()))
    columns = before + max(views.cells[-1], math.ceil(high.max()) + 1)
    return with_columns(views, -before, 1, columns), before


def _absorbs(samples: NDArray[np.float32], noise: float, least: float) -> bool:
    """Whether some of these (..., view, column) samples stand out from air, in a run of views."""
    if not samples.size:
        return False
    run = math.isqrt(samples.shape[-2])
    means = ndimage.uniform_filter1d(np.nan_to_num(samples), run, axis=-2)
    # A faulty detector pixel is alone, and the object's shadow is not.
    means = ndimage.minimum_filter1d(means, 3)
    chance = -special.ndtri(FALSE_ALARM / means.size) * noise / math.sqrt(run)
    return bool(means.max() > max(chance, least))


def _margin(grid: Voxels, radius: float) -> tuple[int, ...]:
    """The pixels to add at each end of y and x, for the grid to hold a disc of this radius."""
    pixels = np.ceil(radius / np.abs(grid.step) - np.divide(grid.shape, 2)).clip(0)
    pixels[:-2] = 0
    return tuple(int(count) for count in pixels)


def _plate_radius(grid: Voxels, views: Views) -> float | None:
    """How far from the grid's axis the rays meet the planes of its top and bottom, if all do."""
    steps = views.steps * (np.array(views.cells)[:, None] - 1)
    point, direction = replace(views, cells=(2, 2), steps=steps).rays()
    point = point - grid.middle()[:, None, None, None]
    if direction[0].min() * direction[0].max() <= 0:  # Some ray is level.
        return None
    faces = grid.step[0] * grid.shape[0] / 2 * np.array([-1, 1])[:, None, None, None]
    along = (faces - point[0]) / direction[0]
    return float(np.hypot(*(point[1:, None] + along * direction[1:, None])).max())


def _rays_beyond(grid: Voxels, views: Views, end: int) -> NDArray[np.bool_]:
    """Which (row, view, 1) rays pass the grid's axis at or beyond its first or last slice."""
    point = np.array([grid.coordinates()[0][end], *grid.middle()[1:], 1])
    outwards = np.array([grid.step[0] * (1 if end else -1), 0, 0, 0])
    at, farther = (views.matrices() @ place for place in (point, point + outwards))
    row = at[:, 0] / at[:, -1]
    sense = np.sign(farther[:, 0] / farther[:, -1] - row)
    rows = np.arange(views.cells[0])[:, None]
    return np.asarray(sense * (rows - row.round().clip(0, rows[-1])) >= 0)[..., None]


def _radius(scan: Scan) -> float:
    """Of the object, in radii of the field; or 0 if the scan has no coarse slices to offer."""
    plane = Plane.of(scan.proj_geom)
    if plane is None or plane.columns < _PIXELS:
        return 0.0
    coarse = _Coarse(plane)
    rows = scan.values.mean(axis=0)
    sinograms = (coarse.sinogram(rows[band]) for band in _bands(len(rows)))
    sinogram = max(sinograms, key=lambda each: float(np.nansum(each[:, [0, -1]])))
    # A square grid has to stay clear of the source.
    widest = min(_WIDEST, plane.source_distance / coarse.field / 1.6)

    # The cost is a sum over the field's pixels. Less than its sampling error is no gain.
    chance = 1 / math.sqrt(math.pi * _PIXELS**2)
    radius = _FINE
    least = coarse.solved(sinogram, radius).cost
    while radius * _FINE < widest:
        cost = coarse.solved(sinogram, radius * _FINE).cost
        if cost >= (1 - chance) * least:
            break
        radius, least = radius * _FINE, cost
    # The cost levels off at the object's edge, and what the last step went beyond it leaves a dome.
    for step in (_FINE**0.5, _FINE**0.25) if radius > _FINE else ():
        cost = coarse.solved(sinogram, radius / step).cost
        if (1 - chance) * cost < least:
            radius, least = radius / step, min(cost, least)
    return radius


class _Solution(NamedTuple):
    """``cost`` is the misfit, and the total variation within the field."""

    image: Image
    cost: float


class _Coarse:
    """A few binned views of a scan's ``plane``."""

    def __init__(self, plane: Plane) -> None:
        self.field = float(np.abs(plane.offsets).max())
        self._factor = int(np.clip(round(self.field / plane.pixel / _PIXELS), 1, plane.columns))
        self._views = plane.spread_views(_VIEWS)
        self._plane = plane.binned(self._factor)[self._views]

    def sinogram(self, rows: NDArray[np.float32]) -> Image:
        """The mean of (row, view, column) ``rows``, with NaN where none was measured."""
        mean = np.ma.masked_invalid(rows[:, self._views]).mean(axis=0)
        return binned_columns(mean.filled(np.nan), self._factor)

    def grid(self, radius: float) -> dict[str, Any]:
        return self._plane.grid(2 * math.ceil(radius * self.field / self._plane.pixel))

    def solved(self, sinogram: Image, radius: float) -> _Solution:
        """Total variation without negative values, within a disc of so many radii of the field."""
        pixel = self._plane.pixel
        grid = self.grid(radius)
        projector = Projector(grid, self._plane.proj_geom)
        peak = float(np.nanmax(sinogram, initial=0))
        if not peak > 0:
            return _Solution(np.zeros(projector.dims, np.float32), 0.0)
        # In units of the peak and of a pixel, so that no unit of the data changes the steps.
        y = np.nan_to_num(sinogram) * np.float32(pixel / peak)
        weights = np.isfinite(sinogram) / np.float32(pixel**2)
        at = grid_coordinates(grid)
        distance = np.hypot(at["y"][:, None], at["x"])
        disc = np.clip((radius * self.field - distance) / pixel + 0.5, 0, 1).astype(np.float32)
        chords = projector @ disc
        start = disc * np.vdot(weights * chords, y) / np.vdot(weights * chords, chords)

        gradient = Differences(projector.dims, dtype="float32")
        fit = Term(projector, LeastSquares(), y=y, weight=weights)
        slope = np.where(distance < self.field, _SLOPE, _OUTSIDE * _SLOPE).astype(np.float32)
        variation = Term(gradient, Hyperbolic(_CORNER), weight=slope * _CORNER, group_axis=0)
        bounds = (0, np.where(disc > 0, np.inf, 0))
        solver = MMSubspace(fit + variation, bounds=bounds, preconditioner="auto")
        x = np.asarray(solver.solve(start, niter=_ITERATIONS, tol=0).x, np.float32)
        slopes = np.hypot(*gradient.matvec(x.ravel()).reshape(2, *x.shape))
        misfit = np.sum(weights * (projector @ x - y) ** 2) / 2
        cost = misfit + _SLOPE * slopes[distance < self.field - pixel].sum()
        return _Solution(x * np.float32(peak / pixel), float(cost))


def _continue(row: Image, model: Image, before: int, after: int) -> None:
    """Fill the ends of ``row`` from ``model``, bent so that it meets the measured part."""
    for inwards, width in ((np.s_[:, :], before), (np.s_[:, ::-1], after)):
        step = np.nan_to_num((row - model)[inwards][:, width : width + 1])
        fade = (np.arange(1, width + 1) / (width + 1)) ** 2
        row[inwards][:, :width] = model[inwards][:, :width] + step * fade


def _bands(rows: int) -> list[NDArray[np.intp]]:
    return np.array_split(np.arange(rows), math.ceil(rows / COARSE_ROWS))

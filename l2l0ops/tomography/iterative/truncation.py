"""The part of an object that lies outside the field of view.

Rays through the field also cross it, and the data alone do not say how much. So it is solved for
once, on a coarse grid that reaches as far as the object seems to, and taken out of the data. The
coarse solution also stands in, with little weight, for the rays that missed the detector.
"""

import itertools
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, ndimage

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import Hyperbolic
from l2l0ops.objective.term import Term
from l2l0ops.operators.differences import Differences
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.tomography import Projector, fbp, preprocessing
from l2l0ops.tomography.geometry import grid_coordinates, read_grid, read_pair, read_views
from l2l0ops.tomography.geometry.pairing import shadow
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.preprocessing.plane import Plane, binned_columns, with_columns
from l2l0ops.tomography.preprocessing.scan import Scan

Image = NDArray[np.float32]

_COLUMNS = 48
_VIEWS = 60
_ROWS_IN_A_BAND = 8
_LEAST_COLUMNS = 24
_LEAST_ARC = np.radians(150)
# In radii of the field of view: how far the object may reach, and the least that is solved for.
_REACHES = (1.1, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3, 4.0, 5.0, 6.5, 8.0)
_LEAST_GRID = 3.0
# A farther reach must make the field this much flatter.
_FLATTER = 0.9993
_SMOOTHING = 0.04
# The total variation would otherwise lower itself by spreading the object thin.
_OUTER_SMOOTHING = 0.1
_ITERATIONS = 60
_STAND_IN_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class _Coarse:
    """A few binned views. ``is_open`` says which ends of the detector need continuing."""

    plane: Plane
    factor: int
    chosen: NDArray[np.intp]
    is_open: tuple[bool, bool]

    @classmethod
    def of(cls, plane: Plane) -> "_Coarse":
        factor = max(1, plane.columns // _COLUMNS)
        is_turn = plane.arc > 1.6 * np.pi
        left, right = np.abs(np.median(plane.offsets[:, [0, -1]], axis=0))
        # In a half acquisition, the opposite views see what lies past the near end.
        is_open = (not is_turn or left > 0.6 * right, not is_turn or right > 0.6 * left)
        chosen = plane.spread_views(_VIEWS + is_turn * (_VIEWS + 1))
        return cls(plane.binned(factor)[chosen], factor, chosen, is_open)

    @property
    def radius(self) -> float:
        """Of the field of view."""
        return float(np.abs(self.plane.offsets).max())

    @property
    def farthest(self) -> float:
        """The largest reach at which a square grid stays clear of the source."""
        return 0.65 * self.plane.source_distance / self.radius

    def sample(self, rows: NDArray[np.float32]) -> Image:
        """The mean of (row, view, column) ``rows``."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # A masked cell has no mean.
            mean = np.nanmean(rows[:, self.chosen], axis=0)
        binned = binned_columns(mean, self.factor)
        return preprocessing.fill_missing(binned) if np.isfinite(binned).any() else binned * 0

    def grid(self, reach: float) -> dict[str, Any]:
        return self.plane.grid(math.floor(2 * reach * self.radius / self.plane.pixel))

    def continued(self, sample: Image, reach: float, vol_geom: dict[str, Any]) -> Image:
        """FBP, with each view continued as the shadow of a disc of that reach would be."""
        extent = reach * self.radius
        stretch = (1 - (extent / self.plane.source_distance) ** 2) ** -0.5
        cells = math.ceil(extent * stretch / self.plane.pixel)
        before, after = (cells * is_open for is_open in self.is_open)
        wide = self.plane.padded(before, after)
        chords = np.sqrt(np.maximum(extent**2 - wide.offsets**2, 0))
        at_ends = np.pad(
            chords[:, before : before + sample.shape[1]], ((0, 0), (before, after)), "edge"
        )
        views = np.pad(sample, ((0, 0), (before, after)), "edge") * chords / at_ends
        return fbp(views.astype(np.float32), vol_geom, wide.proj_geom, filter="hann")

    def solved(self, sample: Image, reach: float) -> Image:
        """Total variation without negative values, on `outer_grid`."""
        vol_geom = self.outer_grid(reach)
        projector = Projector(vol_geom, self.plane.proj_geom)
        peak = float(np.nanmax(np.abs(sample), initial=0))
        if not peak > 0:
            return np.zeros(projector.dims, np.float32)
        distance = _radii(vol_geom)
        corner = 0.005 / self.radius * self.plane.pixel
        weights = np.where(distance < self.radius, 1, _OUTER_SMOOTHING).astype(np.float32)
        # In units of the peak and of a pixel, so that no scale of the data changes the steps.
        unit = self.plane.pixel / peak
        objective = Term(
            projector, LeastSquares(), y=sample * unit, weight=self.plane.pixel**-2
        ) + Term(
            Differences(projector.dims, dtype="float32"),
            Hyperbolic(corner),
            weight=_SMOOTHING * corner * weights,
            group_axis=0,
        )
        upper = np.where(distance < distance[0].min(), np.inf, 0)
        solver = MMSubspace(objective, bounds=(0, upper), preconditioner="auto")
        start = self.continued(sample, reach, vol_geom) * unit
        return np.asarray(solver.solve(start, niter=_ITERATIONS, tol=0).x / unit, np.float32)

    def outer_grid(self, reach: float) -> dict[str, Any]:
        return self.grid(min(max(_LEAST_GRID, 1.1 * reach), self.farthest))


def find_reach(scan: Scan, peak: float) -> float:
    """How many radii of the field of view the object reaches, or 0 if there is no need or way.

    A wrong reach leaves a bowl or a dome in the field, so the flattest image has the right one.
    """
    plane = Plane.of(scan.proj_geom)
    if plane is None or plane.arc < _LEAST_ARC or plane.columns < _LEAST_COLUMNS or not peak:
        return 0.0
    coarse = _Coarse.of(plane)
    rows = scan.values.mean(axis=0)
    if coarse.farthest < 1.3 or not preprocessing.is_truncated(rows.swapaxes(0, 1)):
        return 0.0
    bands = [coarse.sample(rows[band]) for band in _bands(len(rows))]
    ends = [column for column, is_open in zip((0, -1), coarse.is_open, strict=True) if is_open]
    sample = max(bands, key=lambda band: float(np.nan_to_num(band[:, ends]).sum()))
    if not np.mean(sample[:, ends] > 0.03 * peak) > 0.01:
        return 0.0
    field = coarse.grid(1)
    is_seen = _radii(field) < 0.92 * coarse.radius

    def roughness(reach: float) -> float:
        image = ndimage.gaussian_filter(coarse.continued(sample, reach, field), 0.7)
        return float(np.sqrt(np.hypot(*np.gradient(image)))[is_seen].mean() ** 2)

    reaches = [reach for reach in _REACHES if reach < coarse.farthest]
    scores = [roughness(reach) / _FLATTER**step for step, reach in enumerate(reaches)]
    best = int(np.argmin(scores))
    return reaches[best] if best else 0.0  # A slight overhang fits in a margin of fine pixels.


def without_exterior(scan: Scan, vol_geom: dict[str, Any], reach: float) -> Scan:
    """The scan of only what lies within ``vol_geom``, on a detector that sees all of that."""
    plane = Plane.of(scan.proj_geom)
    assert plane is not None
    coarse = _Coarse.of(plane)
    low, high = (bound[:, -1] for bound in shadow(*read_pair(vol_geom, scan.proj_geom)))
    before = max(0, math.ceil(-low.min())) * coarse.is_open[0]
    after = max(0, math.ceil(high.max()) + 1 - plane.columns) * coarse.is_open[1]
    columns = before + plane.columns + after
    # Coarse cells that straddle the wide detector.
    centres = np.arange(-before - coarse.factor, columns - before + coarse.factor, coarse.factor)
    sparse = with_columns(plane.views, centres[0], coarse.factor, len(centres))
    outer_grid = coarse.outer_grid(reach)
    projector = Projector(outer_grid, as_proj_geom(sparse))
    outside = 1 - _covered(outer_grid, vol_geom)

    def seen(images: list[Image]) -> NDArray[np.float32]:
        views = np.stack([projector @ image for image in images])
        return interpolate.make_interp_spline(centres, views, 1, axis=2)(
            np.arange(-before, columns - before)
        ).astype(np.float32)

    padding = ((0, 0), (0, 0), (0, 0), (before, after))
    values = np.pad(scan.values, padding, constant_values=np.nan)
    bands = _bands(values.shape[1])
    middles = [(band.start + band.stop - 1) / 2 for band in bands]
    for measured, channel in zip(scan.values, values, strict=True):
        images = [coarse.solved(coarse.sample(measured[band]), reach) for band in bands]
        whole = seen(images)
        outer = seen([image * outside for image in images])
        for index, row in enumerate(channel):
            shares = [np.interp(index, middles, unit) for unit in np.eye(len(bands), dtype="f4")]
            _continue(row, np.tensordot(shares, whole, 1).astype(np.float32), before, after)
            row -= np.tensordot(shares, outer, 1)

    weights = np.ones_like(scan.values) if scan.weights is None else scan.weights
    faint = _STAND_IN_WEIGHT * float(np.median(weights[weights > 0]))
    weights = np.pad(weights, padding, constant_values=faint)
    wide = as_proj_geom(with_columns(read_views(scan.proj_geom), -before, 1, columns))
    return replace(scan, values=values, weights=weights, proj_geom=wide)


def _continue(row: Image, model: Image, before: int, after: int) -> None:
    """Fill the ends of ``row`` from ``model``, bent so that it meets the measured part."""
    for inwards, width in ((np.s_[:, :], before), (np.s_[:, ::-1], after)):
        if width:
            gap = (row - model)[inwards][:, width : width + 2]
            step = np.nan_to_num(gap).mean(axis=1, keepdims=True)
            fade = (np.arange(1, width + 1) / (width + 1)) ** 2
            row[inwards][:, :width] = model[inwards][:, :width] + step * fade


def _bands(rows: int) -> list[slice]:
    ends = np.linspace(0, rows, math.ceil(rows / _ROWS_IN_A_BAND) + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def _radii(vol_geom: dict[str, Any]) -> NDArray[np.float64]:
    at = grid_coordinates(vol_geom)
    return np.asarray(np.hypot(at["y"][:, None], at["x"]))


def _covered(coarse: dict[str, Any], fine: dict[str, Any]) -> Image:
    """The share of each coarse pixel that lies within the fine grid, seen from above."""
    pixel = abs(read_grid(coarse).step[-1])
    shares = []
    for axis, step in zip("yx", np.abs(read_grid(fine).step[-2:]), strict=True):
        inner = grid_coordinates(fine)[axis]
        at = grid_coordinates(coarse)[axis]
        depth = np.minimum(at - inner.min(), inner.max() - at) + step / 2
        shares.append(np.clip(depth / pixel + 0.5, 0, 1))
    return np.outer(*shares).astype(np.float32)

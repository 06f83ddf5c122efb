"""A plate: the section or film of a tilt series, which is thin, and far wider than the detector.

No ray runs along it, so its faces never show. But the detail in it moves from view to view by its
depth. So a coarse image is confined between two faces, which close in for as long as it predicts
held-out views better. The scan is of a plate if that ends on a thin one, by a clear gain.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Term
from l2l0ops.operators.repeated import Repeated
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.tomography import Grid, Projector
from l2l0ops.tomography.geometry import Voxels
from l2l0ops.tuning.noise import SIGNIFICANT

from ._stack import Array, mean, median
from .noise import ScanNoise
from .plane import Plane, binned_columns
from .scan import Attrs, Finding, Scan, Settings

# The coarse problem: its columns, views, slices, and runs of iterations.
_COLUMNS, _VIEWS, _SLICES, _ITERATIONS = 64, 40, 8, (1, 2, 4, 13)
_LEAST_VIEWS, _ONE_IN = 16, 3
_STEEPEST = math.radians(80)  # No holder tilts a plate farther.
_COVERED = 0.1  # Of the contrast: what an end of the detector reads under a plate.
_THICKEST = 3 / 4  # Of the detector's width. A square grid suits a thicker specimen.
_MARGIN = 0.1  # Of the thickness, beyond each face, since few slices were looked at.


@dataclass(frozen=True)
class Plate(Finding):
    """The specimen lies between y = ``low`` and ``high``, where rays meet it out to x = ``reach``.

    These are in the unit of the scan's geometry, in which a detector pixel is ``pixel`` wide.
    """

    low: float
    high: float
    reach: float
    pixel: float

    method = "The specimen was taken as a plate, of the thickness that predicted held-out views."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        is_parallel = scan.orbit is not None and scan.orbit.beam == "parallel"
        plane = Plane.of(scan.proj_geom) if is_parallel and not scan.is_moving else None
        if plane is None or min(plane.columns, len(plane.views)) < _LEAST_VIEWS:
            return None
        along, across = np.abs(plane.views.source).T
        if np.arctan2(across, along).max() > _STEEPEST:
            return None
        factor = -(-plane.columns // _COLUMNS)
        chosen = plane.spread_views(_VIEWS)
        slices = _coarse_slices(scan.values, chosen, factor)
        ends = median(slices[..., [0, -1]].reshape(-1, 2))
        if not np.nanmax(ends, initial=0) > _COVERED * ScanNoise.of(scan).contrast:
            return None
        faces = _faces(plane.binned(factor)[chosen], slices)
        if faces is None:
            return None
        margin = factor * plane.pixel + _MARGIN * (faces[1] - faces[0])
        low, high = faces[0] - margin, faces[1] + margin
        return cls(low, high, _reach(plane, low, high), plane.pixel)

    def margins(self, grid: Voxels, *, across: bool) -> Array:
        """The pixels to add before and after each axis, for the grid to end at the faces.

        They are negative where it goes beyond. ``across`` widens it to the rays' reach as well.
        """
        box = np.array([[self.low, -self.reach], [self.high, self.reach]])
        first, last = np.sort((box - grid.first[-2:]) / grid.step[-2:], axis=0).round()
        margins = np.zeros((2, len(grid.shape)), int)
        margins[:, -2:] = np.array([-first, last + 1 - grid.shape[-2:]]) * (1, across)
        return margins

    def sentence(self, attrs: Attrs) -> str:
        thickness = attrs.get("bin", 1) * (self.high - self.low) / self.pixel
        return (
            f"the specimen is a plate, whose detail lies within {thickness:.0f} pixels of depth; "
            "its uniform part was spread over those, since no view shows its faces"
        )


def _coarse_slices(values: Array, views: Array, factor: int) -> Array:
    """Binned (slice, view, column) sinograms from all along the axis, which peak at 1."""
    rows = values.shape[1]
    firsts = np.unique(np.linspace(0, max(rows - factor, 0), _SLICES).astype(int))
    bands = np.array([mean(values[:, at : at + factor, views], axis=(0, 1)) for at in firsts])
    slices = binned_columns(bands, factor)
    return slices / (np.nanmax(np.abs(slices)) or 1)


def _faces(plane: Plane, slices: Array) -> tuple[float, float] | None:
    """The farthest apart that do not predict clearly worse than the best. None if no plate's."""
    half = plane.columns // 2
    faces = np.array([-half, half])
    least = _held_out_errors(plane, slices, *faces * plane.pixel)
    path = [(faces, least)]
    for step in half // 2 ** np.arange(2, int(np.log2(half)) + 1):
        moves = [(step, 0), (0, -step)]
        while moves and np.ptp(faces) > step:
            move = moves.pop(0)
            errors = _held_out_errors(plane, slices, *(faces + move) * plane.pixel)
            if errors.sum() < least.sum():
                faces, least = faces + move, errors
                path.append((faces, least))
                moves.append(move)
    low, high = next(faces for faces, errors in path if not _are_worse(errors, least)).tolist()
    is_thin = high - low <= _THICKEST * plane.columns
    return (low * plane.pixel, high * plane.pixel) if is_thin else None


def _are_worse(errors: Array, others: Array) -> bool:
    losses = np.log(errors / others)
    return bool(losses.mean() > SIGNIFICANT * losses.std() / math.sqrt(len(losses)))


def _held_out_errors(plane: Plane, slices: Array, low: float, high: float) -> Array:
    """In each view that is held out, of least squares from the uniform plate that fits best."""
    shape = round((high - low) / plane.pixel), 2 * math.ceil(_reach(plane, low, high) / plane.pixel)
    grid = Grid(shape, spacing=plane.pixel, offset=((low + high) / 2, 0))
    Op = Repeated(Projector(grid, plane.proj_geom), slices.shape[:1])
    is_held = np.arange(slices.shape[1]) % _ONE_IN == 1
    is_held[-1] = False
    is_known, y = np.isfinite(slices), np.nan_to_num(slices)
    weights = np.float32(is_known & ~is_held[:, None])
    uniform = np.ones(Op.dims, np.float32)
    paths = Op @ uniform
    start = uniform * np.vdot(weights * paths, y) / np.vdot(weights * paths, paths)
    solver = MMSubspace(Term(Op, LeastSquares(), y=y, weight=weights))
    # Least squares goes on to fit the noise, and the sooner the thinner the plate.
    trials = []
    for niter in _ITERATIONS:
        start = solver.solve(start, niter=niter, tol=0).x
        errors = (is_known * (Op @ start - y))[:, is_held]
        trials.append(np.sum(errors**2, axis=(0, 2), dtype=float) + np.finfo(np.float32).eps)
    return min(trials, key=np.sum)


def _reach(plane: Plane, low: float, high: float) -> float:
    """How far from the axis the rays meet the two faces."""
    point, direction = plane.views.rays()
    along = (np.array([low, high])[:, None, None] - point[0]) / direction[0]
    return float(np.abs(point[1] + along * direction[1]).max()) + plane.pixel

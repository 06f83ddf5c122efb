"""A measurement on a grid: its model, its start, and the parts that a search needs."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.operators.repeated import Repeated
from l2l0ops.tomography import Projector, fbp, preprocessing
from l2l0ops.tomography.coverage import (
    crossed_slices,
    field_radius,
    resized,
    select_rows,
    view_directions,
)
from l2l0ops.tomography.fourier import is_faster
from l2l0ops.tomography.geometry import read_pair, read_views, select_views
from l2l0ops.tomography.geometry.pairing import cell_size_at, shadow
from l2l0ops.tomography.iterative.cross_validation import HeldOutError, held_out_views, lacks_wedge
from l2l0ops.tomography.iterative.materials import Guide
from l2l0ops.tomography.iterative.model import ScanModel, confined, linearised
from l2l0ops.tomography.iterative.patch import patch_of, reduction
from l2l0ops.tomography.iterative.support import Outline
from l2l0ops.tomography.iterative.warm_start import warm_start
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tuning.model import UNBOUNDED, Bounds, Model
from l2l0ops.tuning.parameters import Chosen

# An object wider than the detector is modelled out to this many radii of the field of view.
_OVERHANG = 1.3
# With a coarse grid beyond, fine pixels reach only far enough to take up its errors.
_BUFFER = 1.12
# Line integrals above this share of the largest are the object's, and not noise or drift.
_SHADOW = 0.05
_SEARCHED_ROWS = 4


@dataclass(frozen=True, eq=False)
class Tomogram:
    """``scan`` is to be explained by the pixels of ``vol_geom``."""

    scan: Scan
    vol_geom: dict[str, Any]
    engine: str = "fastest"
    bounds: Bounds = UNBOUNDED  # Numbers, so that they hold for any part.
    outline: Outline | None = None
    is_linear: bool = False  # Whether the hardening of the parameters has been corrected.

    @property
    def leading(self) -> tuple[int, ...]:
        """The lengths of the axes that the projector is repeated along."""
        channels, rows = self.scan.values.shape[:2]
        is_stacked = self.scan.has_rows and not self._is_3d
        return (channels,) * (self.scan.channel is not None) + (rows,) * is_stacked

    @property
    def _is_3d(self) -> bool:
        return "GridSliceCount" in self.vol_geom

    @cached_property
    def directions(self) -> tuple[NDArray[np.float64], float]:
        """The direction of each view, and the period after which directions repeat."""
        views = read_views(self.scan.proj_geom)
        is_level = np.allclose(views.source[:, :-2], 0)
        return view_directions(views), np.pi if is_level and not views.divergent else 2 * np.pi

    @property
    def is_limited(self) -> bool:
        return lacks_wedge(*self.directions)

    def linearised(self, hardening: float) -> "Tomogram":
        if not hardening or self.is_linear:
            return self
        scan = replace(self.scan, values=linearised(self.scan.values, hardening))
        return replace(self, scan=scan, is_linear=True)

    @cached_property
    def kept_starts(self) -> dict[Hashable, NDArray[np.float32]]:
        """For `warm_start`, whose rough image for the search is often the final solve's too."""
        return {}

    @cached_property
    def operator(self) -> pylops.LinearOperator:
        projector = Projector(self.vol_geom, self.scan.proj_geom, engine=self.engine)
        return Repeated(projector, self.leading) if self.leading else projector

    @property
    def is_band_limited(self) -> bool:
        """Whether the Fourier engine projects it."""
        return self.engine != "native" and is_faster(*read_pair(self.vol_geom, self.scan.proj_geom))

    def projected(self, image: NDArray[Any]) -> NDArray[Any]:
        """The views of an image, in the shape of the scan's values."""
        return self.operator.matvec(image.ravel()).reshape(self.scan.values.shape)

    def cut_out(self, scan: Scan, vol_geom: dict[str, Any]) -> "Tomogram":
        """A small part, whose data owe nothing to whatever lies outside its grid."""
        return Tomogram(scan, vol_geom, self.engine, self.bounds, is_linear=self.is_linear)

    def model(self) -> ScanModel:
        scan = self.scan
        Op = self.operator
        y, weights = scan.values.reshape(Op.dimsd), scan.weights
        if not (known := np.isfinite(scan.values)).all():
            y, weights = np.nan_to_num(y), known * (np.float32(1) if weights is None else weights)
        grid, views = read_pair(self.vol_geom, scan.proj_geom)
        spacing = np.abs(grid.step).tolist()
        cells = min(spacing[-2:]) / float(cell_size_at(grid.middle(), views)[-1])
        if scan.has_rows and not self._is_3d:
            spacing.insert(0, scan.row_pitch * spacing[-1])
        weights = None if weights is None else weights.reshape(y.shape)
        bounds = self.bounds
        if self.outline is not None:
            bounds = confined(bounds, self.outline.coverage(self.vol_geom) > 0, Op.dims)
        return ScanModel(
            Op,
            y,
            weights,
            tuple(spacing),
            bounds=bounds,
            cells_per_pixel=round(cells, 3),
            is_limited=self.is_limited,
            is_linear=self.is_linear,
            crosses_slices=self._is_3d and views.divergent,
        )

    def back_projection(self, window: str = "hann") -> NDArray[Any]:
        """FBP or FDK. Orbits that have no such formula start from zero."""
        grid, views = read_pair(self.vol_geom, self.scan.proj_geom)
        image = np.zeros((*self.leading, *grid.shape), np.float32)
        filled = [preprocessing.fill_missing(each.swapaxes(0, 1)) for each in self.scan.values]
        sinograms = np.swapaxes(filled, 1, 2).reshape(-1, *views.shape)
        try:
            for each, sinogram in zip(image.reshape(-1, *grid.shape), sinograms, strict=True):
                each[...] = fbp(sinogram, self.vol_geom, self.scan.proj_geom, filter=window)
        except ValueError:
            if not self._is_3d:
                raise
        return image

    def start(self, model: Model, noise: float) -> NDArray[Any]:
        """The back-projection, cleared wherever a ray met only air.

        From few views, streaks in the air are what the solver would take longest to remove.
        """
        image = self.back_projection()
        is_air = ndimage.maximum_filter1d(np.abs(model.y), 5) < 4 * noise
        if model.weights is not None:
            is_air &= model.weights > 0
        crossed = model.Op.rmatvec(is_air.astype(image.dtype).ravel()).reshape(image.shape)
        image[(crossed > 0.3 * min(model.spacing)) | (image < 0)] = 0
        return image

    def with_margin(
        self, peak: float, *, along_z: bool, margin: int | None = None, is_surrounded: bool = False
    ) -> tuple["Tomogram", tuple[Any, ...]]:
        """A grid that holds the whole object, and the index of this one within it.

        Whatever rays cross outside the grid would otherwise pile up as a bright rim. A slab is
        given the ``margin`` of its volume, in pixels along y and x. If the object
        ``is_surrounded``, what lies farther out is left to `without_exterior`.
        """
        grid, views = read_pair(self.vol_geom, self.scan.proj_geom)
        sinogram = self.scan.values.mean(axis=0)
        is_object = ndimage.binary_opening(sinogram > _SHADOW * peak, np.ones((1, 1, 3)))
        if margin is None:
            low, high = (bound[:, -1:] for bound in shadow(grid, views))
            columns = np.arange(views.cells[-1])
            misses_grid = (is_object & ((columns < low) | (columns > high))).any(axis=(0, 2))
            reach = float(misses_grid.mean() > 0.02)
            if is_surrounded:
                reach = _BUFFER
            elif peak > 0 and preprocessing.is_truncated(sinogram.swapaxes(0, 1)):
                reach = _OVERHANG
            radius = reach * field_radius(grid, views) / np.abs(grid.step)
            before = np.ceil(np.maximum(radius - np.divide(grid.shape, 2), 0)).astype(int)
        else:
            before = np.full(len(grid.shape), margin)
        after = before.copy()
        if self._is_3d:
            seen = crossed_slices(grid, views, range(views.cells[0]))
            is_long = along_z & is_object[[0, -1]].any(axis=(1, 2))
            beyond = np.clip([-seen.start, seen.stop - grid.shape[0]], 0, max(views.cells))
            before[0], after[0] = is_long * beyond
        window = (slice(at, at + n) for at, n in zip(before.tolist(), grid.shape, strict=True))
        if not (before.any() or after.any()):
            return self, (...,)
        return replace(self, vol_geom=resized(self.vol_geom, before, after)), (..., *window)

    def cross_validation(self, guess: Chosen, contrast: float | None) -> HeldOutError | None:
        """The criterion of a search, on a few rows if they can stand for the rest.

        A dense scan, whose ``contrast`` is given, has a warm start and is cut down to a patch.
        """
        part = self.few_rows()
        if contrast is not None:  # The hardening of part of a ray could not be corrected later.
            part = part.linearised(guess.hardening)
        is_patch = contrast is not None and reduction(part) > 1
        if contrast is not None and is_patch:
            part = patch_of(part, warm_start(part, guess, contrast, keep=True))
        held = held_out_views(*part.directions)
        if np.count_nonzero(~held) < 2 or not np.isfinite(part.scan.values[:, :, held]).any():
            return None
        with warnings.catch_warnings():  # What holds for all views was said, and the rest is moot.
            warnings.simplefilter("ignore", UserWarning)
            training, held_out = part._views(~held), part._views(held).model()
            model = training.model()
            if contrast is None:
                start = training.start(model, guess.noise)
            else:
                start = warm_start(training, guess, contrast)
            is_guided = contrast is None and self.scan.channel is None
            guide = Guide(part, training) if is_guided else None
            return HeldOutError(
                model, start, held_out, guess.outlier_delta, guide, is_patch=is_patch
            )

    def _views(self, chosen: NDArray[np.bool_]) -> "Tomogram":
        return self._part(np.s_[:, :, chosen], select_views(self.scan.proj_geom, chosen))

    def _part(self, index: Any, proj_geom: dict[str, Any]) -> "Tomogram":
        weights = None if self.scan.weights is None else self.scan.weights[index]
        values = self.scan.values[index]
        scan = replace(self.scan, values=values, weights=weights, proj_geom=proj_geom)
        return replace(self, scan=scan)

    def few_rows(self) -> "Tomogram":
        """Of the runs of rows that see much of the object, one that crosses the fewest slices."""
        count = self.scan.values.shape[1]
        if count <= _SEARCHED_ROWS:
            return self
        energy = np.nansum(self.scan.values**2, axis=(0, 2, 3), dtype=float)
        starts = np.unique(np.linspace(0, count - _SEARCHED_ROWS, 33).astype(int)).tolist()
        runs = {range(at, at + _SEARCHED_ROWS): energy[at : at + _SEARCHED_ROWS] for at in starts}
        busy = sorted(runs, key=lambda rows: -runs[rows].sum())
        busy = [rows for rows in busy if runs[rows].sum() >= 0.5 * runs[busy[0]].sum()]
        if not self._is_3d:
            return self._part(np.s_[:, busy[0]], self.scan.proj_geom)

        grid, views = read_pair(self.vol_geom, self.scan.proj_geom)
        rows = min(busy, key=lambda rows: len(crossed_slices(grid, views, rows)))
        seen = crossed_slices(grid, views, rows)
        first, stop = max(seen.start, 0), min(seen.stop, grid.shape[0])
        if not 0 < stop - first <= 3 * _SEARCHED_ROWS:  # A helix, or a tilted axis.
            return self
        slab = resized(self.vol_geom, (-first, 0, 0), (stop - grid.shape[0], 0, 0))
        part = self._part(np.s_[:, rows], select_rows(self.scan.proj_geom, rows))
        return replace(part, vol_geom=slab)

"""A scan on a grid: its model, its back-projection, and smaller copies of both."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.operators.repeated import Repeated
from l2l0ops.tomography import Grid, Projector, fbp
from l2l0ops.tomography.astra_engines import as_planes, as_vol_geom
from l2l0ops.tomography.coverage import crossed_slices, select_rows, view_directions
from l2l0ops.tomography.geometry import Views, Voxels, read_grid, read_views
from l2l0ops.tomography.geometry.pairing import cell_size_at, is_seen
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.iterative.hardening import linearised
from l2l0ops.tomography.iterative.model import ScanModel, confined
from l2l0ops.tomography.native.stack import is_stack
from l2l0ops.tomography.preprocessing.filling import fill_missing
from l2l0ops.tomography.preprocessing.plane import binned_columns, with_columns
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tomography.projector import engine_for
from l2l0ops.tomography.slabbing import Window, slices_of
from l2l0ops.tuning.model import UNBOUNDED, Bounds

Image = NDArray[np.float32]

#: Air is level only to within about this share of the largest line integral.
FAINT = 0.03
_WEDGE = np.radians(25)  # A penalty bridges a narrower gap between views.
_SEARCHED_ROWS = 4
_FEW_SLICES = 3 * _SEARCHED_ROWS
# The views that stand for all have about this many samples, but are no fewer than this.
_SAMPLES, _FEWEST_VIEWS = 2**20, 8
# The slices on either side of the middle one on which a projector's response is measured.
_MIDDLE = 4
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Tomogram:
    """``scan`` is to be explained by the pixels of ``vol_geom``.

    Attributes
    ----------
    bounds
        Numbers, so that they hold for any part.
    support
        The share of each (y, x) pixel in which the object may lie.
    is_linear
        Whether the parameters' hardening has been corrected in ``scan`` already.
    emphasis
        A factor on the data term, for a part that has fewer rays to a slice than the whole.
    """

    scan: Scan
    vol_geom: dict[str, Any]
    bounds: Bounds = UNBOUNDED
    support: Image | None = None
    is_linear: bool = False
    emphasis: float = 1.0

    @cached_property
    def grid(self) -> Voxels:
        return read_grid(self.vol_geom)

    @cached_property
    def views(self) -> Views:
        return read_views(self.scan.proj_geom)

    @property
    def is_3d(self) -> bool:
        """Whether the geometry is. A stack of rows that share a 2D one is not."""
        return len(self.grid.shape) == 3

    @cached_property
    def is_stack(self) -> bool:
        """Whether each row sees one slice alone, and all along the same rays."""
        return not self.is_3d or is_stack(self.grid, self.views)

    @property
    def crosses_slices(self) -> bool:
        """Whether its rays are interpolated between slices, as a cone's are."""
        return self.is_3d and self.views.divergent

    @property
    def leading(self) -> tuple[int, ...]:
        """The lengths of the axes that the projector is repeated along."""
        channels, rows = self.scan.values.shape[:2]
        is_stacked = self.scan.has_rows and not self.is_3d
        return (channels,) * (self.scan.channel is not None) + (rows,) * is_stacked

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the image, with any channels first."""
        return (*self.leading, *self.grid.shape)

    @cached_property
    def ray_spacing(self) -> NDArray[np.float64]:
        """The size of a detector pixel at the grid's middle, along each axis of the detector."""
        return cell_size_at(self.grid.middle(), self.views)

    @cached_property
    def directions(self) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """The gap after each distinct direction of the views, and which of those each view has."""
        is_mirrored = np.allclose(self.views.source[:, :-2], 0) and not self.views.divergent
        period = np.pi if is_mirrored else 2 * np.pi
        turns = np.round(view_directions(self.views) / period, 5) % 1
        distinct, index = np.unique(turns.round(5), return_inverse=True)
        return period * np.diff(distinct, append=distinct[0] + 1), index

    @property
    def is_limited(self) -> bool:
        """Whether a wedge of directions is missing, and not just the gaps between few views."""
        gaps, _ = self.directions
        return bool(gaps.sum() - gaps.max() < np.pi - _WEDGE and gaps.max() > 4 * np.median(gaps))

    @property
    def engine(self) -> str:
        return engine_for(self.scan.engine, self.grid, self.views)

    @cached_property
    def operator(self) -> pylops.LinearOperator:
        geometry = self.vol_geom, self.scan.proj_geom
        grid, views = as_planes(self.engine, self.grid, self.views)
        if grid is not self.grid:
            geometry = as_vol_geom(grid), as_proj_geom(views)
        projector = Projector(*geometry, engine=self.engine)
        leading = self.shape[: -len(grid.shape)]
        return Repeated(projector, leading) if leading else projector

    @cached_property
    def kept_starts(self) -> dict[Hashable, Image]:
        """For `warm_start`, whose rough image for the search is often the final solve's too."""
        return {}

    def projected(self, image: Image) -> Image:
        """The views of an image, in the shape of the scan's values."""
        return np.reshape(self.operator.matvec(image.ravel()), self.scan.values.shape)

    def model(self) -> ScanModel:
        scan = self.scan
        Op = self.operator
        y, weights = scan.values, scan.weights
        if not (is_known := np.isfinite(y)).all():
            y, weights = (
                np.nan_to_num(y),
                is_known * (np.float32(1) if weights is None else weights),
            )
        spacing = np.abs(self.grid.step).tolist()
        if scan.has_rows and not self.is_3d:
            spacing.insert(0, scan.row_pitch * spacing[-1])
        bounds = self.bounds
        if self.support is not None:
            bounds = confined(bounds, self.support > 0, Op.dims)
        is_deep = self.grid.shape[0] > _FEW_SLICES
        return ScanModel(
            Op,
            y.reshape(Op.dimsd),
            None if weights is None else weights.reshape(Op.dimsd),
            tuple(spacing),
            bounds=bounds,
            columns_per_pixel=round(min(spacing[-2:]) / float(self.ray_spacing[-1]), 3),
            is_limited=self.is_limited,
            is_linear=self.is_linear,
            is_truncated=self.is_truncated(),
            is_stack=self.is_stack,
            emphasis=self.emphasis,
            crosses_slices=self.crosses_slices,
            middle=cache(self.middle_model) if self.crosses_slices and is_deep else None,
        )

    def back_projection(self, window: str = "hann") -> Image:
        """FBP or FDK. Orbits that have no such formula give zero."""
        values = self.scan.values
        if not np.isfinite(values).all():
            values = np.swapaxes([fill_missing(each.swapaxes(0, 1)) for each in values], 1, 2)
        geometry = self.vol_geom, self.scan.proj_geom
        try:
            images = [
                fbp(sinogram, *geometry, filter=window, engine=self.engine)
                for sinogram in values.reshape(-1, *self.views.shape)
            ]
        except ValueError:
            if not self.is_3d:
                raise
            return np.zeros(self.shape, np.float32)
        # One alone may be a whole volume, and is not copied.
        return np.reshape(images if len(images) > 1 else images[0], self.shape)

    def start(self, model: ScanModel, noise: float) -> Image:
        """The back-projection, cleared wherever a ray met only air.

        From few views, streaks in the air are what the solver would take longest to remove.
        """
        image = self.back_projection()
        weights = np.float32(1) if model.weights is None else model.weights
        sizes = ndimage.maximum_filter1d(np.abs(model.y), 5) * np.sqrt(weights)
        is_air = (sizes < 4 * noise) & (weights > 0)
        crossed = model.Op.rmatvec(is_air.astype(image.dtype).ravel()).reshape(image.shape)
        image[(crossed > 0.3 * min(model.spacing)) | (image < 0)] = 0
        return image

    def linearised(self, hardening: float) -> "Tomogram":
        if not hardening or self.is_linear:
            return self
        scan = replace(self.scan, values=linearised(self.scan.values, hardening))
        return replace(self, scan=scan, is_linear=True)

    def with_views(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Tomogram":
        return self._with_rays(np.s_[:, :, chosen], as_proj_geom(self.views[chosen]))

    @cached_property
    def few_views(self) -> "Tomogram":
        """They stand for all in sums and levels, with weights that make up for the rest.

        A solve in slabs gathers the same ones, and so comes to the same image.
        """
        count = len(self.views)
        chosen = views_for_all(self.scan.values.size, count)
        if len(chosen) == count:
            return replace(self)
        few = self.with_views(chosen)
        scan = few.scan
        weights = np.isfinite(scan.values) * np.float32(count / len(few.views))
        if scan.weights is not None:
            weights *= scan.weights
        return replace(few, scan=replace(scan, weights=weights))

    def middle_model(self) -> ScanModel:
        """That of a few slices of a 3D grid, with no data. Their response stands for all."""
        count = self.grid.shape[0]
        for middle in sorted(range(count), key=lambda index: abs(index - count // 2)):
            slices = range(middle - _MIDDLE, middle + _MIDDLE + 1)
            window = Window.onto(self.grid, self.views, slices, corners=False)
            if len(window.views):
                vol_geom = slices_of(self.vol_geom, slices)
                views = window.cut(self.views)
                if is_seen(read_grid(vol_geom), views):
                    break
        zeros = np.zeros((len(self.scan.values), *views.shape), np.float32)
        scan = replace(self.scan, values=zeros, weights=None, proj_geom=as_proj_geom(views))
        return replace(Tomogram(scan, vol_geom).model(), is_truncated=False)

    def few_rows(self) -> "Tomogram":
        """Of the runs of rows that see much of the object, one that crosses the fewest slices."""
        count = self.scan.values.shape[1]
        if count <= _SEARCHED_ROWS:
            return self
        energy = np.nansum(self.few_views.scan.values**2, axis=(0, 2, 3), dtype=float)
        starts = np.unique(np.linspace(0, count - _SEARCHED_ROWS, 33).astype(int)).tolist()
        runs = {range(at, at + _SEARCHED_ROWS): energy[at : at + _SEARCHED_ROWS] for at in starts}
        busy = sorted(runs, key=lambda rows: -runs[rows].sum())
        busy = [rows for rows in busy if runs[rows].sum() >= 0.5 * runs[busy[0]].sum()]
        if not self.is_3d:
            return self._with_rays(np.s_[:, busy[0]], self.scan.proj_geom)

        rows = min(busy, key=lambda rows: len(crossed_slices(self.grid, self.views, rows)))
        crossed = crossed_slices(self.grid, self.views, rows)
        slices = range(max(crossed.start, 0), min(crossed.stop, self.grid.shape[0]))
        if not 0 < len(slices) <= _FEW_SLICES:  # A helix, or a tilted axis.
            return self
        part = self._with_rays(np.s_[:, rows], select_rows(self.scan.proj_geom, rows))
        # A cone's rays climb through more slices than they fill, and each adds to the penalty.
        filled = len(rows) * self.ray_spacing[0] / abs(self.grid.step[0])
        emphasis = max(len(slices) / float(filled), 1.0)
        return replace(part, vol_geom=slices_of(self.vol_geom, slices), emphasis=emphasis)

    def binned(self, factor: int) -> "Tomogram":
        """With columns, and pixels along y and x, that are ``factor`` times as wide."""
        scan = self.scan

        def binned(samples: Image) -> Image:
            return np.stack([binned_columns(channel, factor) for channel in samples])

        values = binned(scan.values)
        views = with_columns(self.views, (factor - 1) / 2, factor, values.shape[-1])
        scan = replace(
            scan,
            values=values,
            weights=None if scan.weights is None else binned(scan.weights),
            proj_geom=as_proj_geom(views),
            row_pitch=scan.row_pitch / factor,
        )
        factors = np.array([1, factor, factor][-len(self.grid.shape) :])
        vol_geom = Grid(
            np.ceil(self.grid.shape / factors).astype(int).tolist(),
            spacing=(np.abs(self.grid.step) * factors).tolist(),
            offset=self.grid.middle().tolist(),
        )
        support = None if self.support is None else resampled(self.support, self.vol_geom, vol_geom)
        return replace(self, scan=scan, vol_geom=vol_geom, support=support)

    def is_truncated(self) -> bool:
        """Whether anything but air lies at the detector's border."""
        scan = self.few_views.scan
        faint = FAINT * np.fmax.reduce(scan.values, axis=None)
        run = math.isqrt(scan.values.shape[2])  # In a single view, noise may be as high as that.
        for axis in (3, 1)[: 2 - self.is_stack]:
            border = ndimage.uniform_filter1d(scan.values.take([0, -1], axis), run, axis=2)
            is_weighed = scan.weights is None or scan.weights.take([0, -1], axis).all()
            if not (is_weighed and np.all(border < faint)):
                return True
        return False

    def _with_rays(self, index: tuple[Any, ...], proj_geom: dict[str, Any]) -> "Tomogram":
        scan = self.scan
        weights = None if scan.weights is None else scan.weights[index]
        scan = replace(scan, values=scan.values[index], weights=weights, proj_geom=proj_geom)
        return replace(self, scan=scan)


def views_for_all(samples: int, views: int) -> NDArray[np.intp]:
    """One from each run of views. An even stride could meet only those that a user has masked."""
    step = max(min(samples // _SAMPLES, views // _FEWEST_VIEWS), 1)
    runs = np.arange(views // step)
    return np.asarray(runs * step + runs * _GOLDEN % 1 * step, np.intp)


def resampled(image: Image, source: dict[str, Any], target: dict[str, Any]) -> Image:
    """``image`` on other pixels along y and x: a mean if they are larger, else interpolated."""
    old, new = read_grid(source), read_grid(target)
    matrices = []
    for axis in (-2, -1):
        own = abs(old.step[axis])
        width = max(own, abs(new.step[axis]))
        distance = np.abs(new.coordinates()[axis][:, None] - old.coordinates()[axis])
        overlap = np.clip((own + width) / 2 - distance, 0, own)
        matrices.append((overlap / width).astype(np.float32))
    return np.asarray(matrices[0] @ image @ matrices[1].T)

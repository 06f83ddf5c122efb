"""What a worker does for one slab of a cone beam."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.slabs.cone_plan import Slab
from l2l0ops.slabs.solving import alone_on_a_thread
from l2l0ops.slabs.tiles import gathered
from l2l0ops.tomography.geometry import read_grid, read_views
from l2l0ops.tomography.geometry.pairing import shadow
from l2l0ops.tomography.iterative.model import ScanModel
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.iterative.truncation import without_exterior
from l2l0ops.tomography.iterative.warm_start import polishing, warm_start
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tomography.slabbing import slices_of
from l2l0ops.tuning.model import Bounds, image_of, is_bounded
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.schedule import Effort, trial_solution

Volume = NDArray[np.float32]
Corners = Sequence[tuple[int, int]]

# The slices at a slab's ends are seen by few rays. They settle slowly, and are thrown away.
_LOOSER = 4
_LEAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class ConeJob:
    """What all slabs share. Volumes have their channels, if any, first.

    Attributes
    ----------
    whole
        The scan's description, without samples.
    vol_geom
        The grid with its margins.
    reach
        As in `without_exterior`, or 0.
    """

    whole: Scan
    vol_geom: dict[str, Any]
    chosen: Chosen
    effort: Effort
    contrast: float
    bounds: Bounds
    reach: float
    is_dense: bool

    def start(self, slab: Slab, corners: Corners, tiles: Sequence[Volume]) -> Volume:
        """The warm start of a slab's core."""
        with alone_on_a_thread():
            tomogram = self._tomogram(slab, corners, tiles)
            return _part(warm_start(tomogram, self.chosen, self.contrast), slab.extent, slab.core)

    def improved(
        self,
        slab: Slab,
        corners: Corners,
        places: Sequence[range],
        tiles: Sequence[Volume],
        earlier: Sequence[Volume],
    ) -> Volume:
        """A slab's core, for the next pass. The last one left ``earlier`` cores at ``places``."""
        image, _ = self._solved(slab, corners, places, tiles, earlier)
        return _part(image, slab.extent, slab.core)

    def finished(
        self,
        slab: Slab,
        margin: int,
        corners: Corners,
        places: Sequence[range],
        tiles: Sequence[Volume],
        earlier: Sequence[Volume],
    ) -> Volume:
        """As `improved`, but as the user sees it: without ``margin``, and with channels last."""
        image, model = self._solved(slab, corners, places, tiles, earlier)
        if model is not None:
            image = model.as_seen(image, self.chosen)
        height, width = image.shape[-2:]
        image = image[..., margin : height - margin, margin : width - margin]
        image = _part(image, slab.extent, slab.core)
        if is_bounded(self.bounds):
            image = np.clip(image, *self.bounds)
        return image if image.ndim == 3 else np.moveaxis(image, 0, -1).copy()

    def _solved(
        self,
        slab: Slab,
        corners: Corners,
        places: Sequence[range],
        tiles: Sequence[Volume],
        earlier: Sequence[Volume],
    ) -> tuple[Volume, ScanModel | None]:
        if not tiles:
            return self._unseen(slab), None
        with alone_on_a_thread():
            tomogram = self._tomogram(slab, corners, tiles)
            if np.isnan(tomogram.scan.values).all():
                return self._unseen(slab), None
            effort = self.effort
            if self.is_dense:
                effort = polishing(tomogram, effort)
                effort = effort._replace(settled=_LOOSER * effort.settled)
            if earlier:
                start = _joined(earlier, places, slab.extent)
                tomogram = self._own_share(tomogram, slab, start, places, earlier)
            elif self.is_dense:
                start = warm_start(tomogram, self.chosen, self.contrast)
            else:
                start = tomogram.start(tomogram.model(), self.chosen.noise)
            model = tomogram.model()
            return image_of(trial_solution(model, self.chosen.strengthened(), start, effort)), model

    def _tomogram(self, slab: Slab, corners: Corners, tiles: Sequence[Volume]) -> Tomogram:
        scan = gathered(self.whole, slab.window, corners, tiles)
        vol_geom = slices_of(self.vol_geom, slab.extent)
        if self.reach:
            scan = without_exterior(scan, vol_geom, self.reach)
        return Tomogram(scan, vol_geom, bounds=self.bounds)

    def _own_share(
        self,
        tomogram: Tomogram,
        slab: Slab,
        start: Volume,
        places: Sequence[range],
        earlier: Sequence[Volume],
    ) -> Tomogram:
        """The scan with the share of all other slices taken out.

        Every slab along a ray would explain all of its residual, and together they would
        overshoot. So a slab that holds the part f of a ray is asked for f of the residual, with a
        weight of 1/f. That majorises the whole data term, and has the same gradient.
        """
        scan = tomogram.scan
        own = tomogram.projected(start)
        inside = tomogram.projected(np.ones_like(start))
        residual = scan.values - own
        length = inside.copy()
        below = range(slab.crossed.start, slab.extent.start)
        above = range(slab.extent.stop, slab.crossed.stop)
        step = len(slab.extent)
        runs = [side[at : at + step] for side in (below, above) for at in range(0, len(side), step)]
        for run in runs:
            other = Tomogram(scan, slices_of(self.vol_geom, run))
            if _is_seen(other):
                values = _joined(earlier, places, run)
                residual -= other.projected(values)
                length += other.projected(np.ones_like(values))
        share = np.divide(inside, length, out=np.ones_like(inside), where=length > 0)
        share = share.clip(_LEAST_SHARE, 1, out=share)
        weights = (1 if scan.weights is None else scan.weights) / share
        return replace(tomogram, scan=replace(scan, values=own + share * residual, weights=weights))

    def _unseen(self, slab: Slab) -> Volume:
        channels = () if self.whole.channel is None else (len(self.whole.values),)
        shape = (*channels, len(slab.extent), *read_grid(self.vol_geom).shape[1:])
        return np.zeros(shape, np.float32)


def _is_seen(tomogram: Tomogram) -> bool:
    views = read_views(tomogram.scan.proj_geom)
    low, high = shadow(read_grid(tomogram.vol_geom), views)
    return bool(((high > 0) & (low < np.array(views.cells) - 1)).all(axis=1).any())


def _part(volume: Volume, place: range, wanted: range) -> Volume:
    return volume[..., wanted.start - place.start : wanted.stop - place.start, :, :].copy()


def _joined(cores: Sequence[Volume], places: Sequence[range], wanted: range) -> Volume:
    pieces = [
        core[..., max(wanted.start - place.start, 0) : max(wanted.stop - place.start, 0), :, :]
        for core, place in zip(cores, places, strict=True)
    ]
    return np.concatenate(pieces, axis=-3)

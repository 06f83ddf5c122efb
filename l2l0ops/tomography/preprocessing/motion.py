"""The movements that a scan's labels record for each view, and their check against the views."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

if TYPE_CHECKING:
    import xarray as xr

Numbers = NDArray[np.float64]
#: Line integrals as (row, view, column), with NaN for masked samples.
Stack = NDArray[np.float32]

#: Coordinates along ``angle``, in the unit of ``cell_width``: the place of the sample and its axis.
SAMPLE_LABELS = ("sample_across", "sample_along", "sample_axial")
#: Likewise, in the file's cells: what to add to a view's indices to bring it in line.
DETECTOR_LABELS = ("column_shift", "row_shift")

# How many times better the views must agree, for a movement to be reversed or left out.
_TO_REVERSE = 2.0
_TO_IGNORE = 10.0
_CENTRE_ROWS = 9


def is_moving(scan: "xr.Dataset | xr.DataArray") -> bool:
    return any(label in scan.coords for label in (*SAMPLE_LABELS, *DETECTOR_LABELS))


@dataclass(frozen=True)
class Motion:
    """Displacements for each view, as (across, along the beam, along the axis).

    Attributes
    ----------
    sample, detector
        In the unit of the geometry.
    cell
        The width and height of a cell.
    magnification
        From the axis to the detector.
    """

    sample: Numbers
    detector: Numbers
    cell: tuple[float, float]
    magnification: float

    @classmethod
    def of(cls, sinogram: "xr.DataArray", attrs: Mapping[str, float]) -> "Motion":
        width = attrs.get("cell_width", 1.0)
        height = attrs.get("cell_height", width)
        sample = np.stack([_label(sinogram, name) for name in SAMPLE_LABELS], axis=1)
        detector = np.zeros_like(sample)
        detector[:, 0] = _label(sinogram, "column_shift") * width / _index_step(sinogram, "column")
        detector[:, 2] = _label(sinogram, "row_shift") * height / _index_step(sinogram, "row")
        magnification = 1.0
        if str(attrs.get("beam", "parallel")) != "parallel":
            magnification += attrs.get("origin_detector", 0) / attrs.get("source_origin", np.inf)
        return cls(sample, detector, (width, height), magnification)

    @property
    def columns(self) -> Numbers:
        """How far the object's shadow has moved along the detector, in cells."""
        return (self.magnification * self.sample[:, 0] - self.detector[:, 0]) / self.cell[0]

    @property
    def rows(self) -> Numbers:
        return (self.magnification * self.sample[:, 2] - self.detector[:, 2]) / self.cell[1]

    def scaled(self, across: float, axial: float) -> "Motion":
        factors = np.array([across, 1, axial])
        return replace(self, sample=self.sample * factors, detector=self.detector * factors)


def confirmed_signs(motion: Motion, stack: Stack, angles: Numbers) -> tuple[int, int]:
    """Across the axis and along it: 1, unless the views plainly demand -1 or 0.

    Files rarely say which way their motors count, or whether a shift was already applied.
    """
    known = np.isfinite(stack)
    totals = [np.sum(stack, axis, dtype=float, where=known) for axis in (2, 0)]
    by_row = (totals[0] / np.maximum(known.sum(axis=2), 1)).T
    by_column = totals[1] / np.maximum(known.sum(axis=0), 1)
    axial = _best_sign(
        [profile_mismatch(by_row, sign * motion.rows, lag=None) for sign in (1, -1, 0)]
    )
    across = _best_sign(
        [profile_mismatch(by_column, s * motion.columns, lag=1) for s in (1, -1, 0)]
    )
    if across == 1 and np.ptp(axial * motion.rows) < len(stack) / 4:
        across = _best_sign([_wobble(by_column, s * motion.columns, angles) for s in (1, -1, 0)])
    return across, axial


def steadied(
    motion: Motion, stack: Stack, source_row: float | None
) -> tuple[Stack, NDArray[np.bool_]]:
    """A few rows as a still sample would give them, and the views that show those rows."""
    rows, views, columns = stack.shape
    is_shown = np.ones(views, bool)
    rise = motion.rows if rows > 1 else np.zeros(views)
    if np.ptp(rise) > rows / 2:
        heights = np.linspace(-rise.max(), rows - 1 - rise.min(), 65)
        at = np.rint(heights[:, None] + rise).astype(int)
        inside = (at >= 0) & (at < rows)
        contrast = np.nan_to_num(stack).var(axis=2)[at.clip(0, rows - 1), np.arange(views)]
        best = np.argmax(np.sum(contrast * inside, axis=1) * inside.sum(axis=1))
        is_shown = inside[best]
        heights = heights[[best]]
    elif source_row is None:
        heights = np.linspace(-rise.min(), rows - 1 - rise.max(), min(rows, _CENTRE_ROWS))
    else:
        band = np.arange(_CENTRE_ROWS) - _CENTRE_ROWS // 2
        heights = np.unique(np.clip(source_row + band, -rise.min(), rows - 1 - rise.max()))
    lines = [
        ndimage.map_coordinates(
            stack[:, view],
            np.meshgrid(heights + rise[view], np.arange(columns) + shift, indexing="ij"),
            order=1,
            mode="nearest",
        )
        for view, shift in zip(np.flatnonzero(is_shown), motion.columns[is_shown], strict=True)
    ]
    return np.stack(lines, axis=1), is_shown


def _label(sinogram: "xr.DataArray", name: str) -> Numbers:
    if name not in sinogram.coords:
        return np.zeros(sinogram.sizes["angle"])
    coord = sinogram[name]
    if coord.dims != ("angle",) or not np.isfinite(coord).all():
        raise ValueError(f"the coordinate {name} must hold one finite number for each angle")
    return np.asarray(coord, np.float64)


def _index_step(sinogram: "xr.DataArray", dim: str) -> float:
    """How many of the file's cells make one of these. It is negative if they were reversed."""
    if dim not in sinogram.coords or sinogram[dim].size < 2 or "units" in sinogram[dim].attrs:
        return 1.0
    return float(np.median(np.diff(sinogram[dim].to_numpy().astype(float))))


def _best_sign(misfits: list[float]) -> int:
    stated, opposite, still = misfits
    if _TO_IGNORE * still < min(stated, opposite):
        return 0
    return -1 if _TO_REVERSE * opposite < stated else 1


def profile_mismatch(profiles: Numbers, moved: Numbers, lag: int | None) -> float:
    """The mean square difference of nearby views' profiles, once each is moved back."""
    views, cells = profiles.shape
    if views < 8 or cells < 4:
        return 0.0
    smooth = ndimage.gaussian_filter1d(profiles, 1.0, mode="nearest")
    positions = np.arange(cells)
    total = 0.0
    count = 0
    # A slow helix shows only between views that are far apart.
    for step in [lag] if lag else np.unique(np.geomspace(1, views // 8, 4).astype(int)):
        for view in range(0, views - step, max(views // 256, 1)):
            at = positions + moved[view + step] - moved[view]
            later = np.interp(at, positions, smooth[view + step], left=np.nan, right=np.nan)
            total += np.nansum((later - smooth[view]) ** 2)
            count += int(np.isfinite(later).sum())
    return total / count if count else np.inf


def _wobble(profiles: Numbers, moved: Numbers, angles: Numbers) -> float:
    """How far the centroid of a whole object strays from a sinusoid. This shows a slow drift."""
    mass = profiles.sum(axis=1)
    is_whole = np.abs(profiles[:, [0, -1]]).mean() < 0.02 * profiles.max() and mass.min() > 0
    if not is_whole or len(angles) < 16:
        return 0.0
    centroid = profiles @ np.arange(profiles.shape[1]) / mass - moved
    # A diverging beam adds the second harmonic.
    waves = [wave(k * angles) for k in (1, 2) for wave in (np.cos, np.sin)]
    design = np.stack([np.ones_like(angles), *waves], axis=1)
    residual = centroid - design @ np.linalg.lstsq(design, centroid)[0]
    return float(np.mean(residual**2)) + 0.02**2  # Less than this many cells proves nothing.

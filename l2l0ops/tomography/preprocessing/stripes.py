"""Removing the stripes in a sinogram that become rings in the image."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import ndimage, signal

from l2l0ops.tomography.coverage import view_directions
from l2l0ops.tomography.geometry import read_views

from ._stack import Array, as_stack, attribute, deviation, like, median
from .alignment import find_shifts
from .bands import remove_bands
from .filling import filled
from .outliers import off_axis, spikes
from .plane import Plane
from .scan import Attrs, Finding, Removed, Scan, Settings
from .wide_rings import RingFinder

# Stripes are measured against a cubic through this many columns.
_WINDOW = 15
_LEAST_VIEWS = 8
_PROBED_ROWS = 3
# In fewer columns, the edges of a centred object are too many to be told from faint stripes.
_LEAST_COLUMNS = 8 * _WINDOW


def remove_rings(sinogram: ArrayLike) -> Any:
    """Subtract from each detector cell the offset that it adds to every view.

    A cell's offset is the median over the views of its distance m from a local cubic. It is
    shrunk to m·s²/(s² + e²), where s is the typical offset in the row and e the error of m.
    A row is left alone if its offsets do not repeat from one half of the scan to the other, or
    mirror themselves as concentric layers would. So are the columns around an edge that stands
    still, such as the wall of a centred cylinder. Stripes wider than a few columns stay.

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        Line integrals as (angle, column) or (angle, row, column), with the views in order.
        Rows are independent.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        A corrected copy, with NaN where ``sinogram`` is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> striped = np.random.default_rng(0).normal(1, 0.01, (200, 64))
    >>> striped[:, [20, 41]] += [0.1, -0.1]
    >>> lo.preprocessing.remove_rings(striped).mean(axis=0)[[20, 41]].round(2)
    array([1., 1.])
    """
    stack = as_stack("sinogram", sinogram)
    center = attribute(sinogram, "center")
    for row in stack.transpose(1, 0, 2):
        alive = row[~np.isnan(row).all(axis=1)]
        if len(alive) >= _LEAST_VIEWS and row.shape[1] >= 2 * _WINDOW:
            profiles = filled(alive).astype(np.float64)
            strong = _strong_stripes(profiles, center)
            row -= strong
            if row.shape[1] >= _LEAST_COLUMNS:
                row -= _faint_stripes(profiles - strong)
    return like(sinogram, stack)


def _strong_stripes(profiles: Array, center: float | None) -> Array:
    """The offsets of lone cells that stand far out from the rest, and zero elsewhere."""
    typical = median(profiles - ndimage.gaussian_filter1d(profiles, _WINDOW, mode="nearest"))
    floor = max(6 * float(deviation(np.diff(typical))), 1e-4 * float(np.ptp(profiles)))
    lone = (np.abs(spikes(typical)) > floor) & off_axis(len(typical), center)
    if not lone.any():
        return np.zeros(len(typical))
    excess = profiles - filled(np.where(lone, np.nan, profiles))
    offsets = median(excess)
    return np.where(np.abs(offsets) > 2 * deviation(excess - offsets, axis=0), offsets, 0)


def _faint_stripes(profiles: Array) -> Array:
    """The Wiener estimate of the small offsets that all cells have."""
    detail = profiles - signal.savgol_filter(profiles, _WINDOW, 3)
    early, late = (median(half) for half in np.array_split(detail, 2))
    shared, chance = deviation(early + late) / 2, deviation(early - late) / 2
    if shared <= chance * (1 + 7 / np.sqrt(len(early))):
        return np.zeros(len(early))
    power = shared**2 - chance**2
    offsets = median(detail)
    # Detail that drifts slowly across a cell is the object, and shows as a split between halves.
    drift = ndimage.uniform_filter1d((early - late) ** 2 / 4, _WINDOW)
    noise = np.pi / 2 * deviation(detail - offsets, axis=0) ** 2 / len(detail)
    # A detector's flaws also show in the calmest columns, where the object has little detail.
    calm = noise <= np.quantile(noise, 0.15)
    if np.mean(early[calm] * late[calm]) < power / 20:
        return np.zeros(len(early))
    error = np.maximum(drift, noise)
    edges = np.abs(offsets) > 4 * np.sqrt(power + noise)
    offsets[ndimage.maximum_filter1d(edges, _WINDOW)] = 0
    return np.zeros(len(early)) if _is_symmetric(offsets) else offsets * power / (power + error)


def _is_symmetric(offsets: Array) -> bool:
    """Whether the pattern mirrors itself, as concentric layers do and a detector's flaws do not."""
    fine = signal.resample(offsets, 2 * len(offsets))
    by_chance = min(0.7, 6 * np.sqrt(2 / max(1, int(np.count_nonzero(offsets)))))
    return bool(signal.fftconvolve(fine, fine).max() > by_chance * (fine @ fine))


@dataclass(frozen=True, eq=False)
class Stripes(Finding):
    """The offsets in the middle row. The removers work in place, so `find` has taken them out."""

    offsets: Array

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if not settings.rings:
            return None
        directions = np.unwrap(view_directions(read_views(scan.proj_geom)))
        order = np.argsort(directions, kind="stable")
        attrs = {"center": scan.axis_column}
        before = scan.values[:, scan.values.shape[1] // 2].copy()
        for channel in scan.values:
            rows = channel[:, order]
            for row in rows:
                remove_bands(row, attrs["center"], np.ptp(directions))
            sinogram = xr.DataArray(rows, dims=("row", "angle", "column"), attrs=attrs)
            channel[:, order] = remove_rings(sinogram).transpose("row", ...).values
        _remove_wide_rings(scan)
        offsets = np.nan_to_num(before - scan.values[:, scan.values.shape[1] // 2]).mean(
            axis=(0, 1)
        )
        return cls(offsets) if offsets.any() else None

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        return cls.find(block, settings)

    def sentence(self, attrs: Attrs) -> str:
        return f"rings were removed, from stripes of up to {np.abs(self.offsets).max():.2g}"

    def removed(self) -> Removed:
        return Removed("stripes' line integral", "column", self.offsets)


def _remove_wide_rings(scan: Scan) -> Array:
    """Subtract wide stripes, and return those of the middle row."""
    _, count, _, columns = scan.values.shape
    middle = np.zeros(columns)
    plane = None if scan.is_moving else Plane.of(scan.proj_geom)
    finder = None if plane is None else RingFinder.of(plane)
    if finder is None:
        return middle
    probed = np.unique((2 * np.arange(_PROBED_ROWS) + 1) * count // (2 * _PROBED_ROWS)).tolist()
    probes = [{index: finder.stripes(rows[index]) for index in probed} for rows in scan.values]
    is_striped = [any(stripes is not None for stripes in found.values()) for found in probes]
    # Views that moved disagree, as wide stripes make them.
    if not any(is_striped) or find_shifts(scan) is not None:
        return middle
    for rows, found in compress(zip(scan.values, probes, strict=True), is_striped):
        for index, row in enumerate(rows):
            stripes = found[index] if index in found else finder.stripes(row)
            if stripes is not None:
                row -= stripes
                middle += stripes * (index == count // 2)
    return middle

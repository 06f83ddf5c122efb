"""Removing the stripes in a sinogram that become rings in the image."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, signal

from ._defects import filled, off_axis, spikes
from ._stack import Array, as_stack, attribute, deviation, like, median

# Stripes are measured against a cubic through this many columns.
_WINDOW = 15
_LEAST_VIEWS = 8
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

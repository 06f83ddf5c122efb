"""Telling the air around an object from an object that overhangs the detector."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ._stack import Array, noise_level, ordered
from .filling import filled
from .outliers import still_spikes, without_zingers
from .projections import sample_rows

_ENOUGH_VIEWS = 180


def is_truncated(sinogram: ArrayLike) -> bool:
    """Whether the object overhangs either end of the detector in some of the views.

    An end counts as covered when it absorbs and does not lie on a straight line with the other
    end, so an offset or a gradient in the air is not taken for the object.

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        Line integrals as (angle, column) or (angle, row, column). Up to 12 rows are examined.

    Returns
    -------
    bool

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> chord = 2 * np.sqrt(np.maximum(15**2 - (np.arange(48) - 23.5) ** 2, 0))
    >>> sinogram = np.tile(0.02 * chord, (60, 1))
    >>> lo.preprocessing.is_truncated(sinogram), lo.preprocessing.is_truncated(sinogram[:, 16:])
    (False, True)
    """
    data = ordered("sinogram", sinogram)
    stack = sample_rows(data[:: len(data) // _ENOUGH_VIEWS or 1])
    stack[:, still_spikes(stack)] = np.nan
    rows = filled(without_zingers(stack)).transpose(1, 0, 2)
    peak = max(map(_peak, rows))
    return any(overhangs(row, peak).mean() > 0.02 for row in rows)


def overhangs(profiles: Array, peak: float | None = None) -> Array:
    """For each view of a finite (angle, column) array, whether the object covers an end."""
    views, columns = profiles.shape
    if columns == 1:
        return np.zeros(views, bool)
    peak = _peak(profiles) if peak is None else peak
    smooth = ndimage.median_filter(profiles, size=(min(views // 60, 3) * 2 + 1, 1), mode="mirror")
    noise = noise_level(smooth)
    tip, run = max(1, columns // 160), max(1, columns // 32)
    sides = np.stack([smooth, smooth[:, ::-1]])
    level = sides[..., :tip].mean(axis=-1)
    absorbs = level - min(0.0, np.quantile(level, 0.2)) > 0.03 * peak + 4 * noise / tip**0.5

    # Air climbs from one end just as fast as it must to meet the other end.
    outer, inner = (np.median(sides[..., start : start + run], axis=-1) for start in (0, run))
    bend = inner - outer - (outer[::-1] - outer) * run / max(1, columns - run)
    bent = np.abs(bend) > 0.004 * peak + 4 * noise * (2 / run) ** 0.5
    varies = (
        level - np.quantile(level, 0.1, axis=1, keepdims=True) > 0.1 * peak + 6 * noise / tip**0.5
    )
    return (absorbs & (bent | varies | (level > 0.4 * peak))).any(axis=0)


def _peak(values: Array) -> float:
    return float(np.quantile(values.max(axis=-1), 0.9) - min(0.0, np.median(values.min(axis=-1))))

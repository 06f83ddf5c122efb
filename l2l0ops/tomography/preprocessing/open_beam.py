"""Where the open beam shows: the ends of the detector that the object does not cover.

An object's shadow grows from the detector's ends towards its middle, and air's does not. So an end
is air if, over all views, it is level up to an edge, is as low as anything, and holds no texture
that moves.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ._stack import MEDIAN_ERROR, Array, deviation, median
from .filling import filled
from .noise import ScanNoise, threshold

_LEAST_COLUMNS = 16
_ENOUGH_VIEWS = 128
# A cylinder n times as wide as the detector would rise, at the slope of its shadow's end, by
# 1/(n² − 1) of that end's level up to the axis. From n = 6 it passes for air, and from 3 it may.
_AS_AIR, _DOUBTFUL = 1 / (6**2 - 1), 1 / (3**2 - 1)
# Flats that are out of date are still level to within this share of the contrast.
_SLOPING = 0.1
#: And within a few columns, to this share of the contrast.
UNEVEN = 0.01


class End(NamedTuple):
    """An end of the detector that is level.

    Attributes
    ----------
    levels, error
        In each view, or NaN where the object covers it; and the deviation of each.
    hidden
        The level that the foot of the object's shadow could have, and still pass for air.
    slope
        Its own, for each unit of ``position``, which runs from -1 to 1.
    """

    levels: Array
    error: float
    position: float
    hidden: float
    slope: float
    is_sure: bool


def level_ends(row: Array, noise: ScanNoise) -> list[End]:
    """Those of a (view, column) row."""
    sample = row[:: -(-len(row) // _ENOUGH_VIEWS)]
    sample = sample[~np.isnan(sample).all(axis=1)]
    live = np.flatnonzero(~np.isnan(sample).all(axis=0))
    if len(live) < _LEAST_COLUMNS:
        return []
    used = slice(live[0], live[-1] + 1)
    sample = filled(sample[:, used])
    tip = max(2, sample.shape[1] // 32)
    tips = median(np.stack([median(sample[:, :tip], 1), median(sample[:, -tip:], 1)]), 1)
    lowest = median(ndimage.uniform_filter1d(sample, tip, mode="nearest").min(axis=1))
    margin = _SLOPING * noise.contrast + 3 * noise.model.deviation_of(np.ones(tip) / tip)
    # A beam that is brighter on one side rises from one end, by as much as it differs at the other.
    gradient = (tips[1] - tips[0]) / sample.shape[1] * (np.ptp(tips) < margin)
    positions = np.linspace(-1, 1, row.shape[1])[used]
    ends = [
        _level_end(
            row[:, used][:, ::way], sample[:, ::way], positions[::way], way * gradient, noise
        )
        for way, level in zip((1, -1), tips, strict=True)
        if level - lowest < margin
    ]
    found = [end for end in ends if end is not None]
    # One end alone is too little to call most of every ray air.
    if len(found) == 1 and tips.min() > 2 * np.ptp(median(sample)):
        return [found[0]._replace(is_sure=False)]
    return found


def _level_end(
    row: Array, sample: Array, positions: Array, gradient: float, noise: ScanNoise
) -> End | None:
    """The start of a row, if it is level. ``sample`` is some of its views, with no NaN."""
    views, columns = sample.shape
    # Each span is twice the one before, and the rise is from its outer half to its inner.
    spans = 2 ** np.arange(1, int(np.log2(columns)) + 1)
    outer = np.array([median(sample[:, : span // 2], 1) for span in spans])
    rises = np.array([median(sample[:, span // 2 : span], 1) for span in spans]) - outer
    level = float(median(outer[1]))
    errors = noise.at(level) * np.array([noise.of_mean(span // 2) for span in spans.tolist()])
    stripes = deviation(np.diff(median(sample[:, : columns // 4]), 2)) / np.sqrt(3 * spans / 2)
    chance = threshold(1) * MEDIAN_ERROR * np.hypot(np.sqrt(2 / views) * errors, stripes)
    rise = median(rises, 1) - max(gradient, 0) * spans / 2

    for allowed in (_AS_AIR, _DOUBTFUL):
        limits = chance + allowed * min(abs(level), noise.contrast) * spans / columns
        is_level = np.logical_and.accumulate(rise < limits)
        last = int(is_level.sum()) - 1
        # The shadow of a wide body climbs steadily from the end, where an edge steepens.
        slopes = (np.maximum(rise, 0) + chance / 3 * is_level) / spans
        steepens = np.append(((rise - chance) / spans)[1:] > 1.5 * slopes[:-1], is_level.all())[
            last : last + 2
        ]
        if last >= 0 and steepens.any():
            break
    else:
        return None
    # A soft edge steepens late, and so does a light holder with the object inside it.
    is_sure = allowed == _AS_AIR and (steepens[0] or level > _SLOPING * noise.contrast or level < 0)
    last = min(last, len(spans) - 3)
    width = spans[last] // 2
    strip = row[:, : max(width, min(spans[last], 4))]
    if level > 0 and _texture(strip) > UNEVEN / 2 * noise.contrast:
        return None
    levels = median(row[:, :width], 1)
    own_rise = median(row[:, width : 2 * width], 1) - levels
    error = max(MEDIAN_ERROR * errors[last], deviation(own_rise - median(own_rise)) / np.sqrt(2))
    greatest = median(own_rise) + threshold(1) * np.sqrt(2) * error + UNEVEN * noise.contrast
    hidden = max(rise[last], 0) + chance[last]
    levels[own_rise > greatest] = np.nan
    slope = float(median(own_rise) / (positions[width] - positions[0]))
    return End(levels, float(error), float(positions[:width].mean()), hidden, slope, bool(is_sure))


def _texture(strip: Array) -> float:
    """The least size of a pattern that moves on from view to view, as noise and stripes do not."""
    if len(strip) < 3:
        return 0.0
    pattern = strip - median(strip, 1)[:, None]
    pattern = np.nan_to_num(pattern - median(pattern))
    lasting = np.mean(pattern[1:] * pattern[:-1], axis=1)
    typical = median(lasting)
    error = MEDIAN_ERROR * deviation(lasting - typical) / np.sqrt(len(lasting))
    return float(np.sqrt(max(typical - threshold(1) * error, 0)))

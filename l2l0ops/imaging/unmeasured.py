"""Samples that are not measurements: no-data values, constant fill, clipping and copies.

All of them repeat a value exactly, more often than noise could. What lies beside the value, in
the histogram and in the image, tells which it is. Each test has the rate `FALSE_ALARM`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import pdtrc

from l2l0ops.tuning.noise import FALSE_ALARM

Floats = NDArray[np.floating]
Mask = NDArray[np.bool_]
_Item = TypeVar("_Item", bound=np.generic)

_MOST_SAMPLED = 2**18
_MOST_FILL_VALUES = 4
# Data with fewer distinct values are a drawing or a few photons, where ties prove nothing.
_FEWEST_VALUES = 16
# No detector spans this many times the range of what it recorded.
_BEYOND_ANY_DETECTOR = 2**20
# Longer runs of equal rows are the squares of a pattern, and no enlargement.
_MOST_COPIES = 8


class Unmeasured(NamedTuple):
    """Masks in the shape of the image.

    Attributes
    ----------
    fill
        Regions of one value that the scene does not run into: masks, padding and no-data values.
    no_data
        No-data values that lie scattered among the measurements.
    clipped
        1 where the true value is at least the recorded one, and -1 where it is at most that.
    """

    fill: Mask
    no_data: Mask
    clipped: NDArray[np.int8]


def find_unmeasured(image: Floats, ndim: int, *, poisson: bool) -> Unmeasured:
    """Look through each plane of the last ``ndim`` axes. Masked samples are NaN."""
    found = Unmeasured(*(np.zeros(image.shape, kind) for kind in (bool, bool, np.int8)))
    for index in np.ndindex(image.shape[:-ndim]):
        rest = image[index]
        fill, no_data, clipped = (mask[index] for mask in found)
        for value in _no_data_values(rest):
            fill |= _regions(rest == value)
            no_data |= (rest == value) & ~fill
            rest = np.where(rest == value, np.nan, rest)
        for value in _constant_values(rest):
            if (region := _fill_of(rest, value)) is not None:
                fill |= region
                rest = np.where(region, np.nan, rest)
        for side in (1,) if poisson else (1, -1):  # A count of zero is a measurement.
            if _is_clipped_above(side * rest):
                clipped[side * rest == np.nanmax(side * rest)] = side
    return found


def originals(image: Floats, axis: int) -> Mask:
    """Along an axis, the slices that are not copies of the one before, as enlarging makes them."""
    slices = np.moveaxis(image, axis, 0)
    others = tuple(range(1, image.ndim))
    is_same = (slices[1:] == slices[:-1]) | np.isnan(slices[1:]) | np.isnan(slices[:-1])
    is_new = np.append(True, ~is_same.all(axis=others))
    runs = np.diff(np.flatnonzero(is_new))[1:]  # Cropping may have cut the first and the last.
    if len(runs) >= _FEWEST_VALUES and len(np.unique(sample_of(image))) >= _FEWEST_VALUES:
        # A factor that is not whole gives runs of two lengths. Padding gives a few of any.
        short, middle, long = np.quantile(runs, [0.1, 0.75, 0.9], method="nearest")
        if 1 < middle <= _MOST_COPIES and long - short <= 1 and _are_regular(runs):
            return is_new
    return np.ones(len(slices), bool)


def picked(array: NDArray[_Item], indices: Sequence[NDArray[np.intp]]) -> NDArray[_Item]:
    """The slices with these indices along each of the last axes."""
    for axis, along in enumerate(indices, -len(indices)):
        array = array.take(along, axis)
    return array


def quantum_of(values: Floats) -> float:
    """The usual step between the values that occur: 1 for integers, and tiny for real numbers."""
    steps = np.diff(np.unique(sample_of(values)).astype(float))
    return float(np.median(steps)) if steps.size else 0.0


def _are_regular(runs: NDArray[np.intp]) -> bool:
    """Whether all stretches of a few runs are equally long, which chance ties are not."""
    stretches = np.convolve(runs, np.ones(_MOST_COPIES, int), "valid")
    return bool(np.ptp(np.quantile(stretches, [0.25, 0.75])) <= 1 and stretches.std() < 1)


def sample_of(values: Floats) -> Floats:
    """Enough of the finite values to stand for all."""
    flat = values.ravel()
    if flat.size > _MOST_SAMPLED:
        flat = flat[np.random.default_rng(0).integers(0, flat.size, _MOST_SAMPLED)]
    return flat[np.isfinite(flat)]


def _no_data_values(plane: Floats) -> list[float]:
    """Values beyond any detector, and negative ones far below all others that no noise has moved.

    A value that is merely far from the others may be a real dip, saturation or a hot pixel.
    """
    ends = [float(np.fmin.reduce(plane, axis=None)), float(np.fmax.reduce(plane, axis=None))]
    others = plane[(plane > ends[0]) & (plane < ends[1])]
    values = np.unique(sample_of(others))
    if len(values) < _FEWEST_VALUES:
        return []
    low, high = float(others.min()), float(others.max())
    below, above = (gap / (high - low) for gap in (low - ends[0], ends[1] - high))
    is_round = ends[0].is_integer() and np.mean(values % 1 == 0) < 0.5
    is_exact = is_round or np.count_nonzero(plane == ends[0]) > 1
    is_code = ends[0] < 0 and below > 1 and is_exact
    are_no_data = is_code or below > _BEYOND_ANY_DETECTOR, above > _BEYOND_ANY_DETECTOR
    return [end for end, is_no_data in zip(ends, are_no_data, strict=True) if is_no_data]


def _constant_values(plane: Floats) -> list[float]:
    """The values that most often stay the same for three samples along the longest axis."""
    lines = np.moveaxis(plane, int(np.argmax(plane.shape)), 0)
    is_run = (lines[2:] == lines[1:-1]) & (lines[:-2] == lines[1:-1])
    values, counts = np.unique(sample_of(lines[1:-1][is_run]), return_counts=True)
    return list(values[np.argsort(-counts, kind="stable")[:_MOST_FILL_VALUES]])


def _regions(is_value: Mask, fewest: float = 0) -> Mask:
    """The connected parts of a mask that are 3 samples thick somewhere, and have that many."""
    core = ndimage.minimum_filter(is_value, 3, mode="nearest")
    if not core.any():
        return core
    labels = ndimage.label(is_value)[0]
    sizes = np.bincount(labels.ravel())
    is_kept = (np.bincount(labels[core], minlength=len(sizes)) > 0) & (sizes >= fewest)
    return np.asarray(is_kept[labels])


def _fill_of(plane: Floats, value: float) -> Mask | None:
    """The regions of one value, unless they are flat or clipped parts of the scene."""
    is_value = plane == value
    core = ndimage.minimum_filter(is_value, 3, mode="nearest")
    near, far = _beside(plane, ndimage.maximum_filter(core, 3, mode="nearest"))
    # A drawing is flat on both sides of an edge. Clipped noise turns up outside its regions too.
    ties = np.mean((near == far) | (far == value)) if near.size else 1.0
    if ties > 0.5 or np.mean(far == value) > 0.1:
        return None
    step = float(np.median(np.abs(near - value)))
    if step <= 1.5 * quantum_of(plane):  # Rounding makes flat regions of a faint slope.
        return None
    # The scene rises gradually into a highlight, and fades gradually into a flat background.
    # Zero is the fill of a registration, whose resampling spreads the border over two pixels.
    is_extreme = value in (np.nanmin(plane), np.nanmax(plane))
    abrupt = 0.45 if value == 0 else 0.9 if is_extreme else 0.7
    if step <= abrupt * float(np.median(np.abs(far - value))):
        return None
    fewest = math.log(FALSE_ALARM / plane.size) / math.log(ties) if ties else 0
    return _regions(is_value, fewest)


def _beside(plane: Floats, region: Mask) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Pairs of samples one and two steps straight out of a region."""
    pairs = []
    for axis in range(plane.ndim):
        for direction in (1, -1):
            values = np.moveaxis(plane, axis, 0)[::direction]
            inside = np.moveaxis(region, axis, 0)[::direction]
            leaves = inside[:-2] & ~inside[1:-1] & ~inside[2:]
            pairs.append(np.stack([values[1:-1][leaves], values[2:][leaves]]))
    both = np.concatenate(pairs, axis=1).astype(float)
    near, far = both[:, np.isfinite(both).all(axis=0)]
    return near, far


def _is_clipped_above(plane: Floats) -> bool:
    """Whether far more samples have the highest value than the values just below it foretell."""
    top = np.fmax.reduce(plane, axis=None)
    is_top = plane == top
    count = np.count_nonzero(is_top)
    if count < 3:
        return False
    below = plane[plane < top]
    values, counts = np.unique(sample_of(below), return_counts=True)
    if len(values) < _FEWEST_VALUES:
        return False
    # Few photons pile up at zero by themselves, but then their histogram rises steeply to it.
    beside = counts[-3:].mean() * max(below.size / _MOST_SAMPLED, 1)
    is_steep = pdtrc(counts[-1] - 1, 2 * counts[-3]) < FALSE_ALARM
    is_quantised = counts[-3:].sum() > 3
    if is_steep or (is_quantised and pdtrc(count - 1, 2 * beside) > FALSE_ALARM):
        return False
    # An image with no noise levels off at its highest value, where a clipped one runs into it.
    near = _beside(plane, is_top)[0]
    gentle = max(1.5 * quantum_of(plane), 1e-3 * float(np.ptp(below)))
    return not (near.size and np.median(top - near) <= gentle)

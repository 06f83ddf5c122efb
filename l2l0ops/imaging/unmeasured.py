"""Samples that are not measurements: no-data values, constant fill and clipping.

All three repeat one value exactly, which noise never does. What lies around them tells them apart.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_MOST_SAMPLED = 2**18
_MOST_FILL_VALUES = 4
# A no-data value lies this many times the range of the other samples away from them.
_FAR = 8
# By the number of axes: the side of the smallest block that counts as a region.
_SOLID = {1: 8, 2: 3, 3: 3}
# An end of the histogram that is this many times as full as the values beside it is clipped.
_PILE = 2.5
_FEWEST_CLIPPED = 3


class Unmeasured(NamedTuple):
    """Masks in the shape of the image.

    Attributes
    ----------
    fill
        Regions of one value that the scene does not run into: masks, padding and no-data values.
    lost
        No-data values that lie scattered among the measurements.
    clipped
        1 where the true value is at least the recorded one, and -1 where it is at most that.
    """

    fill: NDArray[np.bool_]
    lost: NDArray[np.bool_]
    clipped: NDArray[np.int8]

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Unmeasured":
        return cls(np.zeros(shape, bool), np.zeros(shape, bool), np.zeros(shape, np.int8))


def find_unmeasured(image: NDArray[np.floating], *, poisson: bool) -> Unmeasured:
    """Look through each plane of a (plane, *spatial) image, which has NaN for masked samples."""
    found = Unmeasured.none(image.shape)
    for plane, fill, lost, clipped in zip(image, *found, strict=True):
        rest = plane
        for value in _no_data_values(plane):
            is_value = plane == value
            fill |= _with_its_rim(_solid(is_value), is_value)
            lost |= is_value & ~fill
            rest = np.where(is_value, np.nan, rest)
        quantum = quantum_of(rest)
        for value in _frequent_values(rest):
            if (region := _fill_of(rest, value, quantum)) is not None:
                fill |= region
                rest = np.where(region, np.nan, rest)
        for side in (1,) if poisson else (1, -1):  # A count of zero is a measurement.
            clipped[_piled_up(side * rest, quantum)] = side
    return found


def quantum_of(values: NDArray[np.floating]) -> float:
    """The usual step between the values that occur: 1 for integers, and tiny for real numbers."""
    steps = np.diff(np.unique(_sample(values)).astype(float))
    return float(np.median(steps)) if steps.size else 0.0


def _sample(values: NDArray[np.floating]) -> NDArray[np.floating]:
    flat = values.ravel()
    if flat.size > _MOST_SAMPLED:
        flat = flat[np.random.default_rng(0).integers(0, flat.size, _MOST_SAMPLED)]
    return flat[np.isfinite(flat)]


def _no_data_values(plane: NDArray[np.floating]) -> list[float]:
    """Values far below all others, such as -9999, and those near the largest number there is.

    One that is merely far above the others is saturation or a hot pixel.
    """
    if not np.isfinite(plane).any():
        return []
    lowest = float(np.nanmin(plane))
    highest = float(np.nanmax(plane))
    others = plane[(plane > lowest) & (plane < highest)]
    if len(np.unique(_sample(others))) < 16:
        return []
    low = float(others.min())
    high = float(others.max())
    found = [lowest] if low - lowest > _FAR * (high - low) else []
    return [*found, highest] if highest - high > 1e6 * (high - low) else found


def _frequent_values(plane: NDArray[np.floating]) -> list[float]:
    """The values that most often stay the same for several samples along the longest axis."""
    lines = np.moveaxis(plane, int(np.argmax(plane.shape)), 0)
    is_run = (lines[2:] == lines[1:-1]) & (lines[:-2] == lines[1:-1])
    values, counts = np.unique(_sample(lines[1:-1][is_run]), return_counts=True)
    return list(values[np.argsort(-counts, kind="stable")[:_MOST_FILL_VALUES]])


def _solid(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The part of a mask that blocks can cover, and any whole rows or slices at its ends."""
    side = _SOLID[sum(length > 1 for length in mask.shape) or 1]
    core = ndimage.minimum_filter(mask, side | 1, mode="nearest")
    return ndimage.maximum_filter(core, side | 1, mode="nearest") if core.any() else core


def _with_its_rim(solid: NDArray[np.bool_], is_value: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """A region with the corners and slivers that no block fits into."""
    return ndimage.binary_propagation(solid, mask=is_value) if solid.any() else solid


def _fill_of(plane: NDArray[np.floating], value: float, quantum: float) -> NDArray[np.bool_] | None:
    """The regions of one value, unless they are flat or clipped parts of the scene."""
    is_value = plane == value
    solid = _solid(is_value)
    if not solid.any():
        return None
    near, far = _beside(plane, solid)
    # A drawing has flat regions on both sides of an edge, and rounding makes flat regions of
    # a faint slope. Where noise is clipped, the value goes on turning up outside the region.
    if not near.size or np.mean(near == far) > 0.5 or np.mean(far == value) > 0.1:
        return None
    step = float(np.median(np.abs(near - value)))
    if step <= 1.5 * quantum:
        return None
    # The scene rises gradually into a highlight, and fades gradually into a flat background.
    abruptness = step / float(np.median(np.abs(far - value)))
    least = 0.9 if value in (np.nanmin(plane), np.nanmax(plane)) else 0.7
    if value == 0:  # The usual fill of a registration, whose resampling softens the border.
        least = 0.45
    return _with_its_rim(solid, is_value) if abruptness > least else None


def _beside(
    plane: NDArray[np.floating], region: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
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


def _piled_up(plane: NDArray[np.floating], quantum: float) -> NDArray[np.bool_]:
    """The samples at the highest value, if far more have it than the values just below."""
    is_top = plane == np.fmax.reduce(plane, axis=None)
    count = np.count_nonzero(is_top)
    nothing = np.zeros(plane.shape, bool)
    if count < _FEWEST_CLIPPED:
        return nothing
    below = plane[np.isfinite(plane) & ~is_top]
    counts = np.unique(_sample(below), return_counts=True)[1]
    if len(counts) < 16:  # A drawing, or a few photons.
        return nothing
    beside = counts[-3:].mean() * max(below.size / _MOST_SAMPLED, 1)
    if count <= _PILE * beside + 3 * np.sqrt(beside - 1):
        return nothing
    # An image with no noise levels off at its highest value, where a clipped one runs into it.
    near = _beside(plane, is_top)[0]
    gentle = max(1.5 * quantum, 1e-3 * float(np.ptp(below)))
    is_plateau = near.size > 0 and np.median(plane[is_top][0] - near) <= gentle
    return nothing if is_plateau else is_top

"""Hot and dead pixels, cosmic rays, salt and pepper: spikes that no optics could have made.

Light that came through optics spills from a point onto the samples beside it, however small the
point is. A fault of one pixel does not. So the spill of each spike is measured, and the spikes are
outliers if it is significantly less than the sharpest optics, or the given PSF, would leave. Van
Dokkum (PASP 113, 2001) tells cosmic rays from stars by the same property.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import ndtri

from l2l0ops.tuning.noise import FALSE_ALARM, MEDIAN_SIZE, SIGNIFICANT

Floats = NDArray[np.floating]
Doubles = NDArray[np.float64]
Mask = NDArray[np.bool_]

# In pixels, the deviation of the narrowest spot. A pixel's own width alone gives 0.29.
_NARROWEST = 0.4
# A point of the scene may happen to be narrower still, but not this many of them.
_FEWEST = 5
# A faulty neighbour hides a spike until it has been found itself.
_PASSES = 3


@dataclass(frozen=True)
class Spikes:
    """Samples that stand far above or below their ground, which is the median around them.

    Attributes
    ----------
    places
        Their flat indices.
    lifts
        (neighbour, spike): how far each nearest sample follows, as a share of the spike's height.
    companions
        How many of the samples that touch each follow it closely, as they do along a thin line.
        None count under a blur, which leaves no such line.
    error
        The standard error of one lift, from the noise or the texture there.
    """

    places: NDArray[np.intp]
    ground: Doubles
    lifts: Doubles
    companions: NDArray[np.intp]
    error: Doubles

    @classmethod
    def of(cls, planes: Floats, deviation: Floats, *, is_blurred: bool) -> Self:
        """In a finite (plane, *spatial) image, whose noise has that deviation in each sample."""
        # No noise reaches this in the whole image, nor in a million samples of a larger one.
        threshold = float(-ndtri(FALSE_ALARM / min(planes.size, 2**20) / 2))
        places = np.flatnonzero(_prominence(planes) > threshold / 2 * deviation)
        ground, texture, beside, corners = _around(planes, places)
        height = planes.flat[places] - ground
        scatter = np.maximum(texture, np.broadcast_to(deviation, planes.shape).flat[places])
        kept = np.abs(height) > threshold * scatter
        lifts = (beside - ground)[:, kept] / height[kept]
        touching = np.concatenate([lifts, (corners - ground)[:, kept] / height[kept]])
        companions = np.sum(touching > 0.4, axis=0) * (not is_blurred)
        error = scatter[kept] / np.abs(height[kept])
        return cls(places[kept], ground[kept], lifts, companions, error)

    @property
    def spill(self) -> Doubles:
        return self.lifts.sum(axis=0)

    @property
    def spill_error(self) -> Doubles:
        """The lifts have errors of their own, and share that of the ground."""
        return self.error * math.sqrt(1.5 * len(self.lifts))

    def too_sharp(self, least: float) -> Mask:
        """Those that each spill significantly less than ``least``."""
        is_sharp = np.abs(self.spill) + SIGNIFICANT * self.spill_error < least
        return is_sharp & (self.companions == 0)

    def too_sharp_together(self, least: float) -> int:
        """How many show no spill, if their mean spill is significantly less than ``least``."""
        bare = np.abs(self.spill) < np.maximum(SIGNIFICANT * self.spill_error, least / 2)
        bare &= self.companions == 0
        weights = np.maximum(self.spill_error[bare], least / 4) ** -2  # None decides for all.
        if not bare.any():
            return 0
        mean = np.average(self.spill[bare], weights=weights)
        return int(bare.sum()) if mean + SIGNIFICANT / math.sqrt(weights.sum()) < least else 0


def least_spill(shape: tuple[int, ...], psf: Doubles | None) -> float:
    """What a point spills at least. Only half of a PSF's spill counts, in case it is too wide."""
    axes = [axis for axis, length in enumerate(shape) if length > 2]
    narrowest = 2 * len(axes) * math.exp(-0.5 / _NARROWEST**2)
    if psf is None:
        return narrowest
    padded = np.pad(psf, 1)
    peak = np.array(np.unravel_index(np.argmax(padded), padded.shape))
    steps = np.eye(psf.ndim, dtype=int)[axes]
    beside = sum(padded[*(peak + step)] + padded[*(peak - step)] for step in steps)
    return max(narrowest, float(beside / psf.max()) / 2)


def count_outliers(planes: Floats, deviation: Floats, psf: Doubles | None) -> tuple[int, bool]:
    """How many spikes are too sharp for optics, and whether that proves them to be faults."""
    least, narrowest = (least_spill(planes.shape[1:], each) for each in (psf, None))
    is_blurred = least > narrowest
    spikes = Spikes.of(planes, deviation, is_blurred=is_blurred)
    count = max(spikes.too_sharp_together(least), int(spikes.too_sharp(least).sum()))
    if not count or is_blurred:
        return count, count > 0
    # Where nothing else stands out of the noise, the spikes are what was to be measured,
    # unless they hold no noise themselves.
    rest = planes - np.median(planes, axis=tuple(range(1, planes.ndim)), keepdims=True)
    rest.flat[spikes.places] = 0
    standing = np.mean(np.abs(rest) > SIGNIFICANT * deviation)
    has_scene = bool(standing > 10 * FALSE_ALARM)
    is_stuck = len(_stuck_values(planes.flat[spikes.places])) > 0
    return count, (has_scene or is_stuck) and spikes.too_sharp_together(least) >= _FEWEST


def find_outliers(planes: Floats, deviation: Floats, psf: Doubles | None) -> Mask:
    """In an image that is known to have outliers, the spikes that show no spill."""
    least, narrowest = (least_spill(planes.shape[1:], each) for each in (psf, None))
    is_blurred = least > narrowest
    found = np.zeros(planes.shape, bool)
    cleaned = planes.copy()
    for _ in range(_PASSES):
        spikes = Spikes.of(cleaned, deviation, is_blurred=is_blurred)
        lifts = np.sort(spikes.lifts, axis=0)
        # Beside a fault there may be another, or an edge. A signal has no neighbour to spare.
        spill = (lifts[:-1] if len(lifts) > 2 else lifts).sum(axis=0)
        error = SIGNIFICANT * spikes.spill_error
        is_fault = (spill < error) | (np.abs(spikes.spill) + error < least)
        is_fault |= spill < narrowest / 4
        is_fault &= spikes.companions < 2
        if not is_fault.any():
            break
        found.flat[spikes.places[is_fault]] = True
        cleaned.flat[spikes.places[is_fault]] = spikes.ground[is_fault]

    # Dense salt and pepper forms clumps, but is known by its two values.
    stuck = np.flatnonzero(np.isin(planes, _stuck_values(planes[found])))
    height = np.abs(planes.flat[stuck] - _around(cleaned, stuck)[0])
    is_far = height > SIGNIFICANT * np.broadcast_to(deviation, planes.shape).flat[stuck]
    found.flat[stuck[is_far]] = True
    return found


def _stuck_values(spikes: Floats) -> Floats:
    values, counts = np.unique(spikes, return_counts=True)
    return values[(counts >= _FEWEST) & (counts > counts.sum() / 4)]


def _prominence(planes: Floats) -> Floats:
    """How far each sample is beyond all of its nearest neighbours but one."""
    axes = [axis for axis in range(1, planes.ndim) if planes.shape[axis] > 2]
    if not axes:
        return np.zeros_like(planes)
    cross = ndimage.generate_binary_structure(len(axes), 1)
    cross[(1,) * len(axes)] = False
    low, high = (
        ndimage.rank_filter(planes, rank, footprint=cross, mode="mirror", axes=axes)
        for rank in (1, -2)
    )
    return np.maximum(planes - high, low - planes)


def _around(planes: Floats, places: NDArray[np.intp]) -> tuple[Doubles, ...]:
    """The median and the robust deviation of a ring round each place; its nearest samples; and
    those at its corners.
    """
    shape = planes.shape[1:]
    ndim = sum(length > 2 for length in shape)
    reach = 5 if ndim == 1 else 2
    sides = [2 * reach + 1 if length > 2 else 1 for length in shape]
    steps = np.indices(sides).reshape(len(shape), -1).T - np.array(sides) // 2
    squares = np.sum(steps**2, axis=1)
    plane, *place = np.unravel_index(places, planes.shape)
    last = np.array(shape)[:, np.newaxis] - 1

    def at(offsets: NDArray[np.intp]) -> Doubles:
        mirrored = (np.abs(last - np.abs(last - np.abs(place + each[:, None]))) for each in offsets)
        samples = [planes[plane, *np.minimum(each, last)] for each in mirrored]
        return np.array(samples, float).reshape(len(offsets), len(places))

    if not (ndim and len(places)):
        return (*np.zeros((2, len(places))), *np.zeros((2, 2, len(places))))
    ring = at(steps[(squares >= 4) & (squares <= 2 * reach**2)])
    ground = np.median(ring, axis=0)
    texture = np.median(np.abs(ring - ground), axis=0) / MEDIAN_SIZE
    return ground, texture, at(steps[squares == 1]), at(steps[(squares > 1) & (squares < 4)])

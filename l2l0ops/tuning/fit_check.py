"""The check that every result gets: does it explain the data, and do the data allow it?"""

import math
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit

# The worst samples may be outliers that the data term was meant to leave.
_KEPT_SHARE = 0.99
# Chance moves a mean of N squares by about √(2/N). This many times that is not chance.
_BEYOND_CHANCE = 5
_MOST_SAMPLES = 2**21
# Outliers inflate an estimate of the noise, but not the median residual.
_FAR_FOR_NOISE = 3
_FAR_FOR_MEDIAN = 8
_MOST_OUTLIERS = 0.15
_FAINTEST_SIGNAL = 0.5  # Of the noise. Data that vary less than this are constant.

UNFINISHED = Misfit(
    "The search ended at the edge of its range, where its score was still falling",
    "check that the model describes the data, or set the weights yourself",
)
STOPPED_SHORT = Misfit(
    "The last solve ended at its limit of iterations, so parts of x may not have settled",
    "go on from this result, or scale x so that the data see all of it alike",
)


class Sign(StrEnum):
    """The ways in which a result can fail."""

    SIZE = "size"
    STRUCTURE = "structure"
    RANGE = "range"
    OUTLIERS = "outliers"
    UNEXPLAINED = "unexplained"


class Symptom(NamedTuple):
    """What failed, by how many times its limit, and the same in words for the user."""

    sign: Sign
    excess: float
    seen: str


class Limits(NamedTuple):
    """What a faultless result may show. ``math.inf`` switches a test off.

    Attributes
    ----------
    size
        The residual's root mean square, in deviations of the noise.
    structure
        The same for the part of the residual that neighbouring samples share.
    model_error
        The share of the data's own variation that even a right model may miss, as pixels do at
        an edge. It counts as noise in both tests.
    outliers
        The share of the residual's power that may lie in a few samples far beyond the noise.
    unexplained
        The share of the data's own variance that the residual, or the noise, may hold.
    """

    size: float = 2.0
    structure: float = 1.0
    model_error: float = 0.01
    outliers: float = math.inf
    unexplained: float = math.inf


def residual_symptoms(residual: NDArray[Any], signal: float, limits: Limits) -> list[Symptom]:
    """The failures of a residual, with those first that say most about the cause.

    Parameters
    ----------
    residual
        In deviations of the noise, with NaN for masked samples.
    signal
        The standard deviation of the data, in the same unit.
    """
    whole = _thinned(residual)
    residual = _winsorised(whole)
    count = np.count_nonzero(np.isfinite(residual))
    if not count:
        return []
    power = float(np.nanmean(np.abs(residual) ** 2, dtype=float))
    shared = max(_shared_power(residual, axis) for axis in range(residual.ndim))
    chance = _BEYOND_CHANCE * math.sqrt(2 / count)
    tolerated = math.hypot(1, limits.model_error * signal)
    structure = math.sqrt(max(shared - chance * power, 0)) / (limits.structure * tolerated)
    size = math.sqrt(power / (1 + chance)) / (limits.size * tolerated)
    pattern = f"The residual holds a pattern that is {math.sqrt(shared):.3g} times the noise"
    unexplained = max(power, 1) / signal**2 if signal > _FAINTEST_SIGNAL else 0.0
    rest = f"The result explains only {max(1 - unexplained, 0):.0%} of the data's variance"
    symptoms = [
        *_outlier_symptoms(whole, tolerated, limits.outliers),
        Symptom(Sign.UNEXPLAINED, unexplained / limits.unexplained, rest),
        Symptom(Sign.STRUCTURE, structure, pattern),
        Symptom(Sign.SIZE, size, f"The residual is {math.sqrt(power):.3g} times the noise"),
    ]
    return [symptom for symptom in symptoms if symptom.excess > 1]


def range_symptoms(image: NDArray[Any], allowed: tuple[float, float]) -> list[Symptom]:
    """The failure of an image that leaves the ``allowed`` range, if it does."""
    lowest, highest = allowed
    if lowest == -math.inf and highest == math.inf:
        return []
    low = float(image.min())
    high = float(image.max())
    if lowest <= low and high <= highest:
        return []
    beyond = max(lowest - low, high - highest)
    side = f"below {lowest:.3g}" if low < lowest else f"above {highest:.3g}"
    seen = f"The result runs from {low:.3g} to {high:.3g}, where the data allow nothing {side}"
    return [Symptom(Sign.RANGE, 1 + beyond / (high - low or beyond), seen)]


def _outlier_symptoms(residual: NDArray[Any], tolerated: float, limit: float) -> list[Symptom]:
    if limit == math.inf:
        return []
    sizes = np.abs(residual[np.isfinite(residual)]).astype(float)
    far = sizes[sizes > max(_FAR_FOR_NOISE * tolerated, _FAR_FOR_MEDIAN * float(np.median(sizes)))]
    if not 0 < far.size < _MOST_OUTLIERS * sizes.size:
        return []
    share = float(np.sum(far**2) / np.sum(sizes**2))
    seen = f"{far.size / sizes.size:.2%} of the samples hold {share:.0%} of the residual's power"
    return [Symptom(Sign.OUTLIERS, share / limit, seen)]


def _thinned(residual: NDArray[Any]) -> NDArray[Any]:
    """Of a large residual, pairs of neighbouring slices from all along its longest axis."""
    stride = residual.size // _MOST_SAMPLES
    if stride < 2:
        return residual
    axis = int(np.argmax(residual.shape))
    firsts = np.arange(0, residual.shape[axis] - 1, 2 * stride)
    return residual.take(np.add.outer(firsts, [0, 1]), axis)


def _winsorised(residual: NDArray[Any]) -> NDArray[Any]:
    sizes = np.abs(residual)
    known = sizes[np.isfinite(sizes)]
    if not known.any():
        return residual
    # Where nearly all samples fit exactly, the few others are all that there is to judge.
    cap = max(float(np.quantile(known, _KEPT_SHARE)), _BEYOND_CHANCE)
    return np.asarray(residual * (cap / np.maximum(sizes, cap)))


def _shared_power(residual: NDArray[Any], axis: int) -> float:
    """The mean product of neighbours, which is zero for white noise."""
    lines = np.moveaxis(residual, axis, 0)
    products = (lines[1:] * lines[:-1].conj()).real
    products = products[np.isfinite(products)]
    # With few pairs, as under a sparse mask, their mean is mostly chance.
    if 8 * products.size < np.count_nonzero(np.isfinite(residual)):
        return 0.0
    return max(float(products.mean(dtype=float)), 0.0)

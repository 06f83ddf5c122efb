"""A scan's noise as its reconstruction uses it: a level, a weight for each ray, and a correlation.

`l2l0ops.tuning.noise` measures all three. The weights make the data term that of Sauer and Bouman
(IEEE Trans. Signal Processing 41, 1993), in which the few photons behind metal have little say.
The correlation along the detector makes the first penalty heavier. The data term is not whitened:
that would raise the errors of the pixels, which lie at the frequencies where such noise is least.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.iterative.tomogram import FAINT
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tuning.noise import ALIKE, Noise, estimate_noise
from l2l0ops.tuning.parameters import Parameters, overlaid

Samples = NDArray[np.float32]

_LEAST_NOISE = 0.002  # Of the peak. Pixels cannot fit a scan more closely.
_LEAST_WEIGHT = 0.005  # The growth is extrapolated, and a dense part has no other rays to show it.
_FEW_PHOTONS = 0.2  # A growth that leaves fewer in the densest rays is the object's fine detail.
_SAMPLES = 2**18  # They give the level to well within 1%.
_TRACKS, _TRACK = 2**10, 40  # With fewer views than in one, the object turns too far between them.


def peak_of(values: Samples) -> float:
    """The largest line integral that is not a spike."""
    peak = spike = 0.0
    for row in np.ndindex(values.shape[:-2]):  # One at a time, to hold no copy of a volume.
        profiles = np.fmax(np.abs(values[row]), 0)
        peak = max(peak, _of_three(np.minimum, profiles).max())
        spike = max(spike, profiles.max())
    return float(peak or spike)


def noise_of(scan: Scan, given: Parameters, peak: float) -> Noise:
    """As measured, unless its level is given. It is then even and white, or as given too."""
    if not given.noise:
        noise = _measured(scan, peak)
        least = _LEAST_NOISE * peak * math.sqrt(typical_weight(scan.values, scan.weights))
        if noise.level < least:
            growths = tuple(each.times((noise.level / least) ** 2) for each in noise.growths)
            noise = replace(noise, level=least, growths=growths, spectrum=None)
        given = overlaid(noise.parameters(), given)
    noise = Noise.from_parameters(given, ndim=1, exponential=True)
    return noise if noise.level else replace(noise, level=1.0)


def deviation_in(scan: Scan, level: float) -> float:
    """That of a typical ray through the object, if a ray of weight 1 has this ``level``."""
    return level / math.sqrt(typical_weight(scan.values, scan.weights))


def weighted(scan: Scan, noise: Noise) -> Scan:
    """The scan with its own weights over each ray's variance, and that of a typical ray.

    The second stands for the pixels' own error. Without it, the rays that graze the object would be
    trusted most, and pixels fit them least well.
    """
    if not noise.growths:
        return scan
    weights = np.empty_like(scan.values)
    for row in np.ndindex(weights.shape[:2]):  # One at a time, to hold no copy of a volume.
        # Pixels spread a dense part into the rays beside it, which then fit no better than its own.
        weights[row] = noise.weights(_of_three(np.maximum, np.nan_to_num(scan.values[row])))
        weights[row] = np.maximum(2 * weights[row] / (1 + weights[row]), _LEAST_WEIGHT)
    if scan.weights is not None:
        weights *= scan.weights
    return replace(scan, weights=weights)


def typical_weight(values: Samples, weights: Samples | None) -> float:
    """The mean over the rays that cross the object, in proportion to how much of it they cross."""
    if weights is None:
        return 1.0
    depth = np.abs(np.nan_to_num(values[..., ::8, :]))
    return float(np.average(weights[..., ::8, :], weights=depth + 1e-30)) or 1.0


def _of_three(pick: np.ufunc, profiles: Samples) -> Samples:
    """The least or greatest of each sample and its two neighbours, far sooner than a filter."""
    picked = profiles.copy()
    pick(picked[..., 1:], profiles[..., :-1], out=picked[..., 1:])
    pick(picked[..., :-1], profiles[..., 1:], out=picked[..., :-1])
    return picked


def _measured(scan: Scan, peak: float) -> Noise:
    """With the level of the median ray through the object.

    The growth shows best along the views, in which a ray's attenuation changes slowly. Across a
    view, few runs of columns lie wholly in the air, or wholly behind a dense part.
    """

    def part(pick: Callable[[Samples], Samples]) -> tuple[Samples, Samples | None]:
        return pick(scan.values), None if scan.weights is None else pick(scan.weights)

    estimate = partial(estimate_noise, ndim=1, exponential=True)
    values, weights = part(_some_views)
    along = None
    if scan.values.shape[-2] >= _TRACK:
        along = estimate(*part(_some_tracks), correlation=False)
    noise = estimate(values, weights, views=True, growths=along.growths if along else None)
    # Views that jitter, or fine detail that passes by, look like noise along the views alone.
    if along and along.growths and along.level > ALIKE * noise.level:
        noise = estimate(values, weights, views=True)
    crossing = values[values > FAINT * peak]
    if not (noise.growths and crossing.size):
        return noise
    (growth,) = noise.growths
    typical, densest = growth(np.quantile(crossing, [0.5, 0.99])).tolist()
    # By Beer's law, and in any unit, a ray's variance is 1/(rate² · photons).
    rate = math.log(growth.at_high / growth.at_low) / (growth.high - growth.low)
    if (
        rate**2 * noise.level**2 * densest
        > typical_weight(scan.values, scan.weights) / _FEW_PHOTONS
    ):
        return estimate(values, weights, views=True, growths=())
    level = noise.level * math.sqrt(typical)
    return replace(noise, level=level, growths=(growth.times(1 / typical),))


def _some_tracks(samples: Samples) -> Samples:
    """What single detector pixels from all over the scan read in a run of views, as (run, view)."""
    *lead, views, columns = samples.shape
    shape = (*lead, views // _TRACK, columns)
    picks = np.linspace(0, math.prod(shape) - 1, min(math.prod(shape), _TRACKS)).astype(int)
    *rows, run, column = np.unravel_index(picks[:, None], shape)
    first = run * (views - _TRACK) // max(views // _TRACK - 1, 1)
    return samples[(*rows, first + np.arange(_TRACK), column)]


def _some_views(samples: Samples) -> Samples:
    """Runs of three views from all over the scan, as (3, run, column)."""
    *lead, views, columns = samples.shape
    run = min(views, 3)
    shape = (*lead, views - run + 1)
    count = min(np.prod(shape), max(_SAMPLES // columns // run, 1))
    *rows, first = np.unravel_index(np.linspace(0, np.prod(shape) - 1, count).astype(int), shape)
    return samples[(*rows, first + np.arange(run)[:, None])]

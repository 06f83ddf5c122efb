"""From a measurement to its model: the blur, a margin for what it saw beyond, and clipping."""

import numpy as np
import pylops
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.imaging.measurement import Floats, Index, Measurement, changed
from l2l0ops.imaging.model import Clipping, ImageModel
from l2l0ops.operators.blur import Blur
from l2l0ops.tuning.model import Bounds

# A margin leaves out this share of the PSF's tail, for which a mirror image will do.
_TAIL = 0.005
# A highlight is guessed to go on rising for this many pixels.
_RISE = 2.5
_LEAST_WEIGHT = 1e-3
_VAN_CITTERT_STEPS = 3


def model_of(
    measurement: Measurement,
    psf: NDArray[np.float64] | None,
    boundary: str,
    widths: tuple[float, ...] | None = None,
) -> tuple[ImageModel, Index]:
    """The model, and the index of the recorded image within the model's.

    ``widths`` are the deviations of ``psf`` if it is a Gaussian that was found from the image.
    """
    y, weights, bounds = measurement.values, measurement.weights, measurement.bounds
    Op = pylops.Identity(y.shape, dtype=y.dtype)
    window: Index = (...,)
    clipping = None
    if psf is not None:
        margins = [(0, 0)] * y.ndim
        if boundary == "unknown":
            margins[-psf.ndim :] = _margins(y.shape[-psf.ndim :], psf)
            boundary = "reflect"
        window = tuple(slice(at, at + n) for (at, _), n in zip(margins, y.shape, strict=True))
        is_clipped = measurement.clipped is not None and measurement.clipped.any()
        if np.any(margins) or is_clipped:
            weights = np.pad(np.ones_like(y) if weights is None else weights, margins)
            y = np.pad(y, margins, "symmetric")
            if measurement.clipped is not None and is_clipped:
                sides = np.pad(measurement.clipped, margins)
                y, clipping = _unclipped(y, weights, sides, psf, measurement.deviation)
                weights = weights * (sides == 0)
        Op = Blur(y.shape, psf, boundary=boundary, axes=range(-psf.ndim, 0), dtype=y.dtype)
        bounds = changed(bounds, lambda side: np.pad(side, margins, "symmetric"))
    if widths:
        if measurement.poisson and bounds[0] is None:
            bounds = 0.0, bounds[1]
        bounds = _within_envelope(bounds, y, Op, [round(1.5 * each) + 1 for each in widths])
    model = ImageModel(
        Op,
        y,
        weights,
        measurement.spacing,
        measurement.poisson,
        bounds,
        has_frames=measurement.has_frames,
        clipping=clipping,
        spectrum=measurement.noise.spectrum,
        has_growth=bool(measurement.noise.growths),
    )
    return model, window


def _margins(shape: tuple[int, ...], psf: NDArray[np.float64]) -> list[tuple[int, int]]:
    """How far beyond each end the blur draws from."""
    margins = []
    for axis, length in enumerate(shape):
        profile = np.abs(psf).swapaxes(0, axis).reshape(psf.shape[axis], -1).sum(axis=1)
        by_distance = np.bincount(np.abs(np.arange(len(profile)) - len(profile) // 2), profile)
        reach = np.count_nonzero(np.cumsum(by_distance) < (1 - _TAIL) * profile.sum())
        # The preconditioner's transforms are several times slower on an awkward length.
        extra = scipy.fft.next_fast_len(length + 2 * reach, real=True) - length if reach else 0
        margins.append((extra // 2, extra - extra // 2))
    return margins


def _unclipped(
    y: Floats, weights: Floats, sides: NDArray[np.int8], psf: NDArray[np.float64], noise: float
) -> tuple[Floats, Clipping]:
    """A guess at the image before it was clipped, and the bounds that the clipped samples give.

    A flat top is a start from which the solver would have to undo a ring. A bound far from the
    guess will hardly be reached, and with its full weight would only shorten the steps.
    """
    excess = np.zeros_like(y)
    for index in np.ndindex(y.shape[: -psf.ndim]):
        is_clipped = sides[index] != 0
        if is_clipped.any() and not is_clipped.all():
            depth, nearest = ndimage.distance_transform_edt(is_clipped, return_indices=True)
            slope = ndimage.morphological_gradient(y[index], 3)[tuple(nearest)] / 2
            rise = np.maximum(slope - 2 * noise, 0) * np.minimum(depth, _RISE)
            excess[index] = is_clipped * ndimage.gaussian_filter(rise, 1.0)
    shares = (sides != 0) * np.maximum(1 / (1 + (excess / noise) ** 2), _LEAST_WEIGHT)

    is_highlight = excess > 3 * noise
    sizes = [2 * max(pair) + 3 for pair in _margins(y.shape[-psf.ndim :], psf)]
    is_near = ndimage.maximum_filter(is_highlight, sizes, axes=range(-psf.ndim, 0))
    is_far = ~(is_near if is_near.mean() < 0.8 else is_highlight)
    lower = np.where(sides > 0, y, -np.inf)
    upper = np.where(sides < 0, y, np.inf)
    return y + sides * excess, Clipping(lower, upper, shares * weights, is_far)


def _within_envelope(
    bounds: Bounds, y: Floats, blur: pylops.LinearOperator, radii: list[int]
) -> Bounds:
    """``bounds``, narrowed to the range that a mildly sharpened image has around each pixel.

    A few steps of Van Cittert's iteration cannot ring much, whatever the PSF. An edge can still
    become as sharp as it likes within their range, but no spike can grow out of it.
    """
    axes = range(-len(radii), 0)
    smooth = ndimage.gaussian_filter(y, 0.5, axes=axes)
    sharpened = smooth
    for _ in range(_VAN_CITTERT_STEPS):
        sharpened = sharpened + smooth - blur.matvec(sharpened.ravel()).reshape(y.shape)
    sides = [2 * each + 1 for each in radii]
    lower = ndimage.minimum_filter(np.minimum(sharpened, y), sides, axes=axes)
    upper = ndimage.maximum_filter(np.maximum(sharpened, y), sides, axes=axes)
    if bounds[0] is None and bounds[1] is None:
        return lower, upper
    return np.clip(lower, *bounds), np.clip(upper, *bounds)

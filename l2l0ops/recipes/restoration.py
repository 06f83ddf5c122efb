"""The problem that denoising, deblurring and segmentation share."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops
import scipy.fft
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._validation import one_of, refuse_where
from l2l0ops.operators.blur import Blur
from l2l0ops.recipes.picture import Picture
from l2l0ops.recipes.problem import Problem
from l2l0ops.recipes.screening import screen, typical_weight
from l2l0ops.tuning.image_search import DeblurringSearch, DenoisingSearch
from l2l0ops.tuning.model import Model
from l2l0ops.tuning.parameters import Parameters, overlaid
from l2l0ops.tuning.risk import SteinRisk
from l2l0ops.tuning.search import Scales

BOUNDARIES = ("unknown", "reflect", "periodic", "zero")

# A larger image is searched on a typical part, of about this many pixels.
_SEARCHED_PIXELS = 2**17
_FEWEST_SEARCHED = 256
# No detail passes a PSF with a lower peak than this as a spike.
_WIDE_PEAK = 0.25
# A margin leaves out this share of the PSF's tail, for which a mirror image will do.
_TAIL = 0.005
_COPIES_IN_MEMORY = 12


@dataclass(frozen=True, eq=False)
class Observed:
    """An image as it was recorded, with masked samples filled in and given no weight."""

    values: NDArray[Any]
    weights: NDArray[Any] | None
    known: NDArray[np.bool_]
    spacing: tuple[float, ...]
    poisson: bool
    psf: NDArray[Any] | None

    def part(self, index: tuple[Any, ...]) -> "Observed":
        weights = None if self.weights is None else self.weights[index]
        return replace(self, values=self.values[index], weights=weights, known=self.known[index])

    def model(self, boundary: str) -> tuple[Model, tuple[Any, ...]]:
        """The model, and the index of the recorded image within the model's."""
        y = self.values
        weights = self.weights
        window: tuple[Any, ...] = (...,)
        if self.psf is None:
            Op = pylops.Identity(y.shape, dtype=y.dtype)
        else:
            if boundary == "unknown":
                y, weights, window = _with_margin(y, weights, self.psf)
                boundary = "reflect"
            axes = range(-len(self.spacing), 0)
            Op = Blur(y.shape, self.psf, boundary=boundary, axes=axes, dtype=y.dtype)
        return Model(Op, y, weights, self.spacing, self.poisson), window


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration(Problem):
    """A noisy and perhaps blurred image. If ``is_clean``, it has no noise to judge by."""

    observed: Observed
    is_clean: bool

    def start(self) -> NDArray[Any]:
        return self.model.y

    def criterion(self) -> SteinRisk | None:
        observed = self.observed
        if self.is_clean or np.count_nonzero(observed.known) < _FEWEST_SEARCHED:
            return None
        masked = np.where(observed.known, observed.values, np.nan)
        part = observed.part(_typical_part(masked, len(observed.spacing)))
        is_whole = part.values.shape == observed.values.shape
        # Whatever lies beyond the image, beyond a part lies more of the image.
        sample = self.model if is_whole else part.model("unknown")[0]
        return SteinRisk(sample, self.settled.noise)


def restoration_problem(
    picture: Picture,
    given: Parameters,
    *,
    poisson: bool,
    psf: NDArray[Any] | None = None,
    boundary: str = "unknown",
    texture: float = 1e-6,
    levels: tuple[float, float] | None = None,
    full_weight: float | None = None,
) -> Restoration:
    """The model of an image that is noisy, and blurred too if there is a PSF of unit sum.

    The noise is taken to be at least ``texture`` times the image's range. A slab is given the
    `grey_levels` of its volume as ``levels``, so that all slabs judge outliers alike, and its
    `typical_weight` as ``full_weight``.
    """
    values, ndim = picture.values, len(picture.spacing)
    require_memory(
        restoration_bytes(values.nbytes),
        what=f"An image of shape {values.shape}",
        advice="give it as float32, or as a Dask-backed DataArray (--workers on the command line)",
    )
    if poisson:
        refuse_where("image", values, values < 0, "must hold counts, which are not negative")
        if picture.weights is not None:  # Counts fix their own variance.
            unit = full_weight or typical_weight(picture)
            picture = replace(picture, weights=picture.weights / unit)
    one_of("boundary", boundary, BOUNDARIES)
    if psf is not None and psf.ndim != ndim:
        raise ValueError(f"psf must have {ndim} axes, got shape {psf.shape}")
    is_blurred = psf is not None and psf.max() < _WIDE_PEAK
    filled, known, contrast, noise, outlier_delta, is_clean = screen(
        picture, given, poisson=poisson, is_blurred=is_blurred, texture=texture, levels=levels
    )

    weights = picture.weights
    if not known.all():
        weights = known * (filled.dtype.type(1) if weights is None else weights)
    observed = Observed(filled, weights, known, picture.spacing, poisson, psf)
    model, window = observed.model(boundary)
    spread = math.sqrt(model.channels)  # Norms over channels grow by this much.
    scales = Scales(noise / model.gain * spread, contrast * spread, 0.55 * spread**2)
    rules = Parameters(noise=noise, outlier_delta=outlier_delta, convex_delta=0.03 * scales.unit)
    return Restoration(
        model=model,
        given=overlaid(rules, given),
        scales=scales,
        search=DenoisingSearch if psf is None else DeblurringSearch,
        window=window,
        observed=observed,
        is_clean=is_clean,
    )


def restoration_bytes(nbytes: int) -> int:
    """The memory that it takes to restore an image whose floating-point values fill ``nbytes``."""
    return _COPIES_IN_MEMORY * nbytes


def _with_margin(y: NDArray[Any], weights: Any, psf: NDArray[Any]) -> tuple[Any, Any, Any]:
    """Masked samples all round, as far as the blur draws from, and the index of the image."""
    margins = [(0, 0)] * (y.ndim - psf.ndim)
    for axis, length in enumerate(y.shape[-psf.ndim :]):
        profile = np.abs(psf).swapaxes(0, axis).reshape(psf.shape[axis], -1).sum(axis=1)
        by_distance = np.bincount(np.abs(np.arange(len(profile)) - len(profile) // 2), profile)
        reach = np.count_nonzero(np.cumsum(by_distance) < (1 - _TAIL) * profile.sum())
        # The preconditioner's transforms are several times slower on an awkward length.
        extra = scipy.fft.next_fast_len(length + 2 * reach, real=True) - length if reach else 0
        margins.append((extra // 2, extra - extra // 2))
    window = tuple(slice(at, at + n) for (at, _), n in zip(margins, y.shape, strict=True))
    if not np.any(margins):
        return y, weights, window
    weights = np.ones_like(y) if weights is None else weights
    return np.pad(y, margins, "symmetric"), np.pad(weights, margins), window


def _typical_part(values: NDArray[Any], ndim: int) -> tuple[Any, ...]:
    """Of a few windows spread over the image, the one whose variation is most typical."""
    shape, sides, room = values.shape[-ndim:], {}, float(_SEARCHED_PIXELS)
    for rank, axis in enumerate(np.argsort(shape, kind="stable")):
        sides[axis] = min(shape[axis], round(room ** (1 / (ndim - rank))))
        room /= sides[axis]
    spans = [
        [slice(at, at + sides[axis]) for at in np.linspace(0, length - sides[axis], 4, dtype=int)]
        for axis, length in enumerate(shape)
    ]
    windows: list[Any] = [(..., *window) for window in itertools.product(*spans)]
    counts = np.array([np.count_nonzero(np.isfinite(values[window])) for window in windows])
    windows = list(itertools.compress(windows, counts >= counts.max() / 2))
    variation = [np.nansum(np.diff(values[window]).astype(float) ** 2) for window in windows]
    return windows[int(np.argmin(np.abs(variation - np.mean(variation))))]

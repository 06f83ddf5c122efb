"""An estimate of a reconstruction's error, from views that it was not given.

This is cross-validation with one fold (Stone, J. Royal Statistical Society B 36, 1974). The noise
of a held-out view is independent of the image, however it is correlated along the detector, so it
adds the same to the expected error of every candidate.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.tomography.iterative.hardening import hardened
from l2l0ops.tomography.iterative.materials import Materials, first_image
from l2l0ops.tomography.iterative.patch import patch_of, reduction
from l2l0ops.tomography.iterative.resolution import PIXEL_BLUR, best_blur, blurred
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.iterative.warm_start import warm_start
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen

_ONE_IN = 5
_BESIDE_WEDGE = 0.05  # The share of the views that is held out on each side.
# A view understates fine errors in the image, and a full ramp filter would overstate the noise.
_RAMP_POWER = 0.25


def cross_validation(
    tomogram: Tomogram, guess: Chosen, contrast: float, *, is_dense: bool
) -> "HeldOutError | None":
    """The criterion, on a few rows or a patch if they can stand for the rest."""
    part = tomogram.few_rows()
    if is_dense:  # The hardening of part of a ray could not be corrected later.
        part = part.linearised(guess.hardening)
    is_patch = is_dense and reduction(part) > 1
    if is_patch:
        part = patch_of(part, warm_start(part, guess, contrast, keep=True))
    is_held = held_out_views(part)
    if np.count_nonzero(~is_held) < 2 or not np.isfinite(part.scan.values[:, :, is_held]).any():
        return None
    training = part.with_views(~is_held)
    if is_dense:
        start = warm_start(training, guess, contrast)
    else:
        start = training.start(training.model(), guess.noise)
    return HeldOutError(part, training, is_held, start, guess, is_patch=is_patch)


def held_out_views(tomogram: Tomogram) -> NDArray[np.bool_]:
    """Which views to hold out, so that they are to the rest as the missing views are to all.

    That is every fifth direction, with any repeats of it. If a wedge is missing, the views on
    either side of it are held out instead.
    """
    gaps, index = tomogram.directions
    rank = (np.arange(len(gaps)) - np.argmax(gaps) - 1) % len(gaps)
    if tomogram.is_limited:
        is_held = np.minimum(rank, len(rank) - 1 - rank) < _BESIDE_WEDGE * len(rank)
    else:
        is_held = rank % _ONE_IN == min(_ONE_IN // 2, len(rank) - 1)
    return np.asarray(is_held[index])


class HeldOutError:
    """The mean square error in the held-out views, with outliers counted in proportion.

    Attributes
    ----------
    tomogram
        With all views, of which ``training`` has those that are not held out.
    """

    def __init__(
        self,
        tomogram: Tomogram,
        training: Tomogram,
        is_held: NDArray[np.bool_],
        start: Image,
        guess: Chosen,
        *,
        is_patch: bool,
    ) -> None:
        self.tomogram = tomogram
        self.models: Sequence[Model] = [training.model()]
        self.starts = [start]
        self._is_patch = is_patch
        self._held_out = tomogram.with_views(is_held).model()
        self._outlier_delta = guess.outlier_delta
        self._wild = 2 * float(ndimage.minimum_filter1d(np.abs(self._held_out.y), 3).max())
        self._first_image = cache(partial(first_image, training, guess.noise))

    def start_for(self, materials: Materials) -> Image:
        """An image of these materials, from the views that are not held out."""
        return self._first_image(materials)

    def losses(self, chosen: Chosen, solutions: Sequence[Image]) -> NDArray[np.float64]:
        return self._judged(chosen, solutions[0])[0]

    def blur(self, chosen: Chosen, solution: Image) -> float:
        """The variance in pixels² by which the scan is softer than its model."""
        return self._judged(chosen, solution)[1]

    def _judged(self, chosen: Chosen, solution: Image) -> tuple[NDArray[np.float64], float]:
        """Views are compared at the blur that suits them best.

        Otherwise the best score would go to an image that overshoots at its edges, or smears them.
        """
        seen = self._held_out.under(chosen).predicted(solution)
        if chosen.hardening and not self._held_out.is_linear:  # All trials answer to the same data.
            seen = hardened(seen, chosen.hardening)
        model = self._held_out
        scale = self._held_out.columns_per_pixel**2

        @cache
        def errors(variance: float) -> NDArray[np.float64]:
            return self._errors(blurred(seen, max(variance * scale, -PIXEL_BLUR)))

        def error(variance: float) -> float:
            return float(errors(variance).mean())

        known = 1.0 if model.weights is None else float(np.mean(model.weights > 0))
        # A patch's views also hold the errors of all that lies around it, which act as noise.
        floor = error(0.0) if self._is_patch else known * chosen.noise**2
        best, blur = best_blur(error, floor)
        return errors(best), blur

    def _errors(self, seen: NDArray[Any]) -> NDArray[np.float64]:
        model = self._held_out
        residual = (seen - model.y).astype(float)
        if self._outlier_delta < math.inf:  # A wild sample would drown all that the others say.
            residual[np.abs(model.y) > self._wild] = 0
        residual *= 1 if model.weights is None else np.sqrt(model.weights)
        residual /= (1 + (residual / self._outlier_delta) ** 2) ** 0.25
        emphasis = np.arange(1, residual.shape[-1] + 1) ** _RAMP_POWER
        spectrum = scipy.fft.dct(residual, norm="ortho")
        return np.square(
            scipy.fft.idct(np.sqrt(emphasis / emphasis.mean()) * spectrum, norm="ortho")
        )

"""An estimate of a reconstruction's error, from views that it was not given.

This is cross-validation with one fold (Stone, J. Royal Statistical Society B 36, 1974). The noise
of a held-out view is independent of the image, however it is correlated along the detector, so it
adds the same to the expected error of every candidate. The error is weighted by a ramp, since by
the Fourier slice theorem its mean over all directions is then the image's own squared error.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.iterative.hardening import hardened
from l2l0ops.tomography.iterative.materials import Materials, first_image
from l2l0ops.tomography.iterative.model import ScanModel
from l2l0ops.tomography.iterative.patch import patch_of, reduction
from l2l0ops.tomography.iterative.resolution import PIXEL_BLUR, blurred
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.iterative.warm_start import warm_start
from l2l0ops.tuning.held_out import HeldOut
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.noise import filtered
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.search import Losses, pooled

_ONE_IN = 5
_BESIDE_WEDGE = 0.05  # The share of the views that is held out on each side.
# In pixels². A scan may be sharper than the projector by all of its blur, or softer by more.
_BLURS = (-PIXEL_BLUR, -0.16, -0.08, 0.0, 0.08, 0.16, 0.24, 0.35, 0.5, 0.7, 1.0)


def cross_validation(
    tomogram: Tomogram, guess: Chosen, contrast: float, *, is_dense: bool
) -> "HeldOutViews | None":
    """The criterion, on a few rows or a patch if they can stand for the rest."""
    part = tomogram.few_rows()
    if is_dense:  # The hardening of part of a ray could not be corrected later.
        part = part.linearised(guess.hardening)
    if is_dense and reduction(part) > 1:
        # Noise that stayed in the rough image would pass for detail, and favour a light penalty.
        heavier = guess.scaled(["convex_weight", "start_weight"], 2)
        part = patch_of(part, warm_start(part, heavier, contrast, keep=True))
    is_held = held_out_views(part)
    if np.count_nonzero(~is_held) < 2 or not np.isfinite(part.scan.values[:, :, is_held]).any():
        return None
    training = part.with_views(~is_held)
    model = training.model()
    start = (
        warm_start(training, guess, contrast) if is_dense else training.start(model, guess.noise)
    )
    return HeldOutViews(part, training, model, part.with_views(is_held).model(), start)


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


class HeldOutViews(HeldOut[Chosen, Image]):
    """The squared error in the held-out views, with outliers counted in proportion.

    Attributes
    ----------
    tomogram
        With all views. ``training``, whose model is ``models[0]``, has those not held out.
    """

    name = "held-out views"

    def __init__(
        self,
        tomogram: Tomogram,
        training: Tomogram,
        model: ScanModel,
        held_out: ScanModel,
        start: Image,
    ) -> None:
        super().__init__(self._least_errors, [start])
        self.tomogram = tomogram
        self.models: Sequence[Model] = [model]
        self._held_out = held_out
        self._first_image = cache(partial(first_image, training))

    def start_for(self, chosen: Chosen) -> Image:
        """An image of the chosen materials, from the views that are not held out."""
        return self._first_image(chosen.noise, Materials(chosen.levels, chosen.hardening))

    def blur(self, chosen: Chosen, solution: Image) -> float:
        """The variance in pixels² by which the scan is softer than its model."""
        errors = self._errors_by_blur(chosen, solution)
        return min(errors, key=lambda variance: errors[variance].mean())

    def _least_errors(self, chosen: Chosen, solution: Image, fold: int) -> Losses:
        """Views are compared at the blur that suits them best.

        Otherwise the best score would go to an image that overshoots at its edges, or smears them.
        """
        return min(self._errors_by_blur(chosen, solution).values(), key=np.mean)

    def _errors_by_blur(self, chosen: Chosen, solution: Image) -> dict[float, Losses]:
        model = self._held_out
        predicted = model.under(chosen).predicted(solution)
        if chosen.hardening and not model.is_linear:  # All trials answer to the same data.
            predicted = hardened(predicted, chosen.hardening)
        frequencies = np.arange(1, predicted.shape[-1] + 1)
        ramp = np.sqrt(frequencies / frequencies.mean())
        errors = {}
        for variance in _BLURS:
            in_columns = max(variance * model.columns_per_pixel**2, -PIXEL_BLUR)
            seen = blurred(predicted, in_columns)
            if model.crosses_slices:  # Its rays are interpolated along the axis as well.
                seen = blurred(seen, min(in_columns, 0), axis=-3)
            residual = (seen - model.y).astype(float)
            residual /= (1 + (residual / chosen.outlier_delta) ** 2) ** 0.25
            residual *= 1 if model.weights is None else np.sqrt(model.weights)
            errors[variance] = pooled(filtered(residual, ramp) ** 2)
        return errors

"""An estimate of a reconstruction's error, from views that it was not given."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.tomography.iterative.model import Materials, ScanModel, hardened
from l2l0ops.tomography.iterative.resolution import PIXEL_BLUR, best_blur, blurred
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen

_ONE_IN = 5
_WEDGE = np.radians(25)
_BESIDE_WEDGE = 0.05  # The share of the views that is held out on each side.
# A view understates fine errors in the image, and a full ramp filter would overstate the noise.
_RAMP_POWER = 0.25


def held_out_views(directions: NDArray[np.float64], period: float) -> NDArray[np.bool_]:
    """Which views to hold out, so that they are to the rest as the missing views are to all.

    That is every fifth direction, with any repeats of it. Directions repeat after ``period``.
    If a wedge is missing, the views on either side of it are held out instead.
    """
    gaps, index = _gaps(directions, period)
    rank = (np.arange(len(gaps)) - np.argmax(gaps) - 1) % len(gaps)
    if lacks_wedge(directions, period):
        held = np.minimum(rank, len(rank) - 1 - rank) < _BESIDE_WEDGE * len(rank)
    else:
        held = rank % _ONE_IN == min(_ONE_IN // 2, len(rank) - 1)
    return np.asarray(held[index])


def lacks_wedge(directions: NDArray[np.float64], period: float) -> bool:
    gaps, _ = _gaps(directions, period)
    return bool(period - gaps.max() < np.pi - _WEDGE and gaps.max() > 4 * np.median(gaps))


def _gaps(
    directions: NDArray[np.float64], period: float
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The gap after each distinct direction, and which of those each view has."""
    angles = np.round(directions / period * 1e5) % 1e5 * (period / 1e5)
    distinct, index = np.unique(angles, return_inverse=True)
    return np.diff(distinct, append=distinct[0] + period), index


class MaterialGuide(Protocol):
    """What a search asks of the scan about an object of few materials."""

    def suggest(self, convex: NDArray[Any], hardening: float | None) -> Materials | None:
        """The materials worth a trial, given the best total-variation image."""

    def start(self, materials: Materials) -> NDArray[Any]:
        """An image of them, from the views that are not held out."""


class HeldOutError:
    """The mean square error in the held-out views, with outliers counted in proportion."""

    def __init__(
        self,
        training: Model,
        start: NDArray[Any],
        held_out: ScanModel,
        outlier_delta: float,
        guide: MaterialGuide | None = None,
        *,
        is_patch: bool = False,
    ) -> None:
        self._is_patch = is_patch
        self.guide = guide
        self.models: Sequence[Model] = [training]
        self.starts = [start]
        self._held_out, self._outlier_delta = held_out, outlier_delta
        self._wild = 2 * float(ndimage.minimum_filter1d(np.abs(held_out.y), 3).max())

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
        scale = self._held_out.cells_per_pixel**2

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

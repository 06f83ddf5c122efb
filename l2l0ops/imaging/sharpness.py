"""Judges a PSF by how sparse the gradient of the image is once that blur is undone.

Too narrow a PSF leaves the edges soft, and too wide a one makes them ring. Both spread the gradient
over more pixels. With clear edges, this finds a width more exactly than the spectrum does.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.imaging.blur_fit import gaussian_psf
from l2l0ops.imaging.model import ImageModel
from l2l0ops.operators.blur import Blur
from l2l0ops.operators.differences import Differences
from l2l0ops.tuning.model import UNBOUNDED
from l2l0ops.tuning.parameters import Chosen

_ITERATIONS = 25
# As a share of the image's range: a step below this is no edge.
_SMALL_STEP = 0.02
_FACTORS = 1.12 ** np.arange(-6, 2)
_AXIS_STEP = 1.1
# The spread that it costs to leave the guess, for each square of the factor's logarithm.
_LOYALTY = 0.4
# The sharpest width is a little over the true one, and too wide does more harm than too narrow.
_CAUTION = 0.95


class Sharpness:
    """Deblurs one small image with any PSF, by total variation of a fixed weight.

    ``noise`` is that of a sample of weight 1, and ``typical`` that of a typical sample.
    """

    def __init__(self, model: ImageModel, noise: float, typical: float) -> None:
        self._model = replace(model, bounds=UNBOUNDED)
        self._chosen = Chosen(noise=noise, convex_delta=0.3 * typical, convex_weight=0.09)
        self._judged = np.ones(model.y.shape, bool) if model.weights is None else model.weights > 0
        low, high = np.quantile(model.y[self._judged], [0.001, 0.999])
        self._small = max(_SMALL_STEP * float(high - low), typical)
        self._gradient = Differences(model.y.shape, axes=model.axes, dtype=model.dtype)
        self._latest: NDArray[np.floating] | None = None

    def spread(self, psf: NDArray[np.float64]) -> float:
        """The logarithm of how much gradient is left, with a tall edge counting little more."""
        model = self._model
        Op = Blur(model.y.shape, psf, axes=model.axes, dtype=model.dtype)
        solver = replace(model, Op=Op).solver(self._chosen)
        if self._latest is None:  # Every other PSF starts warm.
            self._latest = solver.solve(model.y, niter=_ITERATIONS, tol=0).x
        self._latest = solver.solve(self._latest, niter=_ITERATIONS, tol=0).x
        steps = self._gradient.matvec(np.ravel(self._latest)).reshape(-1, *model.y.shape)
        sizes = np.linalg.norm(steps / self._small, axis=0)[self._judged]
        return math.log(np.log1p(sizes).mean(dtype=float) + 1e-12)

    def best_widths(self, guess: NDArray[np.float64]) -> NDArray[np.float64]:
        """The sharpest Gaussian near a guess: all axes together, and then each alone."""
        spreads: list[float] = []
        for factor in _FACTORS:
            spreads.append(self._of_gaussian(factor * guess))
            if spreads[-1] > min(spreads) + 0.03:
                break
        costs = np.array(spreads) + _LOYALTY * np.log(_FACTORS[: len(spreads)]) ** 2
        best = int(np.argmin(costs))
        # Points look ever sharper, so a curve that is still falling at its end says nothing.
        widths = min(_FACTORS[best], 1.0) * guess
        if 0 < best < len(costs) - 1:
            widths *= (_FACTORS[1] / _FACTORS[0]) ** _vertex(*costs[best - 1 : best + 2])
        for axis in np.flatnonzero(widths > 0.5) if len(widths) > 1 else ():
            steps = np.array([-1, 0, 1])
            factors = _AXIS_STEP ** np.outer(steps, np.arange(len(widths)) == axis)
            line = [self._of_gaussian(widths * factor) for factor in factors]
            costs = line + _LOYALTY * (steps * math.log(_AXIS_STEP)) ** 2
            widths[axis] *= _AXIS_STEP ** min(_vertex(*costs), 0.4)
        return _CAUTION * widths

    def gain_by_narrowing(self, psf: NDArray[np.float64]) -> float:
        """How much sharper the image is if the PSF is shrunk by a fifth."""
        middle = np.array(psf.shape) // 2
        narrow = ndimage.affine_transform(
            psf, [1.25] * psf.ndim, -0.25 * middle, mode="grid-constant"
        )
        narrow = np.maximum(narrow, 0)
        if not narrow.any():
            return 0.0
        reference = self.spread(narrow / narrow.sum())
        return self.spread(psf) - reference

    def _of_gaussian(self, widths: NDArray[np.float64]) -> float:
        return self.spread(gaussian_psf(tuple(widths.tolist())))


def _vertex(below: float, middle: float, above: float) -> float:
    """Where the parabola through three points is lowest, between the outer ones at −1 and 1."""
    bend = below - 2 * middle + above
    if bend <= 0:
        return -1.0 if below < above else 0.0
    return float(np.clip((below - above) / (2 * bend), -1, 1))

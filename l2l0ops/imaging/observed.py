"""A screened image, and the model of it or of any part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import EllipsisType

import numpy as np
import pylops
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.imaging.clipping import Clipping, continued
from l2l0ops.imaging.envelope import within_envelope
from l2l0ops.imaging.model import ImageModel
from l2l0ops.operators.blur import Blur
from l2l0ops.tuning.model import Bounds
from l2l0ops.tuning.noise.spectrum import Spectrum

Index = tuple[slice | EllipsisType, ...]

# A margin leaves out this share of the PSF's tail, for which a mirror image will do.
_TAIL = 0.005


@dataclass(frozen=True, eq=False)
class Observed:
    """An image as it was recorded, with masked samples filled in and given no weight.

    Attributes
    ----------
    clipped
        1 where a sample is a lower bound, and -1 where it is an upper one. None if none is.
    noise
        The deviation of a typical sample.
    psf_width
        The deviations of ``psf`` if it is a Gaussian that was found from the image.
    """

    values: NDArray[np.floating]
    weights: NDArray[np.floating] | None
    known: NDArray[np.bool_]
    clipped: NDArray[np.int8] | None
    noise: float
    spectrum: Spectrum | None
    spacing: tuple[float, ...]
    poisson: bool
    psf: NDArray[np.float64] | None
    bounds: Bounds
    has_frames: bool
    has_growth: bool
    psf_width: tuple[float, ...] | None

    def planes(self) -> NDArray[np.floating]:
        """(plane, *spatial), with NaN for masked samples."""
        values = self.values if self.known.all() else np.where(self.known, self.values, np.nan)
        return values.reshape(-1, *values.shape[-len(self.spacing) :])

    def part(self, index: Index) -> "Observed":
        return replace(
            self,
            values=self.values[index],
            weights=None if self.weights is None else self.weights[index],
            known=self.known[index],
            bounds=changed(self.bounds, lambda side: side[index]),
            clipped=None if self.clipped is None else self.clipped[index],
        )

    def few_frames(self, most: int) -> "Observed":
        """At most that many frames, from all through the series."""
        if not self.has_frames or len(self.values) <= most:
            return self
        step = -(-len(self.values) // most)
        return self.part((slice(step // 2, None, step),))

    def model(self, boundary: str) -> tuple[ImageModel, Index]:
        """The model, and the index of the recorded image within the model's."""
        y = self.values
        weights = self.weights
        if self.psf is None:
            # No prior overshoots a bound that it is not pushed past, so both sides can count.
            Op = pylops.Identity(y.shape, dtype=y.dtype)
            return self._model(Op, y, weights, self.bounds, None), (...,)

        margins = [(0, 0)] * y.ndim
        if boundary == "unknown":
            margins[-self.psf.ndim :] = _margins(y.shape[-self.psf.ndim :], self.psf)
            boundary = "reflect"
        window = tuple(slice(at, at + n) for (at, _), n in zip(margins, y.shape, strict=True))
        sides = None
        if self.clipped is not None and self.clipped.any():
            sides = np.pad(self.clipped, margins)
        if np.any(margins) or sides is not None:
            weights = np.pad(np.ones_like(y) if weights is None else weights, margins)
            y = np.pad(y, margins, "symmetric")
        clipping = None
        if sides is not None and weights is not None:
            lower = np.where(sides > 0, y, -np.inf)
            upper = np.where(sides < 0, y, np.inf)
            y, shares = continued(y, sides, self.psf.ndim, self.noise)
            reach = [2 * max(pair) + 3 for pair in _margins(y.shape[-self.psf.ndim :], self.psf)]
            is_highlight = (sides != 0) & (shares < 0.1)
            is_near = ndimage.maximum_filter(is_highlight, reach, axes=range(-len(reach), 0))
            is_far = ~(is_near if is_near.mean() < 0.8 else is_highlight)
            clipping = Clipping(lower, upper, shares * weights, is_far)
            weights = weights * (sides == 0)
        axes = range(-self.psf.ndim, 0)
        Op = Blur(y.shape, self.psf, boundary=boundary, axes=axes, dtype=y.dtype)
        bounds = changed(self.bounds, lambda side: np.pad(side, margins, "symmetric"))
        if self.psf_width:
            if self.poisson and bounds[0] is None:
                bounds = 0.0, bounds[1]
            bounds = within_envelope(
                bounds, y, Op, [round(1.5 * each) + 1 for each in self.psf_width]
            )
        return self._model(Op, y, weights, bounds, clipping), window

    def _model(
        self,
        Op: pylops.LinearOperator,
        y: NDArray[np.floating],
        weights: NDArray[np.floating] | None,
        bounds: Bounds,
        clipping: Clipping | None,
    ) -> ImageModel:
        return ImageModel(
            Op,
            y,
            weights,
            self.spacing,
            self.poisson,
            bounds,
            has_frames=self.has_frames,
            clipping=clipping,
            spectrum=self.spectrum,
            has_growth=self.has_growth,
        )


def changed(
    bounds: Bounds, change: Callable[[NDArray[np.floating]], NDArray[np.floating]]
) -> Bounds:
    """The bounds, with a change to any that is an array."""
    lower, upper = (change(side) if isinstance(side, np.ndarray) else side for side in bounds)
    return lower, upper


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

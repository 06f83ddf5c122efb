"""What an image's spectrum says of its blur.

A sharp scene's power falls as some power of the frequency, whether it holds edges, texture or
points. A blur bends that line down, until it meets the noise:

    power(ω) = a(direction) · |ω|⁻ᵖ · |PSF(ω)|² · exp(−ωᵀCω) + noise(ω)

With no PSF, C is the covariance of a Gaussian blur. With one, it is the scene's own softness. If
the PSF stops frequencies that the image has, no C makes up for it.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.signal
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.tuning.noise.spectrum import Spectrum

Doubles = NDArray[np.float64]

_MOST_FREQUENCIES = 1500
# The deviation of the smoothing of the spectrum, and with the window's share, in frequency steps.
_SMOOTHING = 0.8
_BROADENING = 0.93
_SHORTEST_AXIS = 8
# Where the spectrum of correlated noise is below this, it is a floor and not a measurement.
_FAINT_NOISE = 0.15
_SECTORS = {1: 1, 2: 12, 3: 13}
# How far the logarithm of the power usually is from the model, and a direction's from the mean.
_SCATTER = 0.5
_DIRECTION_SCATTER = 1.0
# How many independent samples the fit counts as. Scenes are too irregular to count as more.
_EVIDENCE = 300
# By the number of axes: the exponent of scenes with edges. That of points is near zero.
_EDGES = {1: 2.0, 2: 2.85, 3: 3.85}
_POINTS = 0.3
# A scene may well have this many times the power that its law gives.
_CHANCE = 2
_WEAKENED = 0.02
# How much better points must fit, since they are the rarer scene.
_POINTS_TOLL = 8


class Fit(NamedTuple):
    """The C that fits best, the cost that is left, and the share of samples above the noise.

    ``scene`` is the power at each frequency without any blur.
    """

    covariance: Doubles
    cost: float
    seen: float
    scene: Doubles
    is_points: bool = False

    @property
    def widths(self) -> Doubles:
        """The Gaussian's deviation along each axis, narrowed to fit inside one that is tilted."""
        widths = np.sqrt(np.diag(self.covariance))
        correlation = self.covariance / np.maximum(np.outer(widths, widths), 1e-12)
        np.fill_diagonal(correlation, 1)
        tilt = 1 - np.linalg.eigvalsh(correlation)[0]
        return widths * math.sqrt(np.clip(1 - 1.5 * (tilt - 0.3), 0, 1))


@dataclass(frozen=True)
class Periodogram:
    """The power of an image's gradient over that of its noise, at some frequencies.

    Attributes
    ----------
    shape, chosen
        The image's shape, and the flat index of each frequency in its Fourier transform.
    noise
        The relative power of the noise.
    weights
        They give each octave about the same say.
    """

    shape: tuple[int, ...]
    chosen: NDArray[np.intp]
    power: Doubles
    noise: Doubles
    weights: Doubles

    @classmethod
    def of(
        cls, planes: NDArray[np.floating], weights: NDArray[np.floating], spectrum: Spectrum | None
    ) -> "Periodogram | None":
        """From a finite (plane, *spatial) image. None if it is too small.

        ``weights`` are the inverse variances of the noise, and zero for any other sample.
        """
        shape = planes.shape[1:]
        axes = [axis for axis, length in enumerate(shape) if length >= _SHORTEST_AXIS]
        if not axes or math.prod(shape) < 128:
            return None
        total = np.zeros(shape)
        coverage = 0.0
        variance = 0.0
        for plane, weight in zip(planes.astype(float), weights.astype(float), strict=True):
            if not weight.any():
                continue
            usual = np.median(weight[weight > 0])
            relative = np.where(weight > 0, weight / usual, 1)
            # The noisiest parts would drown the others.
            window = _window(weight > 0, axes) * ndimage.gaussian_filter(
                np.fmin(relative, 1) ** 0.5, 3
            )
            coverage += float(np.sum(window**2))
            variance += float(np.sum(window**2 / relative) / usual)
            for axis in axes:
                step = np.diff(plane, axis=axis, append=plane.take([-1], axis))
                total += np.abs(scipy.fft.fftn(window * step)) ** 2
        if coverage < 64 or not total.any():
            return None
        frequencies = _frequencies(shape)
        squares = np.sum(4 * np.sin(frequencies[axes] / 2) ** 2, axis=0)
        # The lowest frequencies are the layout of the scene, and follow no law.
        steps = np.linalg.norm(frequencies * np.reshape(shape, (-1,) + (1,) * len(shape)), axis=0)
        density = (steps > 2 * np.pi * 2.5) * np.maximum(squares, 0.01) ** (0.35 - len(axes) / 2)
        density *= squares > 0.06
        colour = np.ones(shape)
        if spectrum is not None:
            folded = [np.abs(np.fft.fftfreq(n, 1 / n)).astype(int) for n in shape]
            power = spectrum.by_component([n // 2 + 1 for n in shape], len(planes)).mean(axis=0)
            colour = power[np.ix_(*folded)]
            density *= colour > _FAINT_NOISE
        if not density.any():
            return None
        chance = np.minimum(density * _MOST_FREQUENCIES / density.sum(), 1).ravel()
        chosen = np.flatnonzero(np.random.default_rng(0).random(chance.size) < chance)
        says = density.ravel()[chosen] / chance[chosen]
        return cls(
            shape,
            chosen,
            _smoothed(total / variance, _SMOOTHING).ravel()[chosen] + 1e-12,
            _smoothed(squares * colour, _BROADENING).ravel()[chosen],
            says * _EVIDENCE / says.sum(),
        )

    def gaussian(self) -> Fit:
        """The Gaussian blur that fits best.

        A free exponent would trade against the width, so the scene is either edges or points.
        """
        edges = _Model(self, None, self._edges, 0.1).fit()
        points = _Model(self, None, _POINTS, 0.2).fit()
        return points._replace(is_points=True) if points.cost + _POINTS_TOLL < edges.cost else edges

    def misfit_of(self, psf: Doubles) -> float:
        """How much worse the PSF fits than any Gaussian, for a scene of any kind."""
        given, free = (_Model(self, each, self._edges, 0.8).fit() for each in (psf, None))
        return given.cost - free.cost

    def is_streak(self, fit: Fit) -> bool:
        """Whether a straight motion explains a picture better than the Gaussian of ``fit``."""
        variances, directions = np.linalg.eigh(fit.covariance)
        if len(self.shape) != 2 or variances[1] < max(3 * variances[0], 0.5):
            return False
        costs = []
        # A Gaussian that is fitted to a streak comes out wider than it.
        for length in math.sqrt(12 * variances[1]) * np.array([0.7, 0.8, 0.9, 1.0]):
            points = np.outer(np.linspace(-length / 2, length / 2, 200), directions[:, 1])
            edges = np.arange(-int(length) - 1, int(length) + 3) - 0.5
            streak = np.histogramdd(points, (edges, edges))[0] / len(points)
            costs.append(_Model(self, streak, self._edges, 0.8).fit().cost)
        return min(costs) < _Model(self, None, self._edges, 0.8).fit().cost - 1

    def unexplained(self, psf: Doubles, fit: Fit) -> float:
        """The power over what the noise and a blurred scene account for, which should be 1.

        Only the frequencies that the blur weakens count, since there it would be amplified.
        """
        passed = self.passed_by(psf)
        weights = self.weights * (passed < _WEAKENED)
        ratios = self.power / (_CHANCE * fit.scene * passed + self.noise)
        return float(np.average(ratios, weights=weights)) if weights.sum() > 5 else 1.0

    def passed_by(self, psf: Doubles) -> Doubles:
        passed = _smoothed(np.abs(_transfer(psf, self.shape)) ** 2, _BROADENING)
        return passed.ravel()[self.chosen]

    @property
    def _edges(self) -> float:
        return _EDGES[sum(length >= _SHORTEST_AXIS for length in self.shape)]


class _Model:
    """The unknowns are log a, p, the log of the noise, a triangular root of C, and a by sector.

    p is expected within ``scatter`` of its ``usual`` value.
    """

    def __init__(
        self, data: Periodogram, psf: Doubles | None, usual: float, scatter: float
    ) -> None:
        self._data = data
        self._usual = usual
        self._scatter = scatter
        self._first_widths = (0.7, 2.5) if psf is None else (0.4,)
        self._axes = np.flatnonzero(np.array(data.shape) >= _SHORTEST_AXIS)
        self._rows, self._columns = np.tril_indices(len(self._axes))
        self._first_sector = 3 + len(self._rows)
        everywhere = _frequencies(data.shape)[self._axes]
        self._frequencies = everywhere.reshape(len(self._axes), -1)[:, data.chosen]
        squares = np.sum(4 * np.sin(self._frequencies / 2) ** 2, axis=0)
        self._log_radii = np.log(squares) / 2
        self._log_passed = 0.0 if psf is None else np.log(data.passed_by(psf) + 1e-12)
        directions = _directions(len(self._axes))
        nearest = np.argmax(np.abs(directions @ self._frequencies), axis=0)
        self._sectors = np.eye(len(directions))[nearest]

    def fit(self) -> Fit:
        results = [
            scipy.optimize.least_squares(
                self.residuals, self.start(width), self.jacobian, ftol=1e-4, max_nfev=30
            )
            for width in self._first_widths
        ]
        best = min(results, key=lambda result: result.cost)
        return self.as_fit(best.x, best.cost)

    def start(self, width: float) -> Doubles:
        unknowns = np.zeros(self._first_sector + self._sectors.shape[1])
        unknowns[1] = self._usual
        unknowns[3 : self._first_sector] = width * (self._rows == self._columns)
        is_low = self._log_radii <= np.quantile(self._log_radii, 0.1)
        unknowns[0] = np.mean((np.log(self._data.power) - self._logs(unknowns)[0])[is_low])
        return unknowns

    def residuals(self, unknowns: Doubles) -> Doubles:
        error = (np.logaddexp(*self._logs(unknowns)) - np.log(self._data.power)) / _SCATTER
        priors = [
            (unknowns[1] - self._usual) / self._scatter,
            unknowns[2],
            *(unknowns[self._first_sector :] / _DIRECTION_SCATTER),
        ]
        return np.concatenate([np.sqrt(self._data.weights) * error, priors])

    def jacobian(self, unknowns: Doubles) -> Doubles:
        scene, noise = self._logs(unknowns)
        share = np.exp(scene - np.logaddexp(scene, noise))
        projected = self._root(unknowns).T @ self._frequencies
        by_root = -2 * self._frequencies[self._rows] * projected[self._columns]
        rows = share[:, np.newaxis] * np.column_stack(
            [np.ones_like(share), -self._log_radii, share, by_root.T, self._sectors]
        )
        rows[:, 2] = 1 - share
        rows *= np.sqrt(self._data.weights)[:, np.newaxis] / _SCATTER
        slopes = np.full(len(unknowns), 1 / _DIRECTION_SCATTER)
        slopes[1] = 1 / self._scatter
        slopes[2] = 1
        return np.vstack([rows, np.diag(slopes)[[1, 2, *range(self._first_sector, len(slopes))]]])

    def as_fit(self, unknowns: Doubles, cost: float) -> Fit:
        root = self._root(unknowns)
        seen = root @ root.T
        # Smoothing the spectrum widened its bell, which made the blur look narrower.
        smoothing = (2 * np.pi * _BROADENING / np.array(self._data.shape)[self._axes]) ** 2
        factors = np.maximum(1 - 2 * smoothing * np.diag(seen), 0.6) ** -0.5
        covariance = np.zeros((len(self._data.shape),) * 2)
        covariance[np.ix_(self._axes, self._axes)] = seen * np.outer(factors, factors)
        share = np.average(np.greater(*self._logs(unknowns)), weights=self._data.weights)
        scene = np.exp(self._sharp(unknowns))
        return Fit(covariance, float(cost), float(share), scene)

    def _root(self, unknowns: Doubles) -> Doubles:
        root = np.zeros((len(self._axes),) * 2)
        root[self._rows, self._columns] = unknowns[3 : self._first_sector]
        return root

    def _logs(self, unknowns: Doubles) -> tuple[Doubles, Doubles]:
        """The logarithms of the scene's power and of the noise's."""
        bell = np.sum((self._root(unknowns).T @ self._frequencies) ** 2, axis=0)
        scene = self._sharp(unknowns) + self._log_passed - bell
        return scene, unknowns[2] + np.log(self._data.noise)

    def _sharp(self, unknowns: Doubles) -> Doubles:
        """The logarithm of the power of the sharp scene's gradient."""
        amplitude = unknowns[0] + self._sectors @ unknowns[self._first_sector :]
        return amplitude + (2 - unknowns[1]) * self._log_radii


def gaussian_psf(widths: tuple[float, ...]) -> Doubles:
    """A Gaussian of unit sum with these deviations in pixels, of which any may be zero."""
    lines = [
        np.exp(-0.5 * (np.arange(-round(4 * width), round(4 * width) + 1) / (width or 1)) ** 2)
        for width in widths
    ]
    psf = functools.reduce(np.multiply.outer, lines)
    return psf / psf.sum()


def _window(is_usable: NDArray[np.bool_], axes: list[int]) -> Doubles:
    """It fades out towards the border, and towards any region that is masked or clipped."""
    lines = [
        scipy.signal.windows.tukey(length + 2, 0.5 * (axis in axes))[1:-1]
        for axis, length in enumerate(is_usable.shape)
    ]
    window = functools.reduce(np.multiply.outer, lines)
    is_region = ndimage.uniform_filter(1.0 - is_usable, 3) > 0.4
    if is_region.any():
        distance = ndimage.distance_transform_edt(~is_region)
        window = window * np.sin(np.pi / 2 * np.clip((distance - 2) / 12, 0, 1)) ** 2
    return window


def _frequencies(shape: tuple[int, ...]) -> Doubles:
    return np.array(np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij"))


def _smoothed(power: Doubles, width: float) -> Doubles:
    widths = [width * (length >= _SHORTEST_AXIS) for length in power.shape]
    return ndimage.gaussian_filter(power, widths, mode="wrap", truncate=3)


def _transfer(psf: Doubles, shape: tuple[int, ...]) -> NDArray[np.complexfloating]:
    """The PSF's transform at the frequencies of an image, which may be smaller than it."""
    wrapped = np.zeros(shape)
    np.add.at(wrapped, np.ix_(*map(np.mod, map(np.arange, psf.shape), shape)), psf)
    return scipy.fft.fftn(wrapped)


def _directions(ndim: int) -> Doubles:
    """Unit vectors that share out the directions, taking opposite ones as the same."""
    if ndim == 2:
        angles = np.pi * np.arange(_SECTORS[2]) / _SECTORS[2]
        return np.column_stack([np.cos(angles), np.sin(angles)])
    steps = np.indices((3,) * ndim).reshape(ndim, -1).T[: _SECTORS[ndim]] - 1.0
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)

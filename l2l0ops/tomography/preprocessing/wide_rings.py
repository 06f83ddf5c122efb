"""Stripes that are too wide to stand out in a sinogram, found from the rings that they make.

In a slice, the median of the radial slope along a circle is nearly blind to the object, and is a
known linear function of the stripes. Concentric parts of the object show in it too, but alike on
both sides of the axis. So the difference between the sides says how strong the stripes are, and
the stripes themselves are the Gaussian estimate at that strength.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.tomography import fbp
from l2l0ops.tomography.preprocessing.plane import Plane, binned_columns

from .filling import fill_missing

Matrix = NDArray[np.float64]

_COLUMNS = 330
_LEAST_COLUMNS = 48
_LEAST_VIEWS = 45
_MOST_VIEWS = 400
_LEAST_ARC = np.radians(170)
_FULL_TURN = np.radians(340)
_SECTORS = 6
_RAYS_IN_A_SECTOR = 24
# The stripes' correlation lengths in binned cells.
_LENGTHS = (0.5, 1.5, 4.0, 12.0)
_ROUNDS = 6
# Stripes count if the two sides differ by this many times the variance that chance gives.
_EVIDENCE = 2.5
# A slope this many deviations beyond what the stripes could give is a concentric edge.
_EDGE = 3.5
# With the centre off by more binned cells than this, the image is too wrong to judge.
_MOST_OFFSET = 1.0


@dataclass(frozen=True, eq=False)
class RingFinder:
    """For one geometry. ``plane`` has binned columns, and only the ``chosen`` views."""

    plane: Plane
    factor: int
    chosen: NDArray[np.intp]
    columns: int

    @classmethod
    def of(cls, plane: Plane) -> "RingFinder | None":
        """None if the scan is too small, sparse or short for rings to be told from streaks."""
        factor = -(-plane.columns // _COLUMNS)
        chosen = plane.spread_views(_MOST_VIEWS)
        left, right = np.median(plane.offsets[:, [0, -1]], axis=0) / plane.pixel / factor
        if min(-left, right) < _LEAST_COLUMNS / 2 or len(chosen) < _LEAST_VIEWS:
            return None
        if plane.arc < _LEAST_ARC:
            return None
        return cls(plane.binned(factor)[chosen], factor, chosen, plane.columns)

    def stripes(self, row: NDArray[np.float32]) -> Matrix | None:
        """The offset of each column of an (angle, column) ``row``, or None if it shows none."""
        if np.isnan(row[self.chosen]).mean() > 0.5:
            return None
        sample = fill_missing(binned_columns(row[self.chosen], self.factor))
        scale = float(np.abs(sample).max())
        if not scale:
            return None
        found = self._binned_stripes(sample / scale)
        if found is None:
            return None
        centres = self.factor * np.arange(len(found)) + (self.factor - 1) / 2
        return scale * np.interp(np.arange(self.columns), centres, found)

    def _binned_stripes(self, sample: NDArray[np.float32]) -> Matrix | None:
        even, odd, even_noise, odd_noise = self._measured(sample)
        even_rows, odd_rows = self._responses
        # The median of a squared Gaussian is 0.455 of its variance.
        if np.median(odd**2 / odd_noise) / 0.455 < _EVIDENCE:
            return None
        parts = odd_rows @ self._priors @ odd_rows.T
        unit = parts.sum(axis=0).diagonal()
        strength = max(float(np.median((odd**2 / 0.455 - odd_noise) / unit)), 0.0)
        known = odd**2 < (1.5 * _EDGE) ** 2 * (strength * unit + odd_noise)
        powers = _likeliest(parts[:, known][:, :, known], odd_noise[known], odd[known], strength)
        prior = np.tensordot(powers, self._priors, 1)

        spread = np.sum(even_rows @ prior * even_rows, axis=1) + even_noise
        trend = ndimage.median_filter(even, len(even) // 4 | 1, mode="mirror")
        is_edge = ndimage.maximum_filter1d((even - trend) ** 2 > _EDGE**2 * spread, 5)
        # Cupping, and the bowl of a region of interest, are smooth and concentric.
        distance = np.subtract.outer(self._radii, self._radii)[~is_edge][:, ~is_edge]
        bowl = (np.mean(trend**2) + np.median(spread)) * np.exp(-8 * (distance / len(even)) ** 2)
        rows = np.vstack([even_rows[~is_edge], odd_rows[known]])
        noise = scipy.linalg.block_diag(
            np.diag(even_noise[~is_edge]) + bowl, np.diag(odd_noise[known])
        )
        data = np.append(even[~is_edge], odd[known])
        return np.asarray(prior @ rows.T @ np.linalg.solve(rows @ prior @ rows.T + noise, data))

    def _measured(self, sample: NDArray[np.float32]) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """The rings' slopes that both sides share, the sides' difference, and their variances."""
        size = 2 * len(self._radii) + 5
        image = fbp(sample, self.plane.grid(size), self.plane.proj_geom) * self.plane.pixel
        radii = np.arange(len(self._radii) + 1)
        y, x = np.multiply.outer(self._bearings, radii)
        polar = ndimage.map_coordinates(image, [(size - 1) / 2 - y, (size - 1) / 2 + x], order=1)
        sides, variance = _typical(np.diff(polar).reshape(2, -1, len(self._radii)))
        if self._is_turn:
            odd, odd_noise = self._mirror_difference(sample)
            return sides.mean(axis=0), odd, variance, odd_noise
        return sides.mean(axis=0), (sides[0] - sides[1]) / 2, variance, variance

    def _mirror_difference(self, sample: NDArray[np.float32]) -> tuple[Matrix, Matrix]:
        """Over a full turn the object's mean view is symmetric, so any rest is the stripes'."""
        directions = np.unwrap(self.plane.directions)
        steps = np.diff(directions, append=directions[0] + 2 * np.pi).clip(0)
        mean = np.average(sample, axis=0, weights=steps + np.roll(steps, 1))
        difference = self._responses[1] @ mean
        roughness = np.median(np.abs(np.diff(sample, 2, axis=0))) / 0.6745 / 6**0.5
        # A centre that is off by a little makes every slope look like a stripe.
        slope = np.interp(self._radii, self._offsets, np.gradient(mean))
        offset = abs(difference @ slope) / (slope @ slope or 1.0)
        if offset > _MOST_OFFSET:
            return np.zeros_like(difference), np.ones_like(difference)
        doubt = max(0.15 / self.factor, offset) * ndimage.maximum_filter1d(np.abs(slope), 3)
        return difference, roughness**2 / len(sample) / 2 + doubt**2 + 1e-8

    @cached_property
    def _is_turn(self) -> bool:
        return self.plane.arc > _FULL_TURN

    @cached_property
    def _offsets(self) -> Matrix:
        """How many pixels from the axis each column's rays pass."""
        return np.asarray(np.median(self.plane.offsets, axis=0) / self.plane.pixel)

    @cached_property
    def _radii(self) -> Matrix:
        return np.arange(int(min(-self._offsets[0], self._offsets[-1])) - 1, dtype=np.float64) + 0.5

    @cached_property
    def _bearings(self) -> Matrix:
        """Unit vectors (y, x) around the circle. The first half is the last columns' side."""
        along = self.plane.views.steps[:, 0]
        middle = np.arctan2(*along[len(along) // 2])
        count = 2 * _SECTORS * _RAYS_IN_A_SECTOR
        angles = middle - np.pi / 2 + (np.arange(count) + 0.5) * 2 * np.pi / count
        return np.stack([np.sin(angles), np.cos(angles)])

    @cached_property
    def _responses(self) -> tuple[Matrix, Matrix]:
        """The matrices from the stripes to the first two results of `_measured`."""
        count = len(self._offsets)
        apart = np.arange(count)
        kernel = -(apart % 2) / (np.pi * np.maximum(apart, 1)) ** 2
        kernel[0] = 0.25
        ramp = scipy.linalg.toeplitz(kernel)
        angles = (np.arange(2 * count) + 0.5) * np.pi / (4 * count)
        positions = np.asarray(np.outer(np.arange(len(self._radii) + 1), np.cos(angles)), float)
        right, left = (
            np.pi * np.diff(self._sampling(side * positions) @ ramp, axis=0) for side in (1, -1)
        )
        # The polar image is interpolated, which softens it a little.
        right, left = (ndimage.gaussian_filter1d(side, 0.45, axis=0) for side in (right, left))
        if self._is_turn:
            at = self._radii[:, None]
            return (right + left) / 2, (self._sampling(at) - self._sampling(-at)) / 2
        return (right + left) / 2, (right - left) / 2

    def _sampling(self, positions: Matrix) -> Matrix:
        """The matrix that averages the detector over each row of ``positions``."""
        count = len(self._offsets)
        columns = np.interp(positions, self._offsets, np.arange(count))
        below = np.minimum(columns.astype(int), count - 2)
        index = (below + count * np.arange(len(positions))[:, None]).ravel()
        past = (columns - below).ravel()
        size = count * len(positions)
        total = np.bincount(index, 1 - past, size) + np.bincount(index + 1, past, size)
        return np.asarray(total.reshape(-1, count) / positions.shape[1])

    @cached_property
    def _priors(self) -> Matrix:
        """The covariance of stripes of each length, with a variance of 1."""
        apart = np.arange(len(self._offsets))
        return np.stack([scipy.linalg.toeplitz(np.exp(-0.5 * (apart / k) ** 2)) for k in _LENGTHS])


def _likeliest(parts: Matrix, noise: Matrix, data: Matrix, start: float) -> Matrix:
    """The multiples of some covariances that, with the noise, make ``data`` most likely."""
    powers = np.full(len(parts), start)
    for _ in range(_ROUNDS):
        precision = np.linalg.inv(np.tensordot(powers, parts, 1) + np.diag(noise))
        whitened = precision @ data
        powers *= (parts @ whitened @ whitened) / np.sum(parts * precision, axis=(1, 2))
    return powers


def _typical(slopes: Matrix) -> tuple[Matrix, Matrix]:
    """The mean of (side, ray, radius) slopes off the object's edges, and the variance of both."""
    typical = np.median(slopes, axis=1, keepdims=True)
    spread = 1.4826 * np.median(np.abs(slopes - typical))
    is_edge = np.abs(slopes - typical) > 4 * spread + 0.5 * np.abs(typical)
    is_clear = ~ndimage.maximum_filter(is_edge, (1, 3, 3))
    counts = is_clear.sum(axis=1)
    means = np.where(counts, (slopes * is_clear).sum(axis=1) / counts.clip(1), typical[:, 0])
    sums = ((slopes - means[:, None]) * is_clear).reshape(2, _SECTORS, -1, means.shape[1]).sum(2)
    variance = np.sum(sums**2, axis=1) / counts.clip(1) ** 2 * _SECTORS / (_SECTORS - 1)
    variance = ndimage.uniform_filter1d(variance, 5)
    # Where the object's edge runs along most of the circle, the rest may lie on it too.
    share = counts / slopes.shape[1]
    variance += (share < 0.4) * (typical[:, 0] ** 2 + spread**2) + 1e-14
    return means, variance.sum(axis=0) / 4

"""Shrinkage in a nonlocal frame: groups of similar patches, transformed together.

Repeated texture is sparse in that frame. The method is that of Dabov, Foi, Katkovnik and
Egiazarian (BM3D, 2007): a hard threshold gives a pilot, and the pilot gives Wiener factors.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from l2l0ops.tuning.noise.spectrum import Spectrum

Singles = NDArray[np.float32]


class _Plan(NamedTuple):
    """In pixels: a patch's side, the step between patches, the search's reach and a tile's side."""

    side: int
    step: int
    reach: int
    tile: int


# By the number of axes.
_PLANS = {1: _Plan(16, 4, 256, 512), 2: _Plan(7, 4, 12, 32), 3: _Plan(4, 3, 3, 12)}
_GROUP = 16
_THRESHOLD = 2.8
# Wiener factors from a pilot smooth too much, since the pilot has lost detail already.
_PILOT_TRUST = 0.7


def collaborative_filter(
    image: NDArray[np.floating],
    variance: NDArray[np.floating] | float,
    spectrum: Spectrum | None,
    pilot: NDArray[np.floating] | None = None,
) -> NDArray[np.floating]:
    """Denoise a finite (channel, *spatial) image whose noise has that variance and spectrum."""
    unit = math.sqrt(float(np.median(variance)))
    offset = image.mean(axis=tuple(range(1, image.ndim)), keepdims=True, dtype=float).astype(
        image.dtype
    )

    def normalised(values: NDArray[np.floating]) -> Singles:
        # The channels' mean comes first, and shows best which patches are alike.
        return scipy.fft.dct((values - offset) / unit, axis=0, norm="ortho").astype(
            np.float32, copy=False
        )

    relative = np.mean(np.broadcast_to(variance / unit**2, image.shape), axis=0, dtype=np.float32)
    frame = _Frame(normalised(image), np.asarray(relative), spectrum)
    result = frame.shrunk(frame.shrunk(None) if pilot is None else normalised(pilot))
    return (scipy.fft.idct(result, axis=0, norm="ortho") * unit + offset).astype(image.dtype)


class _Frame:
    def __init__(self, image: Singles, variance: Singles, spectrum: Spectrum | None) -> None:
        self._image = image
        self._variance = variance
        self._shape = image.shape[1:]
        self._plan = _PLANS[sum(length > 1 for length in self._shape) or 1]
        self._patch = tuple(min(self._plan.side, length) for length in self._shape)
        self._basis = functools.reduce(np.kron, map(_cosine_basis, self._patch))
        self._power = np.ones((len(image), len(self._basis)), np.float32)
        if spectrum is not None:
            self._power[...] = spectrum.in_blocks(self._patch, len(image)).reshape(len(image), -1)
        lines = [np.kaiser(side, 2.0) for side in self._patch]
        self._taper = functools.reduce(np.multiply.outer, lines).ravel().astype(np.float32)

    def shrunk(self, pilot: Singles | None) -> Singles:
        """By a hard threshold, or by the Wiener factors of a pilot."""
        total = np.zeros_like(self._image)
        weights = np.zeros_like(self._image)
        for corners in itertools.product(*map(self._corners_by_tile, range(len(self._shape)))):
            reach = self._plan.reach
            region = tuple(
                slice(max(along[0] - reach, 0), along[-1] + reach + side)
                for along, side in zip(corners, self._patch, strict=True)
            )
            local = [along - span.start for along, span in zip(corners, region, strict=True)]
            self._add_tile(region, local, pilot, total[:, *region], weights[:, *region])
        return total / weights

    def _corners_by_tile(self, axis: int) -> list[NDArray[np.intp]]:
        last = self._shape[axis] - self._patch[axis]
        corners = np.unique(np.append(np.arange(0, last, self._plan.step), last))
        return np.array_split(corners, math.ceil(len(corners) * self._plan.step / self._plan.tile))

    def _add_tile(
        self,
        region: tuple[slice, ...],
        corners: list[NDArray[np.intp]],
        pilot: Singles | None,
        total: Singles,
        weights: Singles,
    ) -> None:
        shape = total.shape[1:]
        places = tuple(n - side + 1 for n, side in zip(shape, self._patch, strict=True))
        own = np.ravel_multi_index(np.ix_(*corners), places).ravel()
        noisy = self._coefficients(self._image[:, *region])
        clean = noisy if pilot is None else self._coefficients(pilot[:, *region])
        # Where the noise is strong, patches would be matched by it.
        groups = _most_similar(
            clean[0] / np.sqrt(self._power[0]) if pilot is None else clean[0], own
        )
        starts = np.ravel_multi_index(np.unravel_index(groups, places), shape)
        within = np.ravel_multi_index(np.indices(self._patch), shape).ravel()
        pixels = starts[..., np.newaxis] + within
        variance = self._variance[region].ravel()[pixels[:, :, len(within) // 2]].mean(axis=0)
        across = _cosine_basis(len(groups))

        def transformed(coefficients: Singles) -> Singles:
            return np.tensordot(across, coefficients[groups], 1)

        for channel, power in enumerate(self._power):
            noise = variance[:, np.newaxis] * power
            spectra = transformed(noisy[channel])
            if pilot is None:
                factors = (spectra**2 > _THRESHOLD**2 * noise).astype(np.float32)
            else:
                signal = transformed(clean[channel]) ** 2
                factors = signal / (signal + _PILOT_TRUST * noise)
            factors[0, :, 0] = 1  # The mean is kept, so an offset changes nothing.
            trust = 1 / np.einsum("gpk,gpk,pk->p", factors, factors, noise)
            patches = np.tensordot(across.T, factors * spectra, 1).reshape(-1, len(within))
            shares = np.broadcast_to(trust[:, np.newaxis] * self._taper, pixels.shape).ravel()
            values = (patches @ self._basis).ravel() * shares
            for sums, terms in ((total, values), (weights, shares)):
                sums[channel] += np.bincount(pixels.ravel(), terms, math.prod(shape)).reshape(shape)

    def _coefficients(self, part: Singles) -> Singles:
        """(channel, place, frequency) for the patch at every place."""
        patches = sliding_window_view(part, self._patch, tuple(range(1, part.ndim)))
        return patches.reshape(len(part), -1, len(self._basis)) @ self._basis.T


def _most_similar(features: Singles, own: NDArray[np.intp]) -> NDArray[np.intp]:
    """(rank, patch): the places that are most like each of ``own``, beginning with itself."""
    count = min(_GROUP, len(features))
    features = features - features[own].mean(axis=0)  # Keeps the squares within single precision.
    distances = np.einsum("pk,pk->p", features, features) - 2 * features[own] @ features.T
    distances[np.arange(len(own)), own] = -np.inf
    nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
    order = np.argsort(np.take_along_axis(distances, nearest, axis=1), axis=1)
    return np.take_along_axis(nearest, order, axis=1).T


@functools.cache
def _cosine_basis(length: int) -> Singles:
    return scipy.fft.dct(np.eye(length), axis=0, norm="ortho").astype(np.float32)

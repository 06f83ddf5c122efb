"""Differences between pixels whose surroundings look alike."""

from itertools import product
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike, DTypeLike, NDArray

from l2l0ops._validation import float_array, integer, positive
from l2l0ops.operators.base import ImageOperator
from l2l0ops.operators.stencil import interior


class NonlocalDifferences(ImageOperator):
    """√w(p, q)·(x[q] − x[p]), for each pixel p and the pixels q that resemble it most.

    The weight is w = exp(−d²/h²), where d² is the mean squared difference between the patches
    around p and q in a guide image. The result has the shape ``(neighbors, *guide.shape)``,
    so ``group_axis=0`` takes the norm of the nonlocal gradient.

    Parameters
    ----------
    guide
        The image in which to compare patches, such as the noisy data or a first estimate.
    bandwidth
        h, in the units of the guide. One to two noise deviations is usual.
    neighbors
        How many pixels q to keep for each p.
    patch_radius, search_radius
        Half the width of a patch, and of the window in which q is sought.
    dtype
        The floating-point type.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> stripes = np.tile([0.0, 1.0], (12, 6))
    >>> Op = lo.NonlocalDifferences(stripes, bandwidth=0.1, neighbors=4)
    >>> float(np.abs(Op @ stripes).max().round(6))  # Each pixel has others just like it.
    0.0
    """

    def __init__(
        self,
        guide: ArrayLike,
        *,
        bandwidth: float,
        neighbors: int = 8,
        patch_radius: int = 2,
        search_radius: int = 5,
        dtype: DTypeLike = "float64",
    ) -> None:
        guide = np.atleast_1d(float_array("guide", guide)) / positive("bandwidth", bandwidth)
        neighbors = integer("neighbors", neighbors, minimum=1)
        patch_radius = integer("patch_radius", patch_radius, minimum=0)
        search_radius = integer("search_radius", search_radius, minimum=1)
        candidates = (2 * search_radius + 1) ** guide.ndim - 1
        if neighbors > candidates:
            raise ValueError(
                f"neighbors must be at most the {candidates} that search_radius="
                f"{search_radius} offers, got {neighbors}"
            )
        super().__init__(guide.shape, (neighbors, *guide.shape), dtype)
        self._partners, distances = _most_similar(guide, neighbors, patch_radius, search_radius)
        self._factors = np.exp(-0.5 * distances).astype(np.finfo(self.dtype).dtype)

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._factors * (x.take(self._partners) - x)

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        weighted = self._factors * z
        x = -weighted.sum(axis=0).ravel()
        np.add.at(x, self._partners.ravel(), weighted.ravel())
        return x


def _most_similar(
    guide: NDArray[Any], count: int, patch_radius: int, search_radius: int
) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """The flat indices of each pixel's best matches, and their patch distances d²."""
    index = np.arange(guide.size).reshape(guide.shape)
    partners = np.repeat(index[np.newaxis], count, axis=0)
    distances = np.full(partners.shape, np.inf)
    padded = np.pad(guide, patch_radius, "symmetric")
    shifts = product(range(-search_radius, search_radius + 1), repeat=guide.ndim)
    # Nearest first, so that ties in flat regions go to adjacent pixels.
    for shift in sorted(shifts, key=lambda shift: np.dot(shift, shift))[1:]:
        here = interior({shift: 1.0}, guide.shape)
        if index[here].size == 0:
            continue
        there = tuple(slice(s.start + by, s.stop + by) for s, by in zip(here, shift, strict=True))
        own, other = (
            padded[tuple(slice(s.start, s.stop + 2 * patch_radius) for s in region)]
            for region in (here, there)
        )
        means = scipy.ndimage.uniform_filter((own - other) ** 2, 2 * patch_radius + 1)
        distance = means[tuple(slice(patch_radius, n - patch_radius) for n in means.shape)]
        kept, kept_partners = distances[:, *here], partners[:, *here]
        better = np.nonzero(distance < kept.max(axis=0))
        worst = (kept.argmax(axis=0)[better], *better)
        kept[worst], kept_partners[worst] = distance[better], index[there][better]
    return partners, distances

"""A symmetric matrix as it acts within a short Krylov space, by the method of Lanczos."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array


class RitzPairs(NamedTuple):
    """Approximate eigenvalues, rising, and their vectors as rows."""

    values: Array
    vectors: Array


def ritz_pairs(product: Callable[[Array], Array], start: Array, steps: int) -> RitzPairs:
    """Those of the space that ``start`` and its next products span, ``steps`` vectors at most."""
    basis: list[Array] = []
    images: list[Array] = []
    vector = start
    for _ in range(min(len(start), steps)):
        size = np.linalg.norm(vector)
        for known in basis + basis:  # A second pass restores what rounding lost.
            vector = vector - np.vdot(known, vector) * known
        if np.linalg.norm(vector) <= 1e-10 * size:
            break
        basis.append(vector / np.linalg.norm(vector))
        image = product(basis[-1])
        vector = image.astype(np.promote_types(image.dtype, np.float64))
        images.append(vector)
    values, mixtures = np.linalg.eigh([[np.vdot(row, image) for image in images] for row in basis])
    return RitzPairs(values, mixtures.T @ np.array(basis))

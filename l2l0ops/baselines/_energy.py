"""The energy that all four methods minimise."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._compile.jit import helper

Labelling = NDArray[np.int64]


@helper
def pair_cost(difference: float, curvature: float, cap: float) -> float:
    return min(curvature * difference * difference, cap)


class Energy(NamedTuple):
    """Σ (x − image)²/2 + Σ min(curvature (x_p − x_q)², cap), for x in 0 .. labels − 1."""

    image: NDArray[np.float64]
    labels: int
    curvature: float
    cap: float

    def __call__(self, x: Labelling) -> float:
        pairs = sum(
            np.minimum(self.curvature * np.diff(x, axis=axis) ** 2, self.cap).sum()
            for axis in (0, 1)
        )
        return float(np.sum((x - self.image) ** 2) / 2 + pairs)

    @property
    def reach(self) -> int:
        """The largest difference of labels on the quadratic part of the penalty."""
        if self.curvature * self.labels**2 <= self.cap:
            return self.labels - 1
        return int(math.sqrt(self.cap / self.curvature))

    def nearest_labels(self) -> Labelling:
        """The minimiser of the data term alone."""
        return np.clip(np.rint(self.image), 0, self.labels - 1).astype(np.int64)

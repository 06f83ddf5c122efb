"""Stein's unbiased estimate of the error, for data that see every element of the unknown.

For noise n of known covariance, and any linear M,

    E‖M(p − p₀)‖² = E[‖M(p − y)‖² + 2 (Mn)ᵀ M (∂p/∂y) n − ‖Mn‖²]

where p is the prediction from the data y, and p₀ their mean. The derivative comes from solving
again with a little more noise: Ramani, Blu and Unser, "Monte-Carlo SURE", IEEE Transactions on
Image Processing 17(9), 2008.
"""

from collections.abc import Callable, Sequence
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tuning.search import X

Samples = NDArray[np.inexact]

#: In deviations. It must be large enough to tip an l2-l0 edge over, as noise would.
PERTURBATION = 0.3
# Not 0, nor any other that users take: the probe must be independent of their simulated noise.
_SEED = 0x6C326C30


class SteinRisk(Generic[X]):
    """A criterion whose trials solve for ``y``, and for ``y`` + `PERTURBATION` · ``probe``.

    Parameters
    ----------
    predicted
        The data that a solution would give.
    probe
        A draw like the noise, which is zero for masked samples.
    metric
        M, which says how much each error counts.
    """

    name = "Stein's estimate"

    def __init__(
        self,
        predicted: Callable[[X], Samples],
        y: Samples,
        probe: Samples,
        metric: Callable[[Samples], Samples],
        starts: list[X],
    ) -> None:
        self.starts = starts
        self._predicted = predicted
        self._y = y
        self._metric = metric
        self._probe = metric(probe)

    def losses(self, point: object, solutions: Sequence[X]) -> NDArray[np.floating]:
        plain, perturbed = map(self._predicted, solutions)
        residual = self._metric(plain - self._y)
        response = self._metric(perturbed - plain) / PERTURBATION
        following = (self._probe.conj() * response).real
        return np.asarray(np.abs(residual) ** 2 + 2 * following - np.abs(self._probe) ** 2)


def probe_signs(shape: tuple[int, ...], *, is_complex: bool = False) -> Samples:
    """White noise of modulus 1, which gives the same mean as normal values and less scatter."""
    values = [1, 1j, -1, -1j] if is_complex else [1.0, -1.0]
    return np.random.default_rng(_SEED).choice(values, shape)

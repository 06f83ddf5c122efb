"""The MM step: the one piece of the algorithm that every direction rule shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from l2l0ops.objective.backend import Model
from l2l0ops.objective.state import ObjectiveState

Move = Callable[[Model, list[float]], list[float]]
"""The next u, from the majorant at the present one."""


class Subspace(NamedTuple):
    """The slots that hold D: new directions, and earlier steps, whose products are known."""

    proposed: list[int]
    kept: list[int]


class Step(NamedTuple):
    """D u.

    Attributes
    ----------
    slots, sizes
        Where D is, and u.
    slopes
        Dᵀ∇F before the step.
    matrix
        B of the last majorant.
    """

    slots: list[int]
    sizes: list[float]
    slopes: list[float]
    matrix: list[list[float]]

    @property
    def slope(self) -> float:
        """The derivative of F along the step, at its start."""
        return sum(size * slope for size, slope in zip(self.sizes, self.slopes, strict=True))

    @property
    def curvature(self) -> float:
        """uᵀB u."""
        return float(np.asarray(self.sizes) @ self.matrix @ self.sizes)


@dataclass(frozen=True)
class MMStep:
    """Minimises ``inner`` successive majorants of u ↦ F(x + D u), starting from u = 0.

    A quadratic is no higher at up to twice the way to its minimum, so each move may be stretched
    by ``relaxation``.
    """

    state: ObjectiveState
    inner: int
    relaxation: float

    def over(self, subspace: Subspace) -> Step:
        for slot in subspace.proposed:
            self.state.follow(slot)
        return self.minimise(subspace.proposed + subspace.kept, self.free_move)

    def minimise(self, slots: list[int], move: Move) -> Step:
        model = self.state.model(slots)
        slopes = model[-1].tolist()
        sizes = move(model, [0.0] * len(slots))
        for _ in range(self.inner - 1):
            model = self.state.model(slots, sizes)
            sizes = move(model, sizes)
        return Step(slots, sizes, slopes, model[:-1].tolist())

    def free_move(self, model: Model, sizes: list[float]) -> list[float]:
        changes = minimiser(model, self.state.epsilon)
        return [size + self.relaxation * each for size, each in zip(sizes, changes, strict=True)]


def minimiser(model: Model, epsilon: float) -> list[float]:
    """−B⁺ b, for the matrix B and slope b of a majorant."""
    *rows, slope = model.tolist()
    if not math.isfinite(sum(map(sum, rows), sum(slope))):
        return [math.nan] * len(slope)
    # A gradient and a step have different units. Unscaled, the pseudo-inverse would take the
    # smaller of them for rounding.
    scales = [row[k] ** -0.5 if row[k] > 0 else 0.0 for k, row in enumerate(rows)]
    cutoff = max(100 * epsilon, 1e-12)
    if len(slope) <= 2:  # On a small image, a call to LAPACK would be a good part of an iteration.
        cosine = rows[0][1] * scales[0] * scales[1] if len(slope) == 2 else 0.0
        if abs(cosine) < 1 - cutoff:
            scaled = [scale * entry for scale, entry in zip(scales, slope, strict=True)]
            pairs = zip(scales, scaled, reversed(scaled), strict=True)
            determinant = (1 - cosine) * (1 + cosine)
            return [scale * (cosine * other - own) / determinant for scale, own, other in pairs]
    scale = np.array(scales)
    eigenvalues, basis, _ = dsyev(model[:-1] * scale * scale[:, np.newaxis])
    inverses = [-1 / value if value > cutoff else 0.0 for value in eigenvalues.tolist()]
    return (scale * (basis @ (inverses * ((scale * slope) @ basis)))).tolist()

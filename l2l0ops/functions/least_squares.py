"""The quadratic data term."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array, Device, flat, is_foreign, reshaped
from l2l0ops._validation import float_array, refuse_where
from l2l0ops.functions.base import Curvature, Function, as_double, broadcast, frozen, local_dot
from l2l0ops.operators.adapters import Operator, is_operator
from l2l0ops.operators.krylov import ritz_pairs
from l2l0ops.operators.linear_map import LinearMap


@dataclass(frozen=True, eq=False, init=False)
class LeastSquares(Function):
    """t²/2, or zᵀΛz/2 with weights Λ.

    Parameters
    ----------
    weights
        An array with one weight for each element (the diagonal of Λ), or Λ itself as a
        symmetric positive semi-definite matrix or operator.

    Notes
    -----
    The elastic-net term ‖τx‖² is ``Term(Identity, LeastSquares(), weight=2 * tau**2)``.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.LeastSquares([1.0, 4.0]).value([2.0, 2.0])
    array([2., 8.])
    """

    weights: Any = None  # Whatever was given, if that is an operator.

    def __init__(self, weights: Operator | None = None) -> None:
        vars(self).update(weights=weights)
        self.__post_init__()

    def __post_init__(self) -> None:
        if self.weights is not None and not is_operator(self.weights):
            weights = float_array("weights", self.weights, allow_complex=True)
            object.__setattr__(self, "weights", frozen(weights, self.weights))
            if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
                self._diagonal(weights.shape)

    def __repr__(self) -> str:
        weights = "" if self.weights is None else f"weights of shape {self.weights.shape}"
        return f"{type(self).__name__}({weights})"

    def value(self, t: ArrayLike) -> Any:
        t = as_double(t)
        if self._is_matrix(t.shape):
            return self._full.value(t)
        return 0.5 * self._diagonal(t.shape) * abs(t) ** 2

    def derivative(self, t: ArrayLike) -> Any:
        t = as_double(t)
        return self._full.derivative(t) if self._is_matrix(t.shape) else self._diagonal(t.shape) * t

    def curvature(self, t: ArrayLike) -> Curvature:
        shape = np.shape(t)
        return self._full.curvature(t) if self._is_matrix(shape) else self._diagonal(shape)

    @property
    def lipschitz(self) -> float | None:
        return 1.0 if self.weights is None else None

    def factored(self, shape: tuple[int, ...]) -> tuple[Function, Any]:
        """A simpler function, and weights for it, that are equal to this one on ``shape``."""
        if self._is_matrix(shape):
            return self._full, 1.0
        return LeastSquares(), self._diagonal(shape)

    def _is_matrix(self, shape: tuple[int, ...]) -> bool:
        size = int(np.prod(shape))
        return self.weights is not None and (
            is_operator(self.weights) or self.weights.shape == (size, size) != shape
        )

    def _diagonal(self, shape: tuple[int, ...]) -> Any:
        if self.weights is None:
            return 1.0
        weights = float_array("weights", self.weights)
        refuse_where("weights", weights, weights < 0, "must not be negative")
        return broadcast("weights", weights, shape)

    @cached_property
    def _full(self) -> "QuadraticForm":
        return QuadraticForm(LinearMap(self.weights, name="weights"))


class QuadraticForm(Function):
    """zᴴΛz/2 for a full Λ."""

    separable = False

    def __init__(self, matrix: LinearMap) -> None:
        rows, columns = matrix.shape
        if rows != columns:
            raise ValueError(f"weights must be a square operator, got shape {matrix.shape}")
        self._matrix = matrix
        tolerance = np.sqrt(matrix.epsilon)
        probe = np.random.default_rng(0).standard_normal(rows)
        image = matrix.forward(probe)
        if np.linalg.norm(image - matrix.adjoint(probe)) > tolerance * np.linalg.norm(image):
            raise ValueError("weights must be symmetric, but Λv differs from Λᵀv")
        # These lie within the spectrum, near its ends.
        lowest, self._highest = ritz_pairs(matrix.forward, probe, 30).values[[0, -1]].tolist()
        if lowest < -tolerance * self._highest:
            raise ValueError(
                f"weights must be positive semi-definite, got an eigenvalue near {lowest:.3g}"
            )

    def value(self, t: ArrayLike) -> Any:
        return self.evaluate(as_double(t))[0]

    def derivative(self, t: ArrayLike) -> Any:
        t = as_double(t)
        self._matrix = self._matrix.on(Device.of(t)) if is_foreign(t) else self._matrix
        return reshaped(self._matrix.forward(flat(t)), t.shape)

    def curvature(self, t: ArrayLike) -> Curvature:
        return self.derivative

    def evaluate(self, t: Array) -> tuple[Any, Any, Curvature]:
        slope = self.derivative(t)
        return 0.5 * local_dot(flat(t), flat(slope)), slope, self.derivative

    @property
    def lipschitz(self) -> float:
        return self._highest

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:
        size = int(np.prod(shape))
        if size != self._matrix.shape[0]:
            raise ValueError(f"weights must have shape {(size, size)}, got {self._matrix.shape}")

"""Preconditioners: approximate inverses of the majorant's matrix A(x)."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.objective.term import Objective
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.stencil import stencils_of
from l2l0ops.solvers.cosine_filter import cosine_filter, transform_lengths
from l2l0ops.solvers.symbols import is_convolution, symbol_of

# A penalty is stiff in flat regions and slack at edges, and the edges are what converges last.
_SHARE_OF_PENALTIES = 0.5
# Where no term constrains a frequency, its rounding errors must not swamp the rest.
_LARGEST_CONDITION = 1e5
_RESCALING_PERIOD = 8


class Preconditioner(Protocol):
    """``arrays`` is all that it learns during a run, so a checkpoint can ``resume`` it."""

    def update(self, state: ObjectiveState, iteration: int) -> None: ...

    def arrays(self) -> dict[str, NDArray[Any]]: ...

    def resume(self, arrays: Mapping[str, NDArray[Any]]) -> None: ...

    def apply(self, vector: NDArray[Any]) -> NDArray[Any]: ...


def is_preconditioned(choice: Any, objective: Objective) -> bool:
    """Whether this choice gives a preconditioner. "auto" needs a blur or a projector."""
    if isinstance(choice, str):
        return any(is_convolution(part.operator.Op) for part in objective._parts)
    return choice is not None


def make_preconditioner(choice: Any, objective: Objective) -> Preconditioner | None:
    if not is_preconditioned(choice, objective):
        return None
    return _Cosine(objective) if isinstance(choice, str) else _Given(choice, objective)


def row_magnitudes(state: ObjectiveState, parts: Collection[Part]) -> NDArray[Any]:
    """For each pixel, the sum of the magnitudes in its row of A(x), over stencils' ``parts``.

    The signs in a row of differences alternate, so one product with a chessboard gives it.
    """
    board = np.ones(state.unknowns[0].dims, state.dtype)
    for axis in range(board.ndim):
        board.swapaxes(0, axis)[1::2] *= -1
    bent = state.bend(board.ravel(), parts)
    return np.abs(bent, out=bent).real.reshape(state.unknowns[0].dims)


class _Given:
    """The user's own operator."""

    def __init__(self, Op: Any, objective: Objective) -> None:
        self._operator, size = LinearMap(Op, name="preconditioner"), objective._unknowns.size
        if self._operator.shape != (size, size):
            raise ValueError(
                f"preconditioner must have shape {(size, size)}, got {self._operator.shape}"
            )

    def update(self, state: ObjectiveState, iteration: int) -> None:
        pass

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {}

    def resume(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        pass

    def apply(self, vector: NDArray[Any]) -> NDArray[Any]:
        return np.array(self._operator.forward(vector), vector.dtype)


class _Cosine:
    """The inverse of Σ (mean curvature)·OpᴴOp, with each OpᴴOp taken as a convolution.

    It is circulant on the mirrored image, so the cosine transform diagonalises it. That needs
    fewer iterations than the Fourier transform, which would tie opposite borders together.

    A convolution cannot know that an edge is slacker than a flat region. So each pixel is also
    scaled by the inverse root of its stiffness, half before the filter and half after.
    """

    _inverse: NDArray[Any]

    def __init__(self, objective: Objective) -> None:
        self._parts, self._dims = objective._parts, objective.dims
        self._real = np.finfo(objective.dtype).dtype
        # A blur's inverse would amplify the edge that padding makes. A projector's is mild.
        convolutions = [
            part.operator.Op for part in self._parts if is_convolution(part.operator.Op)
        ]
        may_pad = all(hasattr(Op, "proj_geom") for Op in convolutions)
        lengths = transform_lengths(self._dims) if may_pad else self._dims
        self._symbols = [symbol_of(part.operator, self._dims, lengths) for part in self._parts]
        self._shape = np.broadcast_shapes(*(term.shape for each in self._symbols for term in each))
        self._stencils = [p for p in self._parts if stencils_of(p.operator.Op, self._dims)]
        self._diagonals = [
            0.0 if part in self._stencils else sum(float(term.mean()) for term in symbol)
            for part, symbol in zip(self._parts, self._symbols, strict=True)
        ]
        self._curvatures, self._scales = np.zeros(0), np.ones((), self._real)

    def update(self, state: ObjectiveState, iteration: int) -> None:
        # Each change costs the steps some conjugacy, so the filter changes at 0, 1, 2, 4 and so on.
        if is_due := iteration & (iteration - 1) == 0:
            means = state.mean_curvatures()
            self._adapt(np.array([means[part] for part in self._parts]))
        if self._stencils and (is_due or iteration % _RESCALING_PERIOD == 0):
            self._rescale(state)

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {"curvatures": self._curvatures, "scales": self._scales}

    def resume(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._adapt(arrays["curvatures"])
        self._scales = arrays["scales"]

    def _rescale(self, state: ObjectiveState) -> None:
        self._scales = np.ones((), self._real)  # Frees a volume for the next line.
        stiffness = row_magnitudes(state, self._stencils)
        with np.errstate(all="ignore"):
            stiffness += float(self._curvatures @ self._diagonals)
            stiffness /= stiffness.max()
        if np.isfinite(stiffness.min()):  # Else the curvatures lie outside the type's range.
            np.maximum(stiffness, 1 / _LARGEST_CONDITION, out=stiffness)
            for root in (np.sqrt, np.sqrt, np.reciprocal):
                root(stiffness, out=stiffness)
            self._scales = stiffness

    def _adapt(self, curvatures: NDArray[np.float64]) -> None:
        self._curvatures = curvatures
        if not curvatures.size:
            return
        shares = [1 if is_convolution(p.operator.Op) else _SHARE_OF_PENALTIES for p in self._parts]
        terms = [
            (factor, term)
            for factor, symbol in zip(curvatures * shares, self._symbols, strict=True)
            for term in symbol
        ]
        # The length of a direction is free, so keep single precision in range.
        largest = max(factor * float(term.max()) for factor, term in terms) or 1.0
        total = np.full(self._shape, 1 / _LARGEST_CONDITION, self._real)
        for factor, term in terms:
            total += (float(factor / largest) * term).astype(self._real, copy=False)
        self._inverse = np.reciprocal(total, out=total)

    def apply(self, vector: NDArray[Any]) -> NDArray[Any]:
        return cosine_filter(vector.reshape(self._dims), self._inverse, self._scales).ravel()

"""What a run needs from the place where its vectors live. ``backends`` has the implementations.

Some libraries cannot change an array. So every operation returns its result, and an ``out``
argument only offers memory that the backend may use.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import Array, Device, DType
from l2l0ops.objective.part import Part
from l2l0ops.operators.joint import Unknown

Model = NDArray[np.float64]
"""A majorant over some directions D: its matrix DᵀA D, with its slope Dᵀ∇F as a last row."""

Formula = Callable[..., tuple[Sequence[Array], Sequence[tuple[Array, Array]]]]
"""Work on each element alone. It returns new vectors, and pairs whose dot products are wanted."""


class Slope(NamedTuple):
    """A cost and its gradient, with the gradient's squared norm if that came for free."""

    cost: float
    gradient: Array
    squared_norm: float | None = None


class Slots(Protocol):
    """A few vectors of one length. Setting one copies the values."""

    def __len__(self) -> int: ...

    def __getitem__(self, slot: int) -> Array: ...

    def __setitem__(self, slot: int, values: Array) -> None: ...

    def reserve(self, count: int) -> None:
        """Make room for ``count`` in all."""

    def take_step(
        self, point: Array, active: Sequence[int], sizes: Sequence[float], slot: int
    ) -> Array:
        """Store Σ sizes[i]·self[active[i]] in ``slot``, and return ``point`` moved by it."""

    def on_host(self) -> Array:
        """All of them, as the rows of a NumPy array."""


class Evaluator(Protocol):
    """One loss or several, as a function of a flat vector.

    The other methods expect the point of the last :meth:`gradient`, unless it has ``moved``.
    """

    def gradient(self, point: Array, out: Array) -> Slope: ...

    def bend(self, point: Array, vector: Array) -> Array:
        """The product of the majorant's matrix with ``vector``, as a new array."""

    def model(
        self, point: Array, columns: Sequence[Array], moved: bool, gradient: Array | None = None
    ) -> Model:
        """The majorant over ``columns``. Giving this evaluator's ``gradient`` may save work."""

    def mean_curvatures(self, point: Array) -> Sequence[float]:
        """The majorant's curvature in each loss, averaged over its elements."""


class Fusion(NamedTuple):
    """Parts that are evaluated together, straight from x, with no product of their operators.

    The evaluator always stores its gradient in ``out``.
    """

    parts: list[Part]
    evaluator: Evaluator


class Backend(Protocol):
    """Allocates, multiplies and combines long vectors, and evaluates losses on them."""

    device: Device

    def zeros(self, size: int, dtype: DType) -> Array: ...

    def slots(self, count: int, size: int, dtype: DType) -> Slots: ...

    def copy(self, values: Array, out: Array) -> Array:
        """The flat ``values``, from any device, in a vector with the type of ``out``."""

    def dot(self, a: Array, b: Array) -> float:
        """The real inner product of two vectors like x."""

    def combine(
        self, factors: Sequence[float], vectors: Sequence[Array], out: Array | None = None
    ) -> Array:
        """Σ factors[i]·vectors[i]. ``out`` may be one of the vectors."""

    def pointwise(
        self, formula: Formula, operands: Sequence[Array | float], outs: Sequence[Array] = ()
    ) -> tuple[Sequence[Array], Sequence[float]]:
        """The vectors and dot products of ``formula(*operands)``, for real vectors like x."""

    def length(self, vector: Array) -> int:
        """The number of values in a vector like x, over all processes."""

    def total(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        """The sum of what each process has found for its own share of the terms."""

    def evaluator(self, part: Part, dtype: DType) -> Evaluator:
        """The part's loss, as a function of its residual."""

    def fuse(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType
    ) -> Fusion | None:
        """Those of ``parts`` that need no residual, if any."""

    def why_not_fused(self, part: Part) -> str:
        """For a part that :meth:`fuse` has left, the reason in a user's words."""

    def bytes_needed(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType, slots: int
    ) -> int:
        """The memory that the parts take during a run, beyond what they already hold."""

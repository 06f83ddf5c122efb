"""One function for each block of a stacked operator."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from l2l0ops._validation import array_shape, float_array, refuse_where
from l2l0ops.functions.base import Function, frozen


@dataclass(frozen=True, eq=False)
class Blocks:
    """Σ weights[i]·functions[i](zᵢ), over the blocks zᵢ of ``Op x - y``.

    Parameters
    ----------
    functions
        One function for each block.
    weights
        One number or array for each block; 1 by default.
    sizes
        The number of rows in each block. A ``pylops.VStack`` supplies its own.

    Examples
    --------
    The paper's data term, with H = [R; I] and y = [u; 0]:

    >>> import pylops
    >>> import l2l0ops as lo
    >>> H = pylops.VStack([lo.Blur(2, [1.0]), pylops.Identity(2)])
    >>> blocks = lo.Blocks([lo.LeastSquares(), lo.Box(0, 255)], weights=[1, 0.01])
    >>> lo.Term(H, blocks, y=[-10, 50, 0, 0]).value([-10, 50])
    0.5
    """

    functions: Sequence[Function]
    _: KW_ONLY
    weights: Sequence[ArrayLike] | None = None
    sizes: Sequence[int] | None = None

    def __post_init__(self) -> None:
        functions = self.functions
        if not isinstance(functions, Sequence) or not functions:
            raise TypeError(f"functions must be a list of functions, got {functions!r}")
        for function in functions:
            if not isinstance(function, Function):
                raise TypeError(f"functions must hold Function objects, got {function!r}")
        given = [1.0] * len(functions) if self.weights is None else self.weights
        for name, values in (("weights", given), ("sizes", self.sizes)):
            if values is not None and (
                not hasattr(values, "__len__") or len(values) != len(functions)
            ):
                raise ValueError(
                    f"{name} must have one entry for each of the {len(functions)} functions, "
                    f"got {values!r}"
                )
        weights = tuple(frozen(float_array("weights", weight)) for weight in given)
        for weight in weights:
            refuse_where("weights", weight, weight < 0, "must not be negative")
        object.__setattr__(self, "functions", tuple(functions))
        object.__setattr__(self, "weights", weights)
        if self.sizes is not None:
            object.__setattr__(self, "sizes", array_shape("sizes", self.sizes))

    def __repr__(self) -> str:
        return f"Blocks({list(self.functions)})"

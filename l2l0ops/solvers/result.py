"""What a run returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import Array, to_host
from l2l0ops._origin import Labels
from l2l0ops._ranks import Distributed, is_distributed
from l2l0ops.objective.unknowns import Solution

if TYPE_CHECKING:
    import xarray


def _gathered(x: Distributed) -> Array:
    return x.asarray() if is_distributed(x) else to_host(x)


class StopReason(StrEnum):
    """Why a run ended. Each compares equal to its text.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.StopReason.TOL == "tol"
    True
    """

    TOL = "tol"
    """Converged, as the gradient met the relative rule, or is exactly zero."""
    ATOL = "atol"
    """Converged, as the gradient met the paper's rule."""
    SETTLED = "settled"
    """Converged, as a recipe's cost has all but stopped falling."""
    NITER = "niter"
    """The iterations ran out."""
    STALLED = "stalled"
    """Neither the cost nor the gradient falls any more."""
    COST_ROSE = "cost_rose"
    """A step raised the cost by more than rounding, and was taken back."""
    INFEASIBLE = "infeasible"
    """The constraints and bounds cannot be met together."""
    CALLBACK = "callback"
    """A callback set its ``stop`` flag."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run.

    Attributes
    ----------
    x
        The last iterate, in the operators' ``dims``. It is a dictionary if the unknowns are named.
    cost, gradient_norm
        F and ‖∇F‖ at the start and after each iteration. Under bounds, ∇F is projected.
    reason, message
        Why the run ended, as a name and as a sentence.
    violation
        The furthest that any constraint's ``Op x`` lies beyond its sides.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> result = lo.MMSubspace(lo.Term(np.eye(2), lo.LeastSquares(), y=[3.0, 4.0])).solve()
    >>> result.x, result.niter, result.converged
    (array([3., 4.]), 1, True)
    """

    x: Solution
    cost: NDArray[np.float64]
    gradient_norm: NDArray[np.float64]
    reason: StopReason
    message: str
    _labels: Mapping[str | None, Labels] = field(default_factory=dict)
    violation: float = 0.0

    @property
    def niter(self) -> int:
        """The number of iterations."""
        return len(self.cost) - 1

    @property
    def converged(self) -> bool:
        """Whether the gradient met ``tol`` or ``atol``, or a recipe's image settled."""
        return self.reason in (StopReason.TOL, StopReason.ATOL, StopReason.SETTLED)

    def to_xarray(
        self, dims: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    ) -> "xarray.Dataset":
        """The result as a dataset.

        Parameters
        ----------
        dims
            Names for the axes of x, or of each named unknown. By default x takes the labels of the
            start, or of data on the same axes. Failing those, its axes are ``dim_0`` and so on.

        Returns
        -------
        xarray.Dataset
            ``cost``, ``gradient_norm``, and ``x`` or a variable for each named unknown. The
            coordinate of an axis that is itself called ``x`` becomes ``x_coordinate``.
        """
        import xarray

        if isinstance(self.x, Mapping):
            given = {} if dims is None else dims
            if not isinstance(given, Mapping):
                raise TypeError(f"dims must be a dictionary with keys among {list(self.x)}")
            unknowns = {
                name: self._labelled(name, x, given.get(name)) for name, x in self.x.items()
            }
        else:
            unknowns = {"x": self._labelled(None, self.x, cast(Sequence[str] | None, dims))}
        return xarray.Dataset(
            {
                **unknowns,
                "cost": ("iteration", self.cost),
                "gradient_norm": ("iteration", self.gradient_norm),
            },
            coords={"iteration": np.arange(self.niter + 1)},
            attrs={
                "format_version": 1,
                "niter": self.niter,
                "converged": int(self.converged),  # netCDF has no booleans.
                "reason": self.reason.value,
                "message": self.message,
                **({"violation": self.violation} if self.violation else {}),
            },
        )

    def __repr__(self) -> str:
        if isinstance(self.x, Mapping):
            shapes = ", ".join(f"{name} of shape {tuple(x.shape)}" for name, x in self.x.items())
        else:
            shapes = f"x of shape {tuple(getattr(self.x, 'global_shape', None) or self.x.shape)}"
        return f"<Result: {shapes}, cost {self.cost[-1]:.8g}. {self.message}>"

    def _labelled(
        self, name: str | None, x: Array, dims: Sequence[str] | None
    ) -> "xarray.DataArray":
        import xarray

        labels = self._labels.get(name)
        if labels is None:
            if dims is None and name is not None:  # Two unknowns need not share their axes.
                dims = [f"{name}_dim_{axis}" for axis in range(x.ndim)]
            return xarray.DataArray(_gathered(x), dims=dims)
        names = labels.dims if dims is None else [dims] if isinstance(dims, str) else dims
        coords = {
            f"{dim}_coordinate" if dim == (name or "x") else dim: (dim, *coordinate)
            for dim, coordinate in labels.coords.items()
        }
        is_as_labelled = tuple(names) == labels.dims
        return xarray.DataArray(_gathered(x), coords if is_as_labelled else None, names)

"""What a run returns."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from collections.abc import Sequence

    import xarray


class StopReason(StrEnum):
    """Why a run ended. Each compares equal to its text."""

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
    CALLBACK = "callback"
    """A callback set its ``stop`` flag."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run.

    Attributes
    ----------
    x
        The last iterate, in the operators' ``dims``.
    cost, gradient_norm
        F and ‖∇F‖ at the start and after each iteration.
    reason, message
        Why the run ended, as a name and as a sentence.
    """

    x: NDArray[Any]
    cost: NDArray[np.float64]
    gradient_norm: NDArray[np.float64]
    reason: StopReason
    message: str

    @property
    def niter(self) -> int:
        """The number of iterations."""
        return len(self.cost) - 1

    @property
    def converged(self) -> bool:
        """Whether the gradient met ``tol`` or ``atol``, or a recipe's image settled."""
        return self.reason in (StopReason.TOL, StopReason.ATOL, StopReason.SETTLED)

    def to_xarray(self, dims: "Sequence[str] | None" = None) -> "xarray.Dataset":
        """The result as a dataset of ``x``, ``cost`` and ``gradient_norm``.

        ``dims`` names the axes of x, which are otherwise ``dim_0``, ``dim_1`` and so on.
        """
        import xarray

        return xarray.Dataset(
            {
                "x": xarray.DataArray(self.x, dims=dims),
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
            },
        )

    def __repr__(self) -> str:
        return f"<Result: x of shape {self.x.shape}, cost {self.cost[-1]:.8g}. {self.message}>"

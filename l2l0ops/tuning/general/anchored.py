"""The model of a user's own operator, with an image that the unknown is expected to be near."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Term
from l2l0ops.tuning.general.trend import Trend
from l2l0ops.tuning.model import Bounds, Model, is_bounded
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import Prior


@dataclass(frozen=True, eq=False, kw_only=True)
class AnchoredModel(Model):
    """Priors on values see x − x0, and so do those on shapes if ``relative_to_x0`` is chosen."""

    x0: NDArray[Any] | None = None

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of the image, which may be real where the data are complex."""
        dtype = Term(self.Op, LeastSquares(), y=self.y).dtype
        is_complex = self.x0 is not None and self.x0.dtype.kind == "c"
        return np.result_type(dtype, np.complex64) if is_complex else dtype

    @property
    def solver_bounds(self) -> Bounds | None:
        return self.bounds if is_bounded(self.bounds) else None

    @cached_property
    def _trend(self) -> Trend:
        assert self.x0 is not None
        return Trend(self.x0.reshape(self.Op.dims), self.axes, self.dtype)

    def penalty(self, prior: Prior, chosen: Chosen) -> Term:
        if prior.weight == "anchor_weight":
            values = pylops.Identity(self.Op.dims, dtype=self.dtype)
            term = Term(values, LeastSquares(), weight=chosen.anchor_weight)
        elif prior.weight == "trend_weight" and self.x0 is not None:
            term = Term(self._trend, LeastSquares(), weight=chosen.trend_weight)
        else:
            term = super().penalty(prior, chosen)
        if self.x0 is None or not (prior.is_on_values or chosen.relative_to_x0):
            return term
        return replace(term, y=term.Op.matvec(self.x0.astype(self.dtype).ravel()))

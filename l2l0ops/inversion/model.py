"""The model of a user's own operator, with an image that the unknown is expected to be near."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pylops
from scipy import ndimage

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.inversion.trend import Trend
from l2l0ops.objective.constraint import Constraint
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.sensitivity import sensitivity
from l2l0ops.solvers.bounds.limits import Limits
from l2l0ops.tuning.model import Image, Model, is_bounded
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import Prior
from l2l0ops.tuning.stage_solver import StageSolver

_Value = TypeVar("_Value")

# A weight that is off by a factor of two hardly matters, nor does a twentieth of the unknown.
_UNEVEN = 2.0
_FEW = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatorModel(Model):
    """Priors on values see x − x0, and so do those on shapes if ``relative_to_x0`` is chosen.

    Attributes
    ----------
    fit
        The data term, if a criterion has changed it.
    constraints
        On the image with its channels first.
    """

    x0: Image | None = None
    fit: Objective | None = None
    constraints: tuple[Constraint, ...] = ()
    # What costs products is worked out once, also for the models of a criterion.
    _kept: dict[object, Any] = field(default_factory=dict)
    _data_terms: dict[object, Term | Objective] = field(default_factory=dict, init=False)

    @property
    def dtype(self) -> np.dtype[np.inexact]:
        """The type of the image, which may be real where the data are complex."""
        dtype = self._once("dtype", lambda: Term(self.Op, LeastSquares(), y=self.y).dtype)
        is_complex = self.x0 is not None and self.x0.dtype.kind == "c"
        return np.result_type(dtype, np.complex64) if is_complex else dtype

    @property
    def gains(self) -> Image:
        """How strongly the data see each element, over the root mean square of that.

        An element that they do not see at all is judged like its nearest neighbour.
        """
        return self._once("gains", self._gains)

    @property
    def weakest_gain(self) -> float:
        return float(np.quantile(self.gains, _FEW))

    @property
    def is_uneven(self) -> bool:
        return bool(np.quantile(self.gains, 1 - _FEW) > _UNEVEN * self.weakest_gain)

    @property
    def origin(self) -> Image:
        """What x is taken to be before the data are seen."""
        x0 = np.zeros(self.Op.dims) if self.x0 is None else self.x0.reshape(self.Op.dims)
        return x0.astype(self.dtype)

    @cached_property
    def _trend(self) -> Trend:
        return Trend(self.origin, self.axes, self.dtype)

    def predicted(self, x: Image) -> Image:
        return np.reshape(LinearMap(self.Op).forward(x.ravel()), self.y.shape)

    def data_term(self, noise: float, outlier_delta: float) -> Term | Objective:
        key = (noise, outlier_delta)
        if self.fit is None and key not in self._data_terms:
            self._data_terms[key] = super().data_term(*key)
        return self.fit or self._data_terms[key]

    def limits_with(self, chosen: Chosen) -> Limits | None:
        """The bounds as a solver takes them."""
        bounds = self.bounds_with(chosen)
        return bounds if is_bounded(bounds) else None

    def solver(self, chosen: Chosen) -> StageSolver:
        return StageSolver(
            self.objective(chosen),
            preconditioner="auto",
            bounds=self.limits_with(chosen),
            constraints=self.constraints,
        )

    def penalty(self, prior: Prior, chosen: Chosen) -> Term | Objective:
        if prior.weight == "anchor_weight":
            values = pylops.Identity(self.Op.dims, dtype=self.dtype)
            return Term(values, LeastSquares(), weight=chosen.anchor_weight)
        if prior.weight == "trend_weight":
            if self.x0 is None:
                raise ValueError("trend_weight is a pull towards x0, so it needs one")
            return Term(self._trend, LeastSquares(), weight=chosen.trend_weight)
        if prior.term is None:
            return super().penalty(prior, chosen)
        return prior.term(self.pixels._replace(sampling=self._stretched(chosen.stretch)), chosen)

    def adapted(self, term: Term, prior: Prior, chosen: Chosen) -> Term:
        if prior.weight == "denoiser_weight":
            return term
        if chosen.by_sensitivity and prior.weight != "trend_weight":
            gains = np.broadcast_to(self.gains, term.Op.dimsd)
            term = replace(term, Op=pylops.Diagonal(gains, dtype=term.Op.dtype) @ term.Op)
        if self.x0 is None or not (prior.is_on_values or chosen.relative_to_x0):
            return term
        return replace(term, y=term.Op.matvec(self.origin.ravel()))

    def _gains(self) -> Image:
        squares = sensitivity(self.Op, 1.0 if self.weights is None else self.weights)
        is_unseen = squares <= 0
        if is_unseen.any() and not is_unseen.all():
            nearest = ndimage.distance_transform_edt(
                is_unseen, return_distances=False, return_indices=True
            )
            squares = squares[tuple(nearest)]
        return np.sqrt(squares / (squares.mean() or 1)).astype(self.origin.real.dtype)

    def _once(self, key: object, make: Callable[[], _Value]) -> _Value:
        if key not in self._kept:
            self._kept[key] = make()
        kept: _Value = self._kept[key]
        return kept

    def _stretched(self, stretch: tuple[float, ...]) -> list[float]:
        if stretch and len(stretch) != len(self.spacing):
            raise ValueError(f"stretch must have {len(self.spacing)} factors, got {stretch}")
        spacing = np.multiply(self.spacing, stretch or 1)
        return [float(step) for step in spacing / spacing.min()]

"""The model of a user's own operator, with an image that the unknown is expected to be near."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pylops

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.inversion.trend import Trend
from l2l0ops.objective.term import Objective, Term
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import Prior


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatorModel(Model):
    """Priors on values see x − x0, and so do those on shapes if ``relative_to_x0`` is chosen.

    Attributes
    ----------
    fit
        The data term, if a criterion has changed it.
    """

    x0: Image | None = None
    fit: Objective | None = None
    # Each new term tries its operator out, which costs products.
    _terms: dict[tuple[float, float], Term | Objective] = field(default_factory=dict)

    @cached_property
    def dtype(self) -> np.dtype[np.inexact]:
        """The type of the image, which may be real where the data are complex."""
        dtype = (self.fit or next(iter(self._terms.values()), None) or self._squares).dtype
        is_complex = self.x0 is not None and self.x0.dtype.kind == "c"
        return np.result_type(dtype, np.complex64) if is_complex else dtype

    @property
    def origin(self) -> Image:
        """What x is taken to be before the data are seen."""
        x0 = np.zeros(self.Op.dims) if self.x0 is None else self.x0.reshape(self.Op.dims)
        return x0.astype(self.dtype)

    @property
    def _squares(self) -> Term:
        return Term(self.Op, LeastSquares(), y=self.y)

    @cached_property
    def _trend(self) -> Trend:
        return Trend(self.origin, self.axes, self.dtype)

    def data_term(self, noise: float, outlier_delta: float) -> Term | Objective:
        if self.fit is None and (noise, outlier_delta) not in self._terms:
            self._terms.clear()
            self._terms[noise, outlier_delta] = super().data_term(noise, outlier_delta)
        return self.fit or self._terms[noise, outlier_delta]

    def under(self, chosen: Chosen) -> "OperatorModel":
        return self

    def penalty(self, prior: Prior, chosen: Chosen) -> Term:
        if prior.weight == "anchor_weight":
            values = pylops.Identity(self.Op.dims, dtype=self.dtype)
            term = Term(values, LeastSquares(), weight=chosen.anchor_weight)
        elif prior.weight == "trend_weight":
            if self.x0 is None:
                raise ValueError("trend_weight is a pull towards x0, so it needs one")
            term = Term(self._trend, LeastSquares(), weight=chosen.trend_weight)
        else:
            assert prior.term is not None
            sampling = self._stretched(chosen.stretch)
            term = prior.term(self.pixels._replace(sampling=sampling), chosen)
        if self.x0 is None or not (prior.is_on_values or chosen.relative_to_x0):
            return term
        return replace(term, y=term.Op.matvec(self.origin.ravel()))

    def _stretched(self, stretch: tuple[float, ...]) -> list[float]:
        if stretch and len(stretch) != len(self.spacing):
            raise ValueError(f"stretch must have {len(self.spacing)} factors, got {stretch}")
        spacing = np.multiply(self.spacing, stretch or 1)
        return [float(step) for step in spacing / spacing.min()]

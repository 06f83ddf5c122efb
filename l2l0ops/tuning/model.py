"""The family of objectives that the recipes choose from."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from l2l0ops.functions.base import frozen, sealed
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.poisson import Poisson
from l2l0ops.functions.potentials import Hyperbolic
from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import Pixels, Prior, priors_in
from l2l0ops.tuning.stage_solver import StageSolver

Image = NDArray[Any]
Limit = float | NDArray[Any] | None
Bounds = tuple[Limit, Limit]
UNBOUNDED: Bounds = (None, None)


@dataclass(frozen=True, eq=False)
class Model:
    """A measurement y ≈ Op x: everything about an objective but its parameters.

    For another kind of noise, a subclass overrides `data_term` and `standard_residual`.

    Attributes
    ----------
    y, weights
        Finite, and shaped as ``Op.dimsd``. Without weights, all are 1.
    spacing
        The size of a pixel along each spatial axis. An axis before those holds channels.
    poisson
        Whether y holds photon counts.
    bounds
        On the image. An array must broadcast to ``Op.dims``.
    has_frames
        Whether the first axis holds frames, which no prior ties together.
    guide
        With a user's denoiser, the image that it pulls towards.
    """

    Op: pylops.LinearOperator
    y: NDArray[Any]
    weights: NDArray[Any] | None
    spacing: tuple[float, ...]
    poisson: bool = False
    bounds: Bounds = UNBOUNDED
    has_frames: bool = False
    guide: Image | None = None

    def __post_init__(self) -> None:
        # The terms of every stage then share these arrays, where each would keep a copy.
        object.__setattr__(self, "y", frozen(self.y))
        if self.weights is not None:
            object.__setattr__(self, "weights", frozen(self.weights))

    @property
    def channels(self) -> int:
        return math.prod(self.Op.dims[axis] for axis in self.channel_axes)

    @property
    def channel_axes(self) -> range:
        return range(int(self.has_frames), self.axes.start)

    @property
    def axes(self) -> range:
        """The spatial axes of the image."""
        return range(len(self.Op.dims) - len(self.spacing), len(self.Op.dims))

    @property
    def sampling(self) -> list[float]:
        """The spacing, over the shortest side of a pixel."""
        return [step / min(self.spacing) for step in self.spacing]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the image."""
        return self.y.dtype

    @cached_property
    def gain(self) -> float:
        """How strongly the data see one pixel: the root of the mean diagonal of OpᵀW Op."""
        signs = np.random.default_rng(0).integers(0, 2, self.Op.shape[1], np.int8) * 2 - 1
        seen = np.abs(self.Op.matvec(signs.astype(self.dtype)).reshape(self.y.shape)) ** 2
        total = np.sum(seen if self.weights is None else seen * self.weights, dtype=float)
        return math.sqrt(total / signs.size)

    def under(self, chosen: Chosen) -> "Model":
        """The model that is solved, for a subclass whose Op, y or bounds depend on parameters."""
        return self

    def predicted(self, x: Image) -> NDArray[Any]:
        """The data that an image would give."""
        return np.reshape(self.Op.matvec(x.ravel()), self.y.shape)

    def standard_residual(self, predicted: NDArray[Any], noise: float) -> NDArray[Any]:
        """The residual as it should be white with a deviation of 1, and NaN where masked."""
        deviation = np.sqrt(np.maximum((predicted + self.y) / 2, 1)) if self.poisson else noise
        residual = (predicted - self.y) / deviation
        if self.weights is None:
            return residual
        return np.where(self.weights > 0, residual * np.sqrt(self.weights), np.nan)

    def data_term(self, noise: float, outlier_delta: float) -> Term | Objective:
        weights = 1.0 if self.weights is None else self.weights
        if self.poisson:
            return Term(self.Op, Poisson(self.y), weight=weights)
        if outlier_delta < math.inf:
            factor = (outlier_delta / noise) ** 2  # Small residuals then cost r²/(2 noise²).
            weight = sealed(np.asarray(factor * weights))
            return Term(self.Op, Hyperbolic(outlier_delta), y=self.y, weight=weight)
        weight = sealed(np.asarray(weights / noise**2))
        return Term(self.Op, LeastSquares(), y=self.y, weight=weight)

    def penalty(self, prior: Prior, chosen: Chosen) -> Term | Objective:
        """A row's terms on the image. A subclass adds the rows that the table cannot build."""
        if prior.weight == "denoiser_weight":
            values = pylops.Identity(self.Op.dims, dtype=self.dtype)
            weight = chosen.denoiser_weight / chosen.denoiser_sigma**2
            return Term(values, LeastSquares(), y=self.guide, weight=weight)
        if prior.term is None:
            raise ValueError(
                f"this recipe has no {prior.name} prior, so {prior.weight} must be 0 or left out"
            )
        return prior.term(self.pixels, chosen)

    def adapted(self, term: Term, prior: Prior, chosen: Chosen) -> Term:
        """One of a row's terms, for a subclass that weighs pixels unevenly or shifts them."""
        return term

    def penalties(self, prior: Prior, chosen: Chosen) -> list[Term]:
        terms = as_objective(self.penalty(prior, chosen)).terms
        return [self.adapted(term, prior, chosen) for term in terms]

    def objective(self, chosen: Chosen) -> Objective:
        """The objective that `Parameters` describes. Terms of zero weight are left out."""
        data = as_objective(self.data_term(chosen.noise, chosen.outlier_delta))
        penalties = [term for prior in priors_in(chosen) for term in self.penalties(prior, chosen)]
        return Objective([*data.terms, *penalties])

    def bounds_with(self, chosen: Chosen) -> Bounds:
        """The image's bounds. ``nonnegative`` gives a lower one only where the user gave none."""
        lower, upper = self.bounds
        if chosen.nonnegative and lower is None:
            lower = 0.0 if upper is None else np.minimum(upper, 0.0)
        return lower, upper

    def solver(self, chosen: Chosen) -> StageSolver:
        bounds = self.bounds_with(chosen)
        limits = bounds if is_bounded(bounds) else None
        return StageSolver(self.objective(chosen), preconditioner="auto", bounds=limits)

    @property
    def pixels(self) -> Pixels:
        return Pixels(self.Op.dims, self.axes, self.channel_axes, self.sampling, self.dtype)


def is_bounded(bounds: Bounds) -> bool:
    return any(limit is not None for limit in bounds)

"""A scan of a sharp object, by a detector that is not sharp and a beam that hardens."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from l2l0ops.functions.base import frozen
from l2l0ops.functions.potentials import GemanMcClure
from l2l0ops.objective.term import Objective, Term
from l2l0ops.solvers.preconditioners.slices import SliceFilter
from l2l0ops.tomography.iterative.hardening import linearised
from l2l0ops.tomography.iterative.resolution import (
    BlurredViews,
    blurred,
    modelled_variance,
)
from l2l0ops.tuning.model import Bounds, Image, Model, is_bounded
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import Prior
from l2l0ops.tuning.stage_solver import StageSolver

_WELL_WIDTH = 0.3  # Of the least gap between levels.
_PROBED_PIXELS = 2**20  # They give the gain to well within 1%.


@dataclass(frozen=True, eq=False)
class ScanModel(Model):
    """``Op`` is the bare projector, until `under` puts the parameters in.

    Attributes
    ----------
    columns_per_pixel
        How many of the detector's columns a pixel covers.
    is_limited
        Whether a wedge of directions is missing.
    is_linear
        Whether ``y`` has had any correction for hardening already.
    is_truncated
        Whether anything but air lies at the detector's border.
    is_stack
        Whether every slice has the same rays, and no others.
    crosses_slices
        Whether rays are interpolated between slices, as a cone's are.
    is_dense
        Whether the scan is large and has so many views that `warm_start` suits it.
    emphasis
        A factor on the data term.
    middle
        For a deep cone, gives the model of a few slices, on which the preconditioner is measured.
    """

    columns_per_pixel: float = 1.0
    is_limited: bool = False
    is_linear: bool = False
    is_truncated: bool = False
    is_stack: bool = False
    crosses_slices: bool = False
    is_dense: bool = False
    emphasis: float = 1.0
    middle: Callable[[], "ScanModel"] | None = None
    # Each trial would otherwise measure the preconditioner of a new operator.
    _blurred: dict[float, pylops.LinearOperator] = field(default_factory=dict, init=False)

    def under(self, chosen: Chosen) -> "ScanModel":
        model = self
        variance = self.blur_of(chosen)
        if variance and not isinstance(self.Op, BlurredViews):
            if variance not in self._blurred:
                self._blurred.clear()
                self._blurred[variance] = BlurredViews(self.Op, variance)
            model = replace(model, Op=self._blurred[variance])
        if chosen.hardening and not self.is_linear:
            model = replace(model, y=linearised(self.y, chosen.hardening), is_linear=True)
        return model

    def blur_of(self, chosen: Chosen) -> float:
        """The variance, in columns², by which `under` blurs the views."""
        return modelled_variance(chosen.resolution) * self.columns_per_pixel**2

    @cached_property
    def gain(self) -> float:
        """Of a large stack, a few slices are probed, under the mean weights of all."""
        pixels = math.prod(self.Op.dims[-2:])
        probed = pixels * math.ceil(_PROBED_PIXELS / pixels)
        if not self.is_stack or self.Op.shape[1] <= probed:
            return super().gain
        signs = np.zeros(self.Op.shape[1], self.dtype)
        signs[:probed] = np.random.default_rng(0).integers(0, 2, probed, np.int8) * 2 - 1
        rows = (-1, *self.y.shape[-2:])
        seen = self.predicted(signs).reshape(rows)[: probed // pixels] ** 2
        weights = 1 if self.weights is None else self.weights.reshape(rows).mean(axis=0)
        return math.sqrt(np.sum(seen * weights, dtype=float) / probed)

    @cached_property
    def coverage(self) -> Image:
        """The length of the measured rays in each pixel, over the greatest."""
        is_measured = np.ones_like(self.y) if self.weights is None else self.weights > 0
        lengths = self.Op.rmatvec(is_measured.astype(self.dtype).ravel()).clip(0)
        return frozen(np.reshape(lengths / (lengths.max() or 1), self.Op.dims))

    def data_term(self, noise: float, outlier_delta: float) -> Term | Objective:
        return super().data_term(noise / math.sqrt(self.emphasis), outlier_delta)

    def adapted(self, term: Term, prior: Prior, chosen: Chosen) -> Term:
        """A penalty on values would move a truncated object's mass to where fewer rays see it.

        Weighted by `coverage`, the sum of the values is that of the data, wherever they lie.
        """
        if not (prior.is_on_values and self.is_truncated):
            return term
        return replace(term, weight=term.weight * self.coverage)

    def objective(self, chosen: Chosen) -> Objective:
        if chosen.levels_weight and not chosen.levels:
            raise ValueError("levels_weight needs levels: give them too, or use materials")
        others = super().objective(chosen.changed(levels_weight=0)).terms
        if not chosen.levels_weight:
            return Objective(others)
        return Objective([*others, *wells(self.Op.dims, chosen.levels, chosen.levels_weight)])

    def bounds_with(self, chosen: Chosen) -> Bounds:
        """Materials lie between air and the highest level, as far as the user's bounds allow.

        Corrected hardening leaves values on both sides of it, so then only a wedge is worth a cap.
        """
        lower, upper = super().bounds_with(chosen)
        if not chosen.levels:
            return lower, upper
        least = -np.inf if lower is None else lower
        most = np.inf if upper is None else upper
        is_capped = self.is_limited or not chosen.hardening
        highest = np.clip(max(chosen.levels), least, most) if is_capped else upper
        return np.clip(0.0, least, most), highest

    def is_preconditioned(self, chosen: Chosen) -> bool:
        """Under bounds, a projector's filter would only swell what missing views leave open."""
        return not (self.is_limited and is_bounded(self.bounds_with(chosen)))

    def solver(self, chosen: Chosen) -> StageSolver:
        if not self.is_preconditioned(chosen):
            return StageSolver(self.objective(chosen), bounds=self.bounds_with(chosen))
        solver = super().solver(chosen)
        # The few iterations after a warm start would not repay a stack's filter along z.
        if self.crosses_slices or (self.is_dense and len(self.spacing) == 3):
            middle = self.middle and self.middle().under(chosen).objective(chosen)
            solver.preconditioner = SliceFilter((middle or solver.objective)._parts)
        return solver

    def as_seen(self, image: NDArray[Any], chosen: Chosen) -> NDArray[Any]:
        """The sharp ``image`` at the scan's own resolution, which was measured within slices."""
        for axis in (-2, -1):
            scale = min(self.spacing[-2:]) / self.spacing[axis]
            image = blurred(image, (scale * chosen.resolution) ** 2, axis)
        # So slight a blur cancels the projector's ringing, which a cone has across slices too.
        if self.crosses_slices and not modelled_variance(chosen.resolution):
            image = blurred(image, chosen.resolution**2, -3)
        return image


def wells(dims: tuple[int, ...], levels: tuple[float, ...], depth: float) -> list[Term]:
    """An l2-l0 term about air and about each level. Any other value costs ``depth`` more."""
    steps = np.array([0.0, *sorted(levels)])
    well = GemanMcClure(_WELL_WIDTH * float(np.diff(steps).min()))
    values = pylops.Identity(dims, dtype="float32")
    return [
        Term(values, well, y=np.full(dims, step, np.float32) if step else None, weight=depth)
        for step in steps
    ]


def confined(bounds: Bounds, is_inside: NDArray[np.bool_], dims: tuple[int, ...]) -> Bounds:
    """``bounds`` where ``is_inside``, and zero elsewhere."""
    lower, upper = (
        np.broadcast_to(np.where(is_inside, side, 0).astype(np.float32), dims)
        for side in (
            -np.inf if bounds[0] is None else bounds[0],
            np.inf if bounds[1] is None else bounds[1],
        )
    )
    return lower, upper

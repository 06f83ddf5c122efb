"""The series of solves that takes a recipe from its start to its answer."""

import math
from typing import NamedTuple

from l2l0ops.tuning.continuation import FACTORS
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen, Parameters
from l2l0ops.tuning.priors import PRIORS, SPARSITY_DELTA, priors_in
from l2l0ops.tuning.stage_solver import StageSolver

_SOFTER = 8
_HEAVIER = 4.0
_MOST_LEAD_IN = 10
# The majorant of the experts lies far above them, so longer steps save a third of the iterations.
_RELAXATION = 1.6


class Effort(NamedTuple):
    """When stages end: by the gradient over the convex penalty's slope, or by iterations.

    With ``settled``, also once an iteration gains less than that times the slope. ``lighter`` is
    for each step up to a heavy l2-l0 penalty.
    """

    tolerance: float
    start: int
    early: int
    last: int
    soft: int = 0
    lighter: int = 0
    settled: float = 0.0

    def times(self, factor: float) -> "Effort":
        return Effort(
            tolerance=self.tolerance / factor**2,
            start=math.ceil(self.start * factor),
            early=math.ceil(self.early * factor),
            last=math.ceil(self.last * factor),
            soft=math.ceil(self.soft * factor),
            lighter=math.ceil(self.lighter * factor),
            settled=self.settled / factor**2,
        )


class Efforts(NamedTuple):
    """How long to solve: from a cold start, from the best trial so far, and for the answer."""

    first_trial: Effort = Effort(tolerance=0.02, start=0, early=8, last=100)
    trial: Effort = Effort(tolerance=0.02, start=0, early=8, last=40)
    final: Effort = Effort(tolerance=0.004, start=100, early=20, last=400)


class Stage(NamedTuple):
    parameters: Chosen
    niter: int
    atol: float
    least_gain: float = 0.0
    least_gain_per_pixel: float = 0.0

    @property
    def relaxation(self) -> float:
        return _RELAXATION if self.parameters.experts_weight else 1.0

    def least_gain_for(self, pixels: int) -> float:
        return max(self.least_gain, self.least_gain_per_pixel * pixels)

    def solver(self, model: Model) -> StageSolver:
        solver = model.solver(self.parameters)
        solver.least_gain = self.least_gain_for(math.prod(model.Op.dims))
        solver.relaxation = self.relaxation
        return solver


def is_convex(parameters: Parameters) -> bool:
    return all(prior.is_convex for prior in priors_in(parameters))


def stages(chosen: Chosen, effort: Effort) -> list[Stage]:
    """A convex solution, and then continuation down to the wanted δ of any l2-l0 terms."""
    effort = effort.times(chosen.effort or 1)
    atol = effort.tolerance * _slope(chosen)
    start = chosen if is_convex(chosen) else convex_start(chosen)
    plan = [Stage(_softened(start), effort.soft, 2 * atol)]
    if not is_convex(chosen):
        plan.append(Stage(start, effort.start, 2 * atol))
    priors = priors_in(chosen)
    leaders = [prior for prior in priors if not prior.is_on_values] or priors
    deltas = {prior.delta for prior in leaders if prior.delta and not prior.is_convex}
    if chosen.nonconvex_weight and effort.lighter:
        plan += [Stage(each, effort.lighter, atol) for each in _lighter_first(chosen, deltas)]
    if deltas:
        plan += [Stage(chosen.scaled(deltas, wider), effort.early, atol) for wider in FACTORS[:-1]]
    # The gradient of the experts stays large long after the image has stopped changing.
    per_pixel = chosen.experts_weight * (2 * effort.tolerance) ** 2
    plan.append(Stage(chosen, effort.last, atol, least_gain_per_pixel=per_pixel))
    least_gain = effort.settled * _slope(chosen)
    return [stage._replace(least_gain=least_gain) for stage in plan if stage.niter]


def trial_solution(model: Model, chosen: Chosen, x: Image, effort: Effort) -> Image:
    """A rough solution, from a convex one that is near it."""
    model = model.under(chosen)
    for stage in stages(chosen, effort):
        x = stage.solver(model).solve(x, niter=stage.niter, tol=0, atol=stage.atol).x
    return x


def lead_in(chosen: Chosen, slope: float) -> list[Stage]:
    """Convex stages that come down from this ``slope`` to that of ``chosen``, if it is far below.

    A light penalty takes very long to fill in what the data do not see, and a heavy one does not.
    """
    start = chosen if is_convex(chosen) else convex_start(chosen)
    own = _slope(start)
    count = int(math.log(slope / own, _HEAVIER)) if 0 < own < slope else 0
    weights = [prior.weight for prior in priors_in(start)]
    factors = [_HEAVIER**k for k in range(min(count, _MOST_LEAD_IN), 0, -1)]
    trial = Efforts().trial
    return [Stage(start.scaled(weights, f), trial.last, trial.tolerance * f * own) for f in factors]


def _lighter_first(chosen: Chosen, deltas: set[str]) -> list[Chosen]:
    """Steps up to an l2-l0 penalty that pulls far harder than its start, and would freeze it.

    At each weight, a wide δ first sets the edges free again.
    """
    widest = FACTORS[0]
    excess = chosen.nonconvex_weight / (widest * chosen.nonconvex_delta) / _slope(chosen)
    count = min(int(math.log(max(excess, 1), _HEAVIER)), _MOST_LEAD_IN)
    return [
        chosen.scaled(["nonconvex_weight"], _HEAVIER**-k).scaled(deltas, wider)
        for k in range(count, 0, -1)
        for wider in (widest**2, widest)
    ]


def _slope(chosen: Chosen) -> float:
    """The pull of the convex penalties on an edge, against which a gradient is small or not."""
    shapes = [prior for prior in priors_in(chosen) if prior.is_convex and not prior.is_on_values]
    total = sum(p.weight_in(chosen) / getattr(chosen, p.delta) for p in shapes if p.delta)
    if slope := max(chosen.start_weight / chosen.convex_delta, total):
        return slope
    # With no prior on shapes, those on values have to set the scale.
    sparsity = max(chosen.sparsity_weight, chosen.start_sparsity_weight) / SPARSITY_DELTA
    return sparsity / chosen.convex_delta + chosen.anchor_weight * chosen.convex_delta


def convex_start(chosen: Chosen) -> Chosen:
    """The penalty whose solution ``chosen`` starts from."""
    dropped = {prior.weight for prior in PRIORS if not (prior.is_convex and prior.is_on_values)}
    return chosen.scaled(dropped, 0).changed(
        convex_weight=chosen.start_weight,
        hessian_weight=chosen.start_hessian_weight,
        sparsity_weight=chosen.start_sparsity_weight or chosen.sparsity_weight,
    )


def _softened(chosen: Chosen) -> Chosen:
    """The same slopes with rounder corners, which give nearly the same image far sooner."""
    names = {name for p in PRIORS if p.is_convex and p.delta for name in (p.weight, p.delta)}
    return chosen.scaled(names, _SOFTER)

"""The problem of inverting an operator of which nothing is known."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._misfit import Misfit
from l2l0ops.objective.term import as_objective
from l2l0ops.tuning.fit_check import Limits, Sign, Symptom
from l2l0ops.tuning.general.anchored import AnchoredModel
from l2l0ops.tuning.general.anisotropy import stretch_for, stretched
from l2l0ops.tuning.general.criteria import require_enough
from l2l0ops.tuning.general.inversion_search import (
    SEARCHED,
    InversionCriterion,
    InversionSearch,
    searched_terms,
)
from l2l0ops.tuning.general.survey import Survey, sizes_at, survey
from l2l0ops.tuning.general.unknowns import root_mean_square
from l2l0ops.tuning.memory import inversion_bytes
from l2l0ops.tuning.misfits import rests_on_bounds, survives_refitting
from l2l0ops.tuning.model import Solution, image_of
from l2l0ops.tuning.noise import noise_deviation
from l2l0ops.tuning.panels import Panels
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.priors import priors_in
from l2l0ops.tuning.problem import Evidence, Problem
from l2l0ops.tuning.schedule import lead_in
from l2l0ops.tuning.search import Scales, is_complete

_LEAST_NOISE = 1e-4  # Of the data's size.
# If this share of a result's variation, or less, is not in x0, then x0 is a picture of it.
_LITTLE_CHANGE = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Inversion(Problem):
    """``fixed`` is what the user set, and ``smooth`` a solution with a quadratic penalty."""

    model: AnchoredModel
    fixed: Parameters
    smooth: NDArray[Any]
    plain_name: ClassVar[str] = "Smooth least squares"

    def start(self) -> NDArray[Any]:
        return self.smooth

    def start_for(self, chosen: Chosen) -> Solution:
        x: Any = self.smooth
        for stage in lead_in(chosen, self.scales.strength / self.scales.unit):
            x = stage.solver(self.model).solve(x, niter=stage.niter, tol=0, atol=stage.atol).x
        return image_of(x)

    def criterion(self) -> InversionCriterion:
        settled = self.settled
        require_enough(as_objective(self.model.data_term(settled.noise, settled.outlier_delta)))
        return InversionCriterion(self.model, settled, self.fixed)

    def explain(self, symptom: Symptom, evidence: Evidence) -> Misfit | None:
        if rests_on_bounds(evidence):
            cause = "and the result rests on its bounds, which may shut the true values out"
            return Misfit(f"{symptom.seen}, {cause}", "widen the bounds, and check Op's sign")
        if symptom.sign is Sign.OUTLIERS:
            delta = 2 * evidence.chosen.noise
            remedy = f'mask them with weights, or pass parameters={{"outlier_delta": {delta:.2g}}}'
            return Misfit(f"{symptom.seen}, so they are probably outliers", remedy)
        if symptom.sign is Sign.UNEXPLAINED:
            cause = "so Op does not seem to describe y, unless y is nearly all noise"
            return Misfit(f"{symptom.seen}, {cause}", "check the order of y's samples and axes")
        if symptom.sign is Sign.SIZE and evidence.chosen.outlier_delta < math.inf:
            return None  # The outliers are meant to stay in the residual.
        if symptom.sign is Sign.SIZE and self.model.poisson:
            cause = "so y varies more than counts do"
            return Misfit(f"{symptom.seen}, {cause}", "divide y by its gain, or leave out poisson")
        if symptom.sign is Sign.SIZE and self.fixed.noise is not None:
            cause = "so there is probably more noise than was given"
            return Misfit(f"{symptom.seen}, {cause}", "raise noise, or leave it out")
        if not survives_refitting(evidence, self.limits):
            return None  # Op can make it, so it is what the penalty chose to leave.
        return Misfit(
            f"{symptom.seen}, so y holds something that Op cannot make, such as an offset, "
            "another blur or wavelet, or noise that neighbours share",
            "correct Op, subtract that part from y, or give those samples a weight of zero",
        )

    def panels(self, images: dict[str, NDArray[Any]], solution: Solution, chosen: Chosen) -> Panels:
        panels = super().panels(images, solution, chosen)
        spacing = tuple(np.divide(panels.spacing, chosen.stretch or 1).tolist())
        residual = panels.residual
        shown = {name: np.abs(x) if np.iscomplexobj(x) else x for name, x in images.items()}
        residual = residual.real.ravel() if len(spacing) == 1 else residual.real
        return panels._replace(images=shown, residual=residual, spacing=spacing)


def inversion_problem(
    model: AnchoredModel, fixed: Parameters, *, may_stretch: bool = False
) -> Inversion:
    """The problem, with its noise and its scales measured, and if ``may_stretch`` its axes."""
    nbytes = _require_memory(model, fixed)
    noise = fixed.noise or (_searched_noise(model) if priors_in(fixed) else _noise(model))
    # Any δ will do, since a survey ignores it.
    rough = overlaid(Chosen(noise=noise, convex_delta=1.0), fixed)
    if model.x0 is not None and fixed.relative_to_x0 is None:
        rough = rough.changed(relative_to_x0=_is_near_x0(model, rough))
    stretch = fixed.stretch
    if may_stretch and stretch is None and not priors_in(fixed):
        stretch = stretch_for(model, rough)
    model = stretched(model, stretch)
    (scale,), smooth = _survey(model, rough)
    rules = Parameters(
        noise=noise,
        convex_delta=0.1 * scale.size,
        relative_to_x0=rough.relative_to_x0 or None,
        stretch=stretch,
    )
    return Inversion(
        model=model,
        given=overlaid(rules, fixed),
        scales=Scales(unit=scale.size, contrast=scale.size, strength=scale.slope * scale.size),
        search=InversionSearch,
        nbytes=nbytes,
        limits=_limits(model, fixed),
        fixed=fixed,
        smooth=image_of(smooth),
    )


def _require_memory(model: AnchoredModel, fixed: Parameters) -> int:
    """Return the bytes that it checked for, which allow for every prior that may be tried."""
    searched = fixed.noise is None or not is_complete(fixed)
    weights = dict.fromkeys([*SEARCHED, "nonconvex_weight"] if searched else [], 1.0)
    widest = Chosen(noise=1, convex_delta=1, nonconvex_delta=1, support_delta=1).changed(**weights)
    solving = model.solver(overlaid(widest, fixed)).memory_usage()
    samples, unknowns = model.Op.shape
    nbytes = inversion_bytes(solving, unknowns, samples, searched=searched)
    require_memory(
        nbytes,
        what=f"Inverting for an image of shape {model.Op.dims}",
        advice="use float32 throughout, or a smaller image",
    )
    return nbytes


def _limits(model: AnchoredModel, fixed: Parameters) -> Limits:
    if model.poisson or (fixed.outlier_delta or math.inf) < math.inf:
        return Limits()
    # Data that vary little about a level are a picture of something flat.
    is_flat = np.std(model.y) < np.abs(np.mean(model.y))
    is_searched = fixed.noise is None and not priors_in(fixed)
    return Limits(outliers=0.5, unexplained=0.9 if is_searched and not is_flat else math.inf)


def _survey(model: AnchoredModel, chosen: Chosen) -> Survey:
    """With total variation alone."""
    fit = as_objective(model.data_term(chosen.noise, chosen.outlier_delta))
    return survey(fit, searched_terms(model, chosen)[:1], model.x0, model.solver_bounds)


def _is_near_x0(model: AnchoredModel, rough: Chosen) -> bool:
    """Whether x0 has the result's detail, as an earlier image has and a background has not."""
    (change,), smooth = _survey(model, rough.changed(relative_to_x0=True))
    whole = sizes_at(searched_terms(model, rough)[0], smooth)
    return change.size < _LITTLE_CHANGE * whole.mean


def _searched_noise(model: AnchoredModel) -> float:
    """The user's weights count against the noise, so it is worth a search of its own."""
    problem = inversion_problem(model, Parameters(nonconvex_weight=0))
    search = InversionSearch(problem.criterion(), problem.given, problem.scales, lambda: None)
    return Chosen.of(search.run()).noise


def _noise(model: AnchoredModel) -> float:
    """The most that white noise can be: the roughness of the data where they are smoothest."""
    y = model.y
    size = root_mean_square(y if model.weights is None else y * np.sqrt(model.weights))
    if model.poisson:
        return math.sqrt(size) or 1.0
    roughness = _roughness(y, model.weights)
    if model.x0 is not None:
        roughness = min(roughness, _roughness(y - model.predicted(model.x0), model.weights))
    return max(roughness, _LEAST_NOISE * size) or 1.0


def _roughness(y: NDArray[Any], weights: NDArray[Any] | None) -> float:
    shape = (-1, *np.atleast_1d(y.squeeze()).shape[-3:])
    values = y.real.reshape(shape)
    if weights is not None:
        weights = weights.reshape(shape)
        values = np.where(weights > 0, values, np.nan)
    return noise_deviation(values, weights) * (math.sqrt(2) if np.iscomplexobj(y) else 1.0)

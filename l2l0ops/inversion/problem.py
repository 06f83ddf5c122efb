"""The problem of inverting an operator of which nothing is known."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._misfit import Misfit
from l2l0ops.inversion.candidates import candidates
from l2l0ops.inversion.convex import CONVEX, ConvexPenalties, convex_terms
from l2l0ops.inversion.model import OperatorModel
from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.candidates import Row, Scales, is_complete
from l2l0ops.tuning.choice import search_for, searched
from l2l0ops.tuning.constraints import as_penalties, made_feasible, nearest_feasible
from l2l0ops.tuning.criteria import Judging, judging
from l2l0ops.tuning.fit_check import Limits, Sign, Symptom
from l2l0ops.tuning.held_out import HeldOut
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.misfits import rests_on_bounds, survives_refitting
from l2l0ops.tuning.model import Image, is_bounded
from l2l0ops.tuning.noise import estimate_noise
from l2l0ops.tuning.panels import Panels
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.paths import SETTLED, TOLERANCE, rounds
from l2l0ops.tuning.priors import priors_in
from l2l0ops.tuning.problem import Evidence, Problem
from l2l0ops.tuning.schedule import Effort, Efforts, lead_in, stages
from l2l0ops.tuning.search import CLEAR, Search
from l2l0ops.tuning.survey import CORNER, Scale, survey
from l2l0ops.tuning.terms import by_name, root_mean_square

_LEAST_NOISE = 1e-4  # Of the data's size.
_UNPREDICTED = 0.7  # Of the data's variance.
_MOVING_ITERATIONS = 200
_FAR = 0.05  # Of the image's size.
_UNPLACED = Misfit(
    "Op is far less sensitive to some parts of x than to others, and the data cannot tell in which "
    "of them the structure lies, so the prior has placed it",
    'give an x0, or decide with parameters={"by_sensitivity": True} or False',
)
_TRIAL = Effort(TOLERANCE, start=0, early=1, last=1)  # The search says how long each goes on.
_FINAL = Effort(tolerance=0.003, start=100, lighter=40, early=20, last=2000)
_EFFORTS = Efforts(_TRIAL, _TRIAL, _FINAL)


class _Criterion:
    """The criterion that the operator allows, with a model for each of its problems.

    In those, the ``penalties`` stand in for the constraints.
    """

    def __init__(self, model: OperatorModel, judging: Judging, penalties: list[Term]) -> None:
        self.judging = judging
        self.name = judging.criterion.name
        fits = [Objective([*fit.terms, *penalties]) for fit in judging.fits]
        self.models = [replace(model, fit=fit, constraints=()) for fit in fits]
        self.starts = [model.origin] * len(judging.fits)
        self.losses = judging.criterion.losses


@dataclass(frozen=True, eq=False, kw_only=True)
class Inversion(Problem):
    """A user's operator and data.

    Attributes
    ----------
    fixed
        What the user set.
    smooth
        A solution with a quadratic penalty.
    prior_scales
        Where to look for the weight of each convex prior.
    may_stretch
        Whether the spacing is unknown.
    """

    model: OperatorModel
    fixed: Parameters
    smooth: Image
    prior_scales: dict[str, Scale]
    may_stretch: bool
    plain_name: ClassVar[str] = "Smooth least squares"
    starts_from_search: ClassVar[bool] = True
    must_converge: ClassVar[bool] = True

    def start(self) -> Image:
        return self.smooth

    def start_for(self, chosen: Chosen) -> Image:
        x = self.smooth
        for stage in lead_in(chosen, self.scales.strength / self.scales.unit):
            x = stage.solver(self.model).solve(x, niter=stage.niter, tol=0, atol=stage.atol).x
        return x

    def criterion(self) -> _Criterion:
        settled = self.settled
        fit = _fit(self.model, settled)
        # The data term is already divided by the noise.
        noise = None if self.fixed.noise is None else 1.0
        penalties = list(convex_terms(self.model, settled).values())
        return _Criterion(
            self.model,
            judging(fit, penalties, self.smooth, self.model.origin, noise),
            as_penalties(self.model.constraints, fit, self.smooth),
        )

    def candidates(self, search: Search[Chosen, Image]) -> Iterable[Row]:
        convex = ConvexPenalties(
            self.fixed, self.settled, self.prior_scales, self.model.x0 is not None
        )
        return candidates(
            self.model,
            convex,
            search,
            self.may_stretch,
            cast(_Criterion, search.criterion).judging.pace,
            self.scales,
        )

    def effort(self, chosen: Chosen) -> Effort:
        total = self.scales.unit * self.smooth.size
        return self._even(self.efforts.final._replace(settled=SETTLED * total))

    def trials(self, search: Search[Chosen, Image], chosen: Chosen) -> Iterator[list[Image]]:
        criterion = cast(_Criterion, search.criterion)
        plan = stages(chosen, self._even(_TRIAL))
        solvers = [[stage.solver(model) for stage in plan] for model in criterion.models]
        return rounds(search, criterion.judging.pace, solvers, plan[-1].atol)

    def concluded(self, search: Search[Chosen, Image]) -> Chosen:
        """The same objective, with the error of its predictions as the noise if that is truer.

        The data's roughness overstates the noise if they are rough themselves, and understates
        it if neighbours share it.
        """
        chosen = search.best
        model = self.model
        judging = cast(_Criterion, search.criterion).judging
        names = [field.name for field in fields(chosen) if field.name.endswith("_weight")]
        is_free = not any(getattr(self.fixed, name) for name in [*names, "noise"])
        is_squares = chosen.outlier_delta == np.inf and not model.poisson
        if not (is_free and is_squares and isinstance(judging.criterion, HeldOut)):
            return chosen
        variance = 2 * search.score(chosen)
        level = np.average(model.y, weights=model.weights)
        variation = model.standard_residual(np.broadcast_to(level, model.y.shape), chosen.noise)
        # Rough data that nothing predicts are all noise. Smooth ones are for the check to find.
        is_all_noise = _UNPREDICTED * np.nanmean(np.abs(variation) ** 2) < variance < 4
        if not (variance and (variance < 1 or judging.is_by_traces or is_all_noise)):
            return chosen
        return chosen.scaled(names, 1 / variance).scaled(["noise"], math.sqrt(variance))

    def finished(self, result: Result, chosen: Chosen) -> Result:
        return made_feasible(result, self.model.constraints, self.model.limits_with(chosen))

    def doubts(self, search: Search[Chosen, Image]) -> tuple[Misfit, ...]:
        """With fewer samples than unknowns, the prior may decide where the structure lies."""
        doubts = super().doubts(search)
        weighted = next((point for point in search.trials if point.by_sensitivity), None)
        samples, unknowns = self.model.Op.shape
        if weighted is None or self.fixed.by_sensitivity or samples >= unknowns:
            return doubts
        is_tied = abs(search.gain(weighted, weighted.changed(by_sensitivity=False))) < CLEAR
        return (*doubts, _UNPLACED) if is_tied and self._is_placed_by_prior(search) else doubts

    def _is_placed_by_prior(self, search: Search[Chosen, Image]) -> bool:
        """Whether the best trial moves far when its priors are weighted the other way."""
        best = search.best
        x = search.solutions(best)[0]
        other = best.changed(by_sensitivity=not best.by_sensitivity)
        stage = stages(other, self._even(_TRIAL))[-1]
        solver = stage.solver(cast(_Criterion, search.criterion).models[0])
        moved = solver.solve(x, niter=_MOVING_ITERATIONS, tol=0, atol=stage.atol).x
        return root_mean_square(moved - x) > _FAR * root_mean_square(x - self.model.origin)

    def _even(self, effort: Effort) -> Effort:
        """Where the data see x weakly, the gradient is small long before x has settled."""
        return effort._replace(tolerance=effort.tolerance * min(self.model.weakest_gain, 1))

    def explain(self, symptom: Symptom, evidence: Evidence) -> Misfit | None:
        if rests_on_bounds(evidence):
            cause = "and the result rests on its bounds, which may shut the true values out"
            return Misfit(f"{symptom.seen}, {cause}", "widen the bounds, and check Op's sign")
        if self.model.constraints and symptom.sign is not Sign.OUTLIERS:
            cause = "so the constraints may shut the true values out, or Op may not describe y"
            return Misfit(f"{symptom.seen}, {cause}", "check both, and try without constraints")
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

    def panels(self, images: dict[str, Image], predicted: Image, chosen: Chosen) -> Panels:
        panels = super().panels(images, predicted, chosen)
        residual = panels.residual
        middle = tuple(n // 2 for n in self.model.Op.dims[self.model.axes.start : -3])
        index = (slice(None),) * self.model.axes.start + middle  # Of a volume in time, one volume.
        images = {name: x[index] for name, x in images.items()}
        shown = {name: np.abs(x) if np.iscomplexobj(x) else x for name, x in images.items()}
        residual = residual.real.ravel() if len(panels.spacing) == 1 else residual.real
        return panels._replace(images=shown, residual=residual, spacing=panels.spacing[-3:])


def inversion_problem(
    model: OperatorModel, fixed: Parameters, *, may_stretch: bool = False
) -> Inversion:
    """The problem, with its noise and its scales measured."""
    noise = fixed.noise or (_searched_noise(model) if priors_in(fixed) else _noise(model))
    # Any δ will do, since a survey ignores it.
    rough = overlaid(Chosen(noise=noise, convex_delta=1.0), fixed)
    nbytes = _require_memory(model, rough, fixed)
    bounds = model.bounds if is_bounded(model.bounds) else None
    penalties = list(convex_terms(model, rough).values())
    scales, smooth = survey(_fit(model, rough), penalties, model.x0, bounds, smoothing=1)
    if model.constraints:
        smooth = nearest_feasible(smooth, model.constraints, model.limits_with(rough)).x
    scale = scales[0]
    return Inversion(
        model=model,
        given=overlaid(Parameters(noise=noise, convex_delta=CORNER * scale.size), fixed),
        scales=Scales(unit=scale.size, contrast=scale.size, strength=scale.slope * scale.size),
        efforts=_EFFORTS,
        nbytes=nbytes,
        limits=_limits(model, fixed),
        fixed=fixed,
        smooth=by_name(smooth)[""],
        prior_scales=dict(zip(CONVEX, scales, strict=True)),
        may_stretch=may_stretch and not priors_in(fixed),
    )


def _fit(model: OperatorModel, chosen: Chosen) -> Objective:
    return as_objective(model.data_term(chosen.noise, chosen.outlier_delta))


def _require_memory(model: OperatorModel, rough: Chosen, fixed: Parameters) -> int:
    """Return the bytes that it checked for, which allow for every prior that may be tried."""
    searched = fixed.noise is None or not is_complete(fixed)
    weights = dict.fromkeys([*CONVEX, "nonconvex_weight"] if searched else [], 1.0)
    widths = dict.fromkeys(
        ["nonconvex_delta", "support_delta", "experts_delta", "denoiser_sigma"], 1
    )
    widest = rough.changed(**widths, **weights)
    solving = model.solver(overlaid(widest, fixed)).memory_usage()
    samples, unknowns = model.Op.shape
    nbytes = peak_bytes(unknowns, samples, model.dtype.itemsize, solver_bytes=solving)
    require_memory(
        nbytes,
        what=f"Inverting for an image of shape {model.Op.dims}",
        advice="use float32 throughout, or a smaller image",
    )
    return nbytes


def _limits(model: OperatorModel, fixed: Parameters) -> Limits:
    if model.poisson or (fixed.outlier_delta or math.inf) < math.inf:
        return Limits()
    # Data that vary little about a level are a picture of something flat.
    is_flat = np.std(model.y) < np.abs(np.mean(model.y))
    is_searched = fixed.noise is None and not priors_in(fixed)
    return Limits(outliers=0.5, unexplained=0.9 if is_searched and not is_flat else math.inf)


def _searched_noise(model: OperatorModel) -> float:
    """The user's weights count against the noise, so it is worth a search of its own."""
    problem = inversion_problem(model, Parameters(nonconvex_weight=0))
    return searched(problem, search_for(problem, problem.criterion(), lambda: None)).noise


def _noise(model: OperatorModel) -> float:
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
    precision = None if weights is None else weights.squeeze()
    level = estimate_noise(y.real.squeeze(), precision, correlation=False).level
    return level * (math.sqrt(2) if np.iscomplexobj(y) else 1.0)

"""The general search, over the table of priors: for an operator of which nothing is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.tuning.general.anchored import AnchoredModel
from l2l0ops.tuning.general.criteria import basis_for
from l2l0ops.tuning.general.held_out import HeldOutSamples
from l2l0ops.tuning.general.penalties import hyperbolic_weight
from l2l0ops.tuning.general.survey import sizes_at
from l2l0ops.tuning.general.walk import (
    Setting,
    best_convex,
    best_with_edges,
    is_worth_keeping,
    smoothest,
)
from l2l0ops.tuning.model import Solution
from l2l0ops.tuning.parameters import Chosen, Parameters, given_in, overlaid
from l2l0ops.tuning.priors import PRIORS, SPARSITY_DELTA
from l2l0ops.tuning.schedule import Effort, is_convex
from l2l0ops.tuning.search import Scales, Search

#: The priors that a `Setting` ranges over, by the names of their weights.
SEARCHED = ("convex_weight", "hessian_weight", "sparsity_weight", "anchor_weight")
_GRADIENT, _HESSIAN, _VALUES, _ANCHOR = range(len(SEARCHED))
# Beside its l2-l0 form, this share of the total variation stays, and keeps specks away.
_CONVEX_SHARE = 0.4
_TREND_SHARE = 0.1
_UNPREDICTED = 0.7  # Of the data's variance.


def searched_terms(model: AnchoredModel, chosen: Chosen) -> list[Term]:
    """The term of each prior in `SEARCHED`, whatever its weight."""
    by_weight = {prior.weight: prior for prior in PRIORS}
    return [model.penalty(by_weight[name], chosen) for name in SEARCHED]


@dataclass(frozen=True, eq=False, kw_only=True)
class _TrialModel(AnchoredModel):
    """A model whose data term a criterion has changed."""

    fit: Objective

    def data_term(self, noise: float, outlier_delta: float) -> Objective:
        return self.fit


class InversionCriterion:
    """The estimate of error that the operator allows, and the scales that the search starts from.

    ``fixed`` is what the user set, and ``settled`` adds what the recipe measured.
    """

    def __init__(self, model: AnchoredModel, settled: Chosen, fixed: Parameters) -> None:
        fit = as_objective(model.data_term(settled.noise, settled.outlier_delta))
        self.model = model
        self.fixed = fixed
        self.penalties = searched_terms(model, settled)
        # The data term is already divided by the noise.
        noise = None if fixed.noise is None else 1.0
        self.estimate, self.scales, self.starts = basis_for(
            fit, self.penalties, model.x0, model.solver_bounds, noise=noise, smoothing=1
        )
        self.models = [self.with_fit(each) for each in self.estimate.fits]

    def with_fit(self, fit: Objective) -> AnchoredModel:
        shared = {field.name: getattr(self.model, field.name) for field in fields(self.model)}
        return _TrialModel(**shared, fit=fit)

    def score(self, solutions: Sequence[Any]) -> float:
        return float(self.estimate.errors(solutions).mean())


class InversionSearch(Search):
    """Total variation, sparsity or damping leads, others join if they help, and then l2-l0."""

    first_trial = Effort(tolerance=0.01, start=0, early=0, last=150)
    trial = Effort(tolerance=0.01, start=0, early=10, last=60)
    final = Effort(tolerance=0.003, soft=60, start=200, early=20, last=400)

    def __init__(
        self,
        criterion: InversionCriterion,
        given: Parameters,
        scales: Scales,
        on_trial: Callable[[], None],
    ) -> None:
        super().__init__(criterion, given, scales, on_trial)
        self.estimate = criterion.estimate
        self.scales = criterion.scales
        self._general = criterion
        self._fixed = criterion.fixed
        self._errors: dict[Chosen, NDArray[np.float64]] = {}

    def run(self) -> Parameters:
        fixed = self._fixed
        leaders = [k for k in (_GRADIENT, _VALUES, _ANCHOR) if getattr(fixed, SEARCHED[k]) != 0]
        first, *rivals = leaders or [_HESSIAN]
        best = best_convex(self, Setting.alone(first, len(SEARCHED)), rivals)
        for index, weight in (_GRADIENT, fixed.nonconvex_weight), (_VALUES, fixed.support_weight):
            if weight == 0 or (weight is None and fixed.nonconvex_weight == 0):
                continue
            if best.octaves[index] is None:
                if weight is None:
                    continue
                best = best.with_octaves(index, 0.0)
            candidate = best_with_edges(self, best, index)
            if weight or is_worth_keeping(self, candidate, best):
                best = candidate
        best = smoothest(self, best)
        return self._with_noise_of(self._chosen(best), self.score(best))

    def score(self, setting: Setting) -> float:
        return self._score(self._chosen(setting), is_start=setting.is_convex)

    def errors(self, setting: Setting) -> NDArray[np.float64]:
        chosen = self._chosen(setting)
        if chosen not in self._errors:
            self._errors[chosen] = self.estimate.errors(self._solutions(chosen))
        return self._errors[chosen]

    def edge_height(self, index: int) -> float:
        convex: Solution = self.convex[0]
        return sizes_at(self._general.penalties[index], convex).edge

    def _judged(self, chosen: Chosen, solutions: list[Solution]) -> float:
        errors = self.estimate.errors(solutions)
        if not is_convex(chosen):  # These all have one start, so a replay would find the same.
            self._errors[chosen] = errors
        return float(errors.mean())

    def _chosen(self, setting: Setting) -> Chosen:
        """The parameters at a point of the search. What the user fixed stays."""
        fixed = self._fixed
        chosen = self._convex(setting)
        values = given_in(fixed)
        if not setting.is_convex:
            chosen = chosen.changed(start_hessian_weight=chosen.hessian_weight)
        if edges := setting.edges[_GRADIENT]:
            chosen = chosen.changed(nonconvex_weight=edges.cost, nonconvex_delta=edges.delta)
            chosen = chosen.scaled(["convex_weight"], _CONVEX_SHARE)
        elif fixed.nonconvex_weight:  # Until then the search is for its start.
            del values["nonconvex_weight"]
            values["convex_weight"] = fixed.start_weight or chosen.convex_weight
        if edges := setting.edges[_VALUES]:
            chosen = chosen.changed(support_weight=edges.cost, support_delta=edges.delta)
            chosen = chosen.changed(start_sparsity_weight=chosen.sparsity_weight, sparsity_weight=0)
        else:
            values.pop("support_weight", None)
        return overlaid(chosen, Parameters(**values))

    def _convex(self, setting: Setting) -> Chosen:
        scales = self.scales
        slopes = [setting.slope(index, scale) for index, scale in enumerate(scales)]
        widths = {_GRADIENT: 1, _HESSIAN: 1, _VALUES: SPARSITY_DELTA}
        # The priors share one δ, which follows the gradient's sizes unless the values lead alone.
        leader = _GRADIENT if slopes[_GRADIENT] or not slopes[_VALUES] else _VALUES
        delta = self._fixed.convex_delta or setting.delta(leader, scales[leader]) / widths[leader]
        weights = {
            SEARCHED[index]: hyperbolic_weight(slopes[index], width * delta, scales[index].size)
            for index, width in widths.items()
        }
        if self._general.model.x0 is not None:
            # No score can judge what the data do not see. So a usual departure from x0's trend is
            # charged a share of what a usual argument of the other priors costs.
            charge = sum(slopes[index] * scales[index].size for index in widths)
            weights["trend_weight"] = _TREND_SHARE * charge / scales[_ANCHOR].size ** 2
        return Chosen.of(self._given).changed(
            **weights,
            convex_delta=delta,
            anchor_weight=slopes[_ANCHOR] / scales[_ANCHOR].size,
            start_weight=weights["convex_weight"],
            nonconvex_weight=0,
            support_weight=0,
        )

    def _with_noise_of(self, chosen: Chosen, score: float) -> Chosen:
        """The same objective, with the error of its predictions as the noise if that is truer.

        The data's roughness overstates the noise if they are rough themselves, and understates
        it if neighbours share it.
        """
        names = [field.name for field in fields(chosen) if field.name.endswith("_weight")]
        is_free = not any(getattr(self._fixed, name) for name in [*names, "noise"])
        is_squares = chosen.outlier_delta == np.inf and not self._general.model.poisson
        is_shared = isinstance(self.estimate, HeldOutSamples) and self.estimate.together
        model = self._general.model
        level = np.average(model.y, weights=model.weights)
        variation = model.standard_residual(np.broadcast_to(level, model.y.shape), chosen.noise)
        # Rough data that nothing predicts are all noise. Smooth ones are for the check to find.
        is_all_noise = _UNPREDICTED * np.nanmean(np.abs(variation) ** 2) < 2 * score < 4
        is_truer = 2 * score < 1 or is_shared or is_all_noise
        if not (is_free and is_squares and score > 0 and is_truer):
            return chosen
        restated = chosen.scaled(names, 1 / (2 * score)).scaled(["noise"], np.sqrt(2 * score))
        self.trials[restated] = score
        self._on_trial()
        return restated

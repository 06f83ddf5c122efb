"""Draws around a recipe's result, whose spread is calibrated on held-out samples.

The Gaussian at the minimum (`l2l0ops.solvers.sampling`) has the right shape, but the majorant is
stiffer than the objective, and the penalty's weight was chosen for the least error and not for its
probability. So one factor on the spread is measured from the data.

Let r be a sample's residual over the noise's deviation, and r′ the same once the problem is solved
without that sample. For a Gaussian model r = (1 − h) r′, where h is the variance of the sample's
prediction, and r′ has the variance 1/(1 − h) (Hoaglin and Welsch, "The hat matrix in regression and
ANOVA", The American Statistician 32(1), 1978). So

    E[r (r′ − r)] = h

The left side is measured, and the draws are scaled until they give the same. The noise cancels in
r′ − r, so this works even where h is far too small to show in the size of r′. Summed over the
held-out samples, it is the gradient of their data term times the change of x, and in that form it
serves for counts, outliers and whitened noise too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import cast

import numpy as np
from scipy import ndimage

from l2l0ops.objective.term import Objective, Term
from l2l0ops.objective.unknowns import Solution
from l2l0ops.solvers.sampling import draws
from l2l0ops.tuning.held_out import Mask, folds
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.problem import Problem
from l2l0ops.tuning.schedule import stages
from l2l0ops.tuning.stage_solver import StageSolver

# So many samples give a mean square to 3%. Small problems get up to half of theirs held out.
_ENOUGH_SAMPLES = 2000
_MOST_FOLDS = 4
_CALIBRATING_DRAWS = 2


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """Those of ``solution``, which minimises the problem's objective under ``chosen``."""

    problem: Problem
    chosen: Chosen
    solution: Image

    def images(self, count: int) -> Iterator[Image]:
        """Draws as the recipe would deliver them. They are the same in every call."""
        for draw in islice(self._draws(), count):
            calibrated = self.solution + self.factor * (draw - self.solution)
            yield self.problem.image(calibrated, self.chosen)

    def std(self, count: int) -> Image:
        """The root mean square distance of the draws from the image, with one held at a time."""
        image = self.problem.image(self.solution, self.chosen)
        squares = np.zeros(image.shape)
        for draw in self.images(count):
            squares += np.square(np.abs(draw - image), dtype=float)
        return np.sqrt(squares / count).astype(image.real.dtype)

    def shown(self, std: Image) -> Image:
        """The part of a map that the report shows of the image."""
        image = self.problem.image(self.solution, self.chosen)
        panels = self.problem.panels({"Result": image, "std": std}, self.solution, self.chosen)
        return panels.images["std"]

    @cached_property
    def factor(self) -> float:
        """By how much the draws are too narrow; 1 if the held-out samples show no spread."""
        x = self.solution
        is_known = np.broadcast_to(self._fit.weight, self._model.y.shape) > 0
        parts = [held for held in folds(is_known, _MOST_FOLDS) if held.any()]
        if not parts:
            return 1.0
        parts = parts[: math.ceil(_ENOUGH_SAMPLES / np.count_nonzero(parts[0]))]
        measured = sum(
            _dot(self._fit_on(held).gradient(x), self._solved_without(held) - x) for held in parts
        )
        fit = self._fit_on(np.any(parts, axis=0))
        slope = fit.gradient(x)
        drawn = sum(
            _dot(fit.gradient(draw), draw - x) - _dot(slope, draw - x)
            for draw in islice(self._draws(), _CALIBRATING_DRAWS)
        )
        drawn /= _CALIBRATING_DRAWS
        return math.sqrt(measured / drawn) if measured > 0 and drawn > 0 else 1.0

    @cached_property
    def _model(self) -> Model:
        return self.problem.model.under(self.chosen)

    @cached_property
    def _fit(self) -> Term:
        """The term of the measured samples, which comes first."""
        return self._model.objective(self.chosen).terms[0]

    def _fit_on(self, samples: Mask) -> Term:
        return replace(self._fit, weight=self._fit.weight * samples)

    def _draws(self) -> Iterator[Image]:
        # The texture prior pulls towards a filtered copy of the data, which is no new evidence.
        objective = self._model.objective(self.chosen.changed(texture_weight=0))
        return cast(Iterator[Image], draws(objective, self.solution))

    def _solved_without(self, held: Mask) -> Image:
        model = self._model
        weights = np.ones((), model.y.real.dtype) if model.weights is None else model.weights
        # A prior may read even masked samples, so each takes the value of its nearest neighbour.
        nearest = ndimage.distance_transform_edt(held, return_distances=False, return_indices=True)
        rest = replace(model, y=model.y[tuple(nearest)], weights=weights * ~held)
        last = stages(self.chosen, self.problem.effort(self.chosen))[-1]
        usual = last.solver(rest)
        # Of correlated noise, only the data term's own samples are independent.
        solver = StageSolver(
            Objective([self._fit_on(~held), *usual.objective.terms[1:]]),
            bounds=usual.bounds,
            constraints=usual.constraints,
            preconditioner=usual.preconditioner,
        )
        solver.least_gain = last.least_gain
        return np.asarray(solver.solve(self.solution, niter=last.niter, tol=0, atol=last.atol).x)


def _dot(gradient: Solution, change: Image) -> float:
    return float(np.sum((np.conj(np.asarray(gradient)) * change).real, dtype=float))

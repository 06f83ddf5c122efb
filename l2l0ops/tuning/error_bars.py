"""Draws around a recipe's result, whose spread is calibrated on held-out samples.

They come from the Gaussian at the minimum (`l2l0ops.solvers.sampling`), in which the penalties have
their own curvature across edges (`l2l0ops.solvers.loose_edges`). Two forces move each draw.

The first stands for the prior's bias, which no held-out sample can show where the data see nothing.
No one weight is right everywhere, so each penalty's weight is changed at random, from place to
place and on every scale. This is the weighted Bayesian bootstrap (Newton, Polson and Xu, Canadian
Journal of Statistics 49(2), 2021), to first order. Edges that the data hold hardly move.

The second is the Gaussian's own noise. The penalty's weight was chosen for the least error and not
for its probability, so one factor on that is measured from the data.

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
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.fft
from scipy import ndimage

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.objective.unknowns import Solution
from l2l0ops.solvers.loose_edges import LooseEdges
from l2l0ops.solvers.sampling import Gaussian
from l2l0ops.tuning.candidates import is_learned
from l2l0ops.tuning.held_out import Mask, folds
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.problem import Problem
from l2l0ops.tuning.schedule import convex_start, stages
from l2l0ops.tuning.stage_solver import StageSolver

# So many samples give a mean square to 3%. Small problems get up to half of theirs held out.
_ENOUGH_SAMPLES = 2000
_MOST_FOLDS = 4
_CALIBRATING_DRAWS = 2
# The share of a draw's energy that may be left out. A tenth of it gives the same coverage.
_ERROR = 1e-3
# A search finds a weight to about a factor of two.
_DOUBT = math.log(2)


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """Those of ``solution``, which minimises the problem's objective under ``chosen``."""

    problem: Problem
    chosen: Chosen
    solution: Image
    _found: dict[str, float] = field(default_factory=dict, init=False)

    def images(self, count: int) -> Iterator[Image]:
        """Draws as the recipe would deliver them. They are the same in every call."""
        rng = np.random.default_rng(0)
        gaussian, edges = self._gaussian(rng)
        if "factor" not in self._found:
            self._found["factor"] = self._factor(gaussian)
        for _ in range(count):
            force = self._found["factor"] * gaussian.noise(rng)
            for each in edges:
                force += each.pull(self._unevenness(each, rng))
            yield self.problem.image(np.asarray(gaussian.moved_by(force)), self.chosen)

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
        images = {"Result": image, "std": std}
        return self.problem.panels(images, self.problem.model.y, self.chosen).images["std"]

    def _factor(self, gaussian: Gaussian) -> float:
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
        rng = np.random.default_rng(1)
        drawn = 0.0
        for _ in range(_CALIBRATING_DRAWS):
            draw = np.asarray(gaussian.moved_by(gaussian.noise(rng)))
            drawn += _dot(fit.gradient(draw), draw - x) - _dot(slope, draw - x)
        drawn /= _CALIBRATING_DRAWS
        factor = math.sqrt(measured / drawn) if measured > 0 and drawn > 0 else 1.0
        # A learned prior follows the noise less than its stand-in, but has more bias for it.
        return max(factor, 1.0) if self._has_stand_in else factor

    @property
    def _has_stand_in(self) -> bool:
        """A learned prior's curvature is far too firm at edges, so that of its start is used."""
        return is_learned(self.chosen) and bool(self.chosen.start_weight)

    @cached_property
    def _model(self) -> Model:
        return self.problem.model.under(self.chosen)

    @cached_property
    def _fit(self) -> Term:
        """The term of the measured samples, which comes first."""
        return self._model.objective(self.chosen).terms[0]

    def _fit_on(self, samples: Mask) -> Term:
        return replace(self._fit, weight=self._fit.weight * samples)

    def _gaussian(self, rng: np.random.Generator) -> tuple[Gaussian, list[LooseEdges]]:
        # The texture prior pulls towards a filtered copy of the data, which is no new evidence.
        chosen = self.chosen.changed(texture_weight=0)
        if self._has_stand_in:
            chosen = convex_start(chosen)
        objective = self._model.objective(chosen)
        fit = as_objective(self._model.data_term(chosen.noise, chosen.outlier_delta))
        edges = [
            LooseEdges(part, self.solution.ravel())
            for part in objective._parts[len(fit._parts) :]
            if not isinstance(part.losses[0].function, LeastSquares)
        ]
        error = _ERROR * self.solution.size
        return Gaussian(objective, self.solution, rng, edges, error), edges

    def _unevenness(self, edges: LooseEdges, rng: np.random.Generator) -> Image:
        shape = edges.part.losses[0].dimsd[-len(self._model.spacing) :]
        return _DOUBT * _scale_free(shape, rng)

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
        solver.least_gain = usual.least_gain
        return np.asarray(solver.solve(self.solution, niter=last.niter, tol=0, atol=last.atol).x)


def _scale_free(shape: tuple[int, ...], rng: np.random.Generator) -> Image:
    """Noise of variance 1, with as much of that in each octave."""
    waves = np.ix_(*((np.arange(length) + 1) / length for length in shape))
    gains = np.asarray(sum(each**2 for each in waves)) ** (-len(shape) / 4)
    gains /= np.sqrt(np.mean(gains**2))
    return np.asarray(scipy.fft.idctn(gains * rng.standard_normal(shape), norm="ortho"))


def _dot(gradient: Solution, change: Image) -> float:
    return float(np.sum((np.conj(np.asarray(gradient)) * change).real, dtype=float))

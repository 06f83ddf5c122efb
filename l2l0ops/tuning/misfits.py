"""From a problem's solution to the misfits that its user is told of."""

import numpy as np
import scipy.sparse.linalg
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.tuning.fit_check import Limits, Symptom, range_symptoms, residual_symptoms
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import priors_in
from l2l0ops.tuning.problem import Evidence, Problem

_REFITTING_STEPS = 15
_MOSTLY = 0.5


def misfits_of(
    problem: Problem, chosen: Chosen, solution: Image, predicted: Image, part: Model | None = None
) -> tuple[Misfit, ...]:
    """What was known before the solve, and the first failed check that has an explanation.

    The solution gives the ``predicted`` data. With ``part``, it is one of that model, which stands
    for the problem's own.
    """
    model = (part or problem.model).under(chosen)
    symptoms = _symptoms(model, predicted, chosen.noise, problem.limits)
    if symptoms and priors_in(problem.given):
        # What the user's own weights smoothed away is no fault of the data.
        symptoms = _symptoms(model, _refitted(model, predicted), chosen.noise, problem.limits)
    image = problem.image(solution, chosen) if part is None else solution
    symptoms += range_symptoms(image, problem.allowed_range())
    for symptom in symptoms:
        residual = model.standard_residual(predicted, chosen.noise)
        if misfit := problem.explain(symptom, Evidence(model, chosen, solution, residual)):
            return (*problem.misfits, misfit)
    return problem.misfits


def rests_on_bounds(evidence: Evidence) -> bool:
    """Whether most of the data's remaining pull is on values that the user's bounds hold."""
    model = evidence.model
    x = evidence.solution
    lower, upper = model.bounds
    if lower is None and upper is None:
        return False
    pull = LinearMap(model.Op).adjoint(
        np.nan_to_num(evidence.residual).astype(model.y.dtype).ravel()
    )
    pull = pull.reshape(x.shape)
    room = 1e-6 * float(np.abs(x).max())
    is_held = np.zeros(x.shape, bool)
    if lower is not None:
        is_held |= (x <= lower + room) & (pull > 0)
    if upper is not None:
        is_held |= (x >= upper - room) & (pull < 0)
    return bool(np.sum(pull[is_held] ** 2) > _MOSTLY * np.sum(pull**2))


def survives_refitting(evidence: Evidence, limits: Limits) -> bool:
    """Whether the check still fails after a few steps of least squares with no penalty."""
    model = evidence.model
    refitted = _refitted(model, model.predicted(evidence.solution))
    return bool(_symptoms(model, refitted, evidence.chosen.noise, limits))


def _symptoms(
    model: Model, predicted: NDArray[np.inexact], noise: float, limits: Limits
) -> list[Symptom]:
    level = np.average(model.y, weights=model.weights)
    variation = model.standard_residual(np.broadcast_to(level, model.y.shape), noise)
    signal = float(np.sqrt(np.nanmean(np.abs(variation) ** 2, dtype=float)))
    del variation
    return residual_symptoms(model.standard_residual(predicted, noise), signal, limits)


def _refitted(model: Model, predicted: NDArray[np.inexact]) -> NDArray[np.inexact]:
    """The prediction after a few steps of least squares with no penalty."""
    operator = LinearMap(model.Op)
    root = 1.0 if model.weights is None else np.sqrt(model.weights).ravel()
    weighted = scipy.sparse.linalg.LinearOperator(
        operator.shape,
        matvec=lambda x: root * operator.forward(x.astype(model.dtype)),
        rmatvec=lambda z: operator.adjoint((root * z).astype(model.y.dtype)),
        dtype=model.y.dtype,
    )
    residual = root * (model.y - predicted).ravel()
    step = scipy.sparse.linalg.lsqr(weighted, residual, iter_lim=_REFITTING_STEPS)[0]
    return predicted + operator.forward(step.astype(model.dtype)).reshape(predicted.shape)

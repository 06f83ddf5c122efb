"""Which estimate of the error a data term allows."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from l2l0ops._misfit import users_stacklevel
from l2l0ops.objective.term import Objective, Term
from l2l0ops.tuning.general.direct_risk import DirectRisk, direct_risk
from l2l0ops.tuning.general.held_out import HeldOutSamples, known_samples
from l2l0ops.tuning.general.shared_noise import axes_of_shared_noise
from l2l0ops.tuning.general.survey import Scale, survey
from l2l0ops.tuning.general.unknowns import AnyBounds, zeros_like
from l2l0ops.tuning.model import Solution

_FEWEST = 16
_FEW = 100
_PREDICTED = 0.8

Estimate = HeldOutSamples | DirectRisk


class Basis(NamedTuple):
    """What a search rests on: how it judges, where it looks, and a start for each of the fits."""

    estimate: Estimate
    scales: tuple[Scale, ...]
    starts: list[Solution]


def basis_for(
    fit: Objective,
    penalties: Sequence[Term],
    x0: Solution | None,
    bounds: AnyBounds,
    *,
    noise: float | None = None,
    smoothing: int | None = None,
) -> Basis:
    """``noise`` is that of a sample of weight 1, if known. ``smoothing`` is as for `survey`."""

    def surveyed(estimate: Estimate) -> Basis:
        # No start has seen the samples that it is judged on.
        surveys = [
            survey(each, penalties, x0, bounds, smoothing=smoothing) for each in estimate.fits
        ]
        return Basis(estimate, surveys[0].scales, [each.start for each in surveys])

    if risk := direct_risk(fit, penalties, noise):
        return surveyed(risk)
    if axes := axes_of_shared_noise(fit):
        by_traces = surveyed(HeldOutSamples(fit, axes))
        zeros = [zeros_like(x) for x in by_traces.starts]
        errors = by_traces.estimate.errors
        # If no trace says anything about its neighbours, single samples are all that there is.
        if errors(by_traces.starts).mean() < _PREDICTED * errors(zeros).mean():
            return by_traces
    return surveyed(HeldOutSamples(fit))


def require_enough(fit: Objective) -> None:
    """Refuse data that are too few to tune on, and warn of those that are barely enough."""
    count = sum(np.count_nonzero(known_samples(term)) for term in fit.terms)
    if count < _FEWEST:
        raise ValueError(
            f"the data are too few to tune on: {count} samples have a weight and depend on the "
            f"unknown, and it takes {_FEWEST}. Give more data, or set the weights yourself"
        )
    if count < _FEW:
        warnings.warn(
            f"{count} samples are too few to tune on reliably, so the choice is partly chance. "
            f"Give at least {_FEW}, or set the weights yourself",
            stacklevel=users_stacklevel(),
        )

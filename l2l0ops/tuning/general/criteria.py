"""Which estimate of the error a data term allows."""

import warnings
from collections.abc import Sequence

import numpy as np

from l2l0ops._misfit import users_stacklevel
from l2l0ops.objective.term import Objective, Term
from l2l0ops.tuning.general.direct_risk import DirectRisk, direct_risk
from l2l0ops.tuning.general.held_out import HeldOutSamples, known_samples
from l2l0ops.tuning.general.survey import Scale, survey
from l2l0ops.tuning.general.unknowns import AnyBounds
from l2l0ops.tuning.model import Solution

_FEWEST = 16
_FEW = 100

Estimate = HeldOutSamples | DirectRisk


def estimate_for(fit: Objective, penalties: Sequence[Term], noise: float | None = None) -> Estimate:
    """``noise`` is the deviation of a sample of weight 1, if the user knows it."""
    return direct_risk(fit, penalties, noise) or HeldOutSamples(fit)


def surveyed(
    estimate: Estimate,
    penalties: Sequence[Term],
    x0: Solution | None,
    bounds: AnyBounds,
    *,
    smoothing: int | None = None,
) -> tuple[tuple[Scale, ...], list[Solution]]:
    """The scales, and a start for each fit. No start has seen the samples that it is judged on."""
    surveys = [survey(fit, penalties, x0, bounds, smoothing=smoothing) for fit in estimate.fits]
    return surveys[0].scales, [each.start for each in surveys]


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

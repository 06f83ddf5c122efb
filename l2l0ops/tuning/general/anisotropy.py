"""Finds an axis along which the unknown varies far faster than along the others.

The axes of a gather or a section are unlike things, so no ``spacing`` relates them.
"""

from dataclasses import replace

import numpy as np

from l2l0ops.objective.term import as_objective
from l2l0ops.tuning.general.anchored import AnchoredModel
from l2l0ops.tuning.general.held_out import HeldOutSamples, known_samples
from l2l0ops.tuning.general.survey import survey
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import PRIORS

_STRETCH = 3.0
# A photograph has a slight grain of its own, which is not worth following.
_CLEAR_GAIN = 0.85
_FEWEST_SAMPLES = 500


def stretch_for(model: AnchoredModel, chosen: Chosen) -> tuple[float, ...] | None:
    """A factor on each axis's spacing, if a smooth solution then predicts clearly better."""
    fit = as_objective(model.data_term(chosen.noise, chosen.outlier_delta))
    count = len(model.spacing)
    if count == 1 or np.count_nonzero(known_samples(fit.terms[0])) < _FEWEST_SAMPLES:
        return None
    estimate = HeldOutSamples(fit)

    def score(stretch: tuple[float, ...]) -> float:
        gradient = stretched(model, stretch).penalty(PRIORS[0], chosen)
        surveys = (
            survey(each, [gradient], model.x0, model.solver_bounds) for each in estimate.fits
        )
        return float(estimate.errors([each.start for each in surveys]).mean())

    candidates = [
        tuple(_STRETCH if k == axis else 1.0 for k in range(count)) for axis in range(count)
    ]
    lowest, best = min((score(stretch), stretch) for stretch in candidates)
    return best if lowest < _CLEAR_GAIN * score((1.0,) * count) else None


def stretched(model: AnchoredModel, stretch: tuple[float, ...] | None) -> AnchoredModel:
    if not stretch:
        return model
    if len(stretch) != len(model.spacing):
        raise ValueError(f"stretch must have {len(model.spacing)} factors, got {stretch}")
    return replace(model, spacing=tuple(np.multiply(model.spacing, stretch).tolist()))

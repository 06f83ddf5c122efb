"""Finds noise that the samples of one trace share, as band-limited seismic noise is.

A held-out sample's noise can then be predicted from its neighbours, so a trial that fits the noise
would win. Whole traces have to be held out instead.
"""

import numpy as np
from numpy.typing import NDArray

from l2l0ops.objective.term import Objective
from l2l0ops.tuning.general.held_out import known_samples
from l2l0ops.tuning.general.unknowns import minimised, predicted_by
from l2l0ops.tuning.model import Solution

_FITTING_STEPS = 30
# Correlations between neighbours. What is left of a signal is smooth across the traces too.
_SHARED = 0.6
_INDEPENDENT = 0.2
_FEWEST_NEIGHBOURS = 8


def axes_of_shared_noise(fit: Objective) -> tuple[int, ...]:
    """The axes of the data along which the noise is correlated, if along another it is not."""
    term, *others = fit.terms
    known = known_samples(term)
    axes = [axis for axis, length in enumerate(known.shape) if length >= _FEWEST_NEIGHBOURS]
    if others or len(axes) < 2 or term.y is None or term.y.size != known.size:
        return ()
    x: Solution = minimised(fit, None, None, _FITTING_STEPS).x
    residual = np.where(known, (predicted_by(term, x) - term.y.ravel()).reshape(known.shape), 0)
    correlations = {axis: _correlation(residual, axis) for axis in axes}
    if min(map(abs, correlations.values())) > _INDEPENDENT:
        return ()
    return tuple(axis for axis, correlation in correlations.items() if correlation > _SHARED)


def _correlation(values: NDArray[np.inexact], axis: int) -> float:
    lines = np.moveaxis(values / (np.abs(values).max() or 1), axis, 0)
    return float(np.vdot(lines[1:], lines[:-1]).real / (np.vdot(lines, lines).real or 1))

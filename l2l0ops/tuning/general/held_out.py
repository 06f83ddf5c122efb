"""The error on samples that a trial was not given. It suits any data term, and needs no noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.functions.base import Function, broadcast
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Objective, Term
from l2l0ops.tuning.general.unknowns import data_shape, operators_of, predicted_by, random_signs
from l2l0ops.tuning.model import Solution

_ONE_IN = 8
# Fewer held-out samples than this leave the choice to chance, so each trial is solved again.
_ENOUGH = 400
_MOST_FOLDS = 3
_FEWEST_LINES = 16
_NOTABLE_GAPS = 0.1
# A sample this many deviations out, such as the middle of a spectrum, stands for no other.
_IRREPLACEABLE = 5


class HeldOutSamples:
    """The mean of the data term over one sample in eight, or more if the samples are few.

    Attributes
    ----------
    fits
        The data term without its held-out samples, once for each fold.
    together
        The axes along which samples share their noise, and so are only held out together.
    size
        How many samples are held out in all.
    """

    name = "held-out samples"

    def __init__(self, fit: Objective, together: tuple[int, ...] = ()) -> None:
        self.together = together
        folds = [_folds(term, together) for term in fit.terms]
        known = sum(np.count_nonzero(each >= 0) for each in folds)
        count = min(math.ceil(_ENOUGH * _ONE_IN / known), _MOST_FOLDS)
        self.fits = [_weighted(fit, [each != k for each in folds]) for k in range(count)]
        self.size = sum(np.count_nonzero((each >= 0) & (each < count)) for each in folds)
        self._terms = fit.terms
        self._folds = folds

    def errors(self, solutions: Sequence[Solution]) -> NDArray[np.float64]:
        """The data term at each held-out sample."""
        errors = [
            _summands(term, x, folds.shape)[folds == k]
            for k, x in enumerate(solutions)
            for term, folds in zip(self._terms, self._folds, strict=True)
        ]
        return np.concatenate(errors, dtype=float)


def known_samples(term: Term) -> NDArray[np.bool_]:
    """For each summand of a data term, whether it has a weight and depends on an unknown."""
    operators = operators_of(term).values()
    dimsd = data_shape(term)
    if term.groups is not None:
        shape: tuple[int, ...] = (len(np.unique(term.groups)),)
    elif term.group_axis is not None:
        shape = np.broadcast_to(False, dimsd).any(axis=term.group_axis).shape
    else:
        shape = dimsd
    known = broadcast("weight", np.asarray(term.weight), shape) > 0
    if shape != dimsd:
        return known
    if isinstance(term.function, LeastSquares):
        known = known & (np.asarray(term.function.factored(shape)[1]) > 0)
    rng = np.random.default_rng(0)
    is_live = np.zeros(math.prod(shape), bool)
    for operator in operators:
        probe = random_signs((operator.shape[1],), operator.dtype)
        probe *= rng.uniform(1, 2, probe.size)  # Whole numbers would cancel in a difference.
        is_live |= operator.forward(probe) != 0
    return known & is_live.reshape(shape)


def _summands(term: Term, x: Solution, shape: tuple[int, ...]) -> NDArray[Any]:
    residual = predicted_by(term, x) - (0.0 if term.y is None else np.ravel(term.y))
    argument = residual.reshape(data_shape(term))
    if term.groups is not None:
        labels = np.unique(term.groups, return_inverse=True)[1].ravel()
        argument = np.sqrt(np.bincount(labels, np.abs(residual) ** 2))
    elif term.group_axis is not None:
        argument = np.sqrt(np.sum(np.abs(argument) ** 2, axis=term.group_axis))
    elif np.iscomplexobj(argument):
        argument = np.abs(argument)
    assert isinstance(term.function, Function)
    weight = broadcast("weight", np.asarray(term.weight), shape)
    return np.asarray(weight * term.function.value(argument))


def _weighted(fit: Objective, masks: Sequence[NDArray[np.bool_]]) -> Objective:
    terms = []
    for term, mask in zip(fit.terms, masks, strict=True):
        weight = broadcast("weight", np.asarray(term.weight), mask.shape)
        terms.append(replace(term, weight=weight * mask))
    return Objective(terms)


def _folds(term: Term, together: tuple[int, ...]) -> NDArray[np.int8]:
    """The fold in which each sample is held out. It is −1 for those that are not there.

    The held-out samples should be to the rest as the missing ones are to all. So where whole
    traces, views or lines are missing, half of what is held out is whole lines as well.
    """
    known = known_samples(term)
    rng = np.random.default_rng(0)
    folds = np.full(known.shape, _ONE_IN, np.int8)
    lines = np.asarray(known.any(axis=together or _axes_of_lines(term, known), keepdims=True))
    of_lines = np.full(lines.shape, _ONE_IN, np.int8)
    if together:
        of_lines[lines] = _dealt(lines, _ONE_IN, rng)
        return np.where(known, of_lines, -1).astype(np.int8)
    if lines.size == known.size or np.count_nonzero(lines) < _FEWEST_LINES:
        folds[known] = _dealt(known, _ONE_IN, rng)
    else:
        folds[known] = _dealt(known, 2 * _ONE_IN, rng)
        of_lines[lines] = _dealt(lines, 2 * _ONE_IN, rng)
        folds = np.where(of_lines < _MOST_FOLDS, of_lines, folds)
    if term.y is not None and term.y.size == known.size and known.any():
        values = term.y.reshape(known.shape)[known]
        distance = np.abs(values - values.mean())
        is_usual = distance <= _IRREPLACEABLE * np.std(values.astype(complex))
        folds[known] = np.where(is_usual, folds[known], _ONE_IN)
    folds[~known] = -1
    return folds


def _axes_of_lines(term: Term, known: NDArray[np.bool_]) -> tuple[int, ...]:
    """The axes along which samples are missing together."""
    axes = range(known.ndim)
    if known.mean() < 1 - _NOTABLE_GAPS:
        return tuple(axis for axis in axes if (known.any(axis) == known.all(axis)).all())
    dims = next(iter(operators_of(term).values())).dims
    if len(dims) == known.ndim and known.size < (1 - _NOTABLE_GAPS) * math.prod(dims):
        return tuple(axis for axis in axes if known.shape[axis] == dims[axis])
    return ()


def _dealt(items: NDArray[np.bool_], hands: int, rng: np.random.Generator) -> NDArray[np.int8]:
    """Each run of ``hands`` items gets every number once, so that no fold leaves a wide hole."""
    count = int(np.count_nonzero(items))
    runs = np.tile(np.arange(hands, dtype=np.int8), (math.ceil(count / hands), 1))
    return rng.permuted(runs, axis=1).ravel()[:count]

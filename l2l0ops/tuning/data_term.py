"""A user's data term, sample by sample."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from l2l0ops._origin import origin_of, remembering
from l2l0ops.functions.base import Function, broadcast
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Term
from l2l0ops.tuning.terms import (
    Unknowns,
    by_name,
    data_shape,
    is_linear,
    nonlinear_value,
    operators_of,
    random_signs,
)

Samples = NDArray[np.inexact]
Mask = NDArray[np.bool_]

_NOTABLE_GAPS = 0.1
# A sample this many deviations out, such as the middle of a spectrum, stands for no other.
_IRREPLACEABLE = 5


class DataTerm:
    """``x`` says where the unknowns are held, and where a nonlinear operator is linearised.

    Attributes
    ----------
    shape
        That of the summands, which are fewer than the samples if the term has groups.
    """

    def __init__(self, term: Term, x: Unknowns) -> None:
        self.term = term
        self.operators = operators_of(term, x)
        self.dimsd = data_shape(term)
        y = np.ravel(0.0 if term.y is None else term.y)
        self.y = np.broadcast_to(y, math.prod(self.dimsd)).reshape(self.dimsd)
        self.shape = self._moduli(self.y).shape
        self.weight = broadcast("weight", np.asarray(term.weight), self.shape)

    @property
    def is_least_squares(self) -> bool:
        return type(self.term.function) is LeastSquares and self.shape == self.dimsd

    @property
    def precision(self) -> Samples:
        """Of least squares, the weight of each square."""
        assert isinstance(self.term.function, LeastSquares)
        return np.asarray(self.weight * self.term.function.factored(self.dimsd)[1])

    @cached_property
    def known(self) -> Mask:
        """Whether each summand has a weight, and depends on an unknown."""
        if self.shape != self.dimsd:
            return np.asarray(self.weight > 0)
        is_live = np.zeros(self.y.size, bool)
        for operator in self.operators.values():
            size = operator.shape[1]
            # Whole numbers would cancel in a difference.
            probe = random_signs((size,), operator.dtype) * np.linspace(1, 2, size)
            is_live |= operator.forward(probe.astype(operator.dtype)) != 0
        weight = self.precision if self.is_least_squares else self.weight
        return (weight > 0) & is_live.reshape(self.shape)

    @property
    def replaceable(self) -> Mask:
        """The known samples that others can stand for."""
        if self.shape != self.dimsd or not self.known.any():
            return self.known
        values = self.y[self.known].astype(complex)
        return self.known & (np.abs(self.y - values.mean()) <= _IRREPLACEABLE * values.std())

    @property
    def axes_of_gaps(self) -> tuple[int, ...]:
        """The axes along which samples are missing together, as in a missing trace."""
        known = self.known
        axes = range(known.ndim)
        if known.mean() < 1 - _NOTABLE_GAPS:
            return tuple(axis for axis in axes if (known.any(axis) == known.all(axis)).all())
        dims = next(iter(self.operators.values())).dims
        if len(dims) == known.ndim and known.size < (1 - _NOTABLE_GAPS) * math.prod(dims):
            return tuple(axis for axis in axes if known.shape[axis] == dims[axis])
        return ()

    def predicted(self, x: Unknowns) -> Samples:
        if not is_linear(self.term):
            return nonlinear_value(self.term, x).reshape(self.dimsd)
        blocks = by_name(x)
        total = sum(Op.forward(blocks[name].ravel()) for name, Op in self.operators.items())
        return np.reshape(total, self.dimsd)

    def summands(self, x: Unknowns) -> Samples:
        assert isinstance(self.term.function, Function)
        argument = self._moduli(self.predicted(x) - self.y)
        return np.asarray(self.weight * self.term.function.value(argument))

    def without(self, held: Mask) -> Term:
        return replace(self.term, weight=self.weight * ~held)

    def with_data(self, y: Samples) -> Term:
        return replace(self.term, y=remembering(y, origin_of(self.term.y)))

    def _moduli(self, residual: Samples) -> Samples:
        """What the term's function is applied to."""
        term = self.term
        if term.groups is not None:
            labels = np.unique(term.groups, return_inverse=True)[1].ravel()
            return np.sqrt(np.bincount(labels, np.abs(residual).ravel() ** 2))
        if term.group_axis is not None:
            return np.asarray(np.sqrt(np.sum(np.abs(residual) ** 2, axis=term.group_axis)))
        return np.abs(residual) if np.iscomplexobj(residual) else residual

"""Parts the numbers and arrays of a batch from its form, which is all that is compiled."""

from functools import lru_cache

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.backends.compiled.arrangement import Arrangement, Form, Place, Scaled
from l2l0ops.backends.compiled.fusion import Batch, Entry
from l2l0ops.functions.base import broadcast
from l2l0ops.operators.stencil_algebra import Piece

# A search for parameters solves dozens of problems that differ only in their numbers.
_arranged = lru_cache(maxsize=32)(Arrangement)


class Plan:
    """A batch as the kernels want it.

    Attributes
    ----------
    groups, layout
        Those of its :class:`Arrangement`.
    fields
        Every diagonal, y and array of weights or parameters, in the type that it came in.
    numbers
        The scalars.
    scales
        The place among the numbers of each factor that was taken out of a stencil.
    """

    def __init__(self, batch: Batch) -> None:
        self.fields: list[Array] = list(batch.gains)
        self.numbers: list[float] = []
        self.scales: dict[float, int] = {}
        arranged = _arranged(tuple(map(self._form, batch.entries.values())), batch.image)
        self.groups = arranged.groups
        self.layout = arranged.layout

    def _form(self, entry: Entry) -> Form:
        loss = entry.loss
        shape = loss.dimsd if loss.groups is None else loss.groups.shape
        return Form(
            tuple(tuple(map(self._scaled, row)) for row in entry.rows),
            entry.groups,
            entry.stock.formula,
            entry.stock.is_signed,
            tuple(self._placed(each, shape) for each in entry.stock.parameters),
            self._placed(loss.weight, shape),
            mu=None if loss.mu is None else self._placed(loss.mu, shape).position,
            y=None if entry.y is None else self._placed(entry.y, entry.y.shape).position,
        )

    def _placed(self, values: float | Array, shape: tuple[int, ...]) -> Place:
        if isinstance(values, float) or values.ndim == 0:
            self.numbers.append(float(values))
            return Place(len(self.numbers) - 1, is_field=False)
        self.fields.append(broadcast("a parameter", np.asarray(values), shape))
        return Place(len(self.fields) - 1, is_field=True)

    def _scaled(self, piece: Piece) -> Scaled:
        """With the scale taken out, the differences of nearly equal pixels are exact."""
        scale = min(abs(tap.coefficient) for tap in piece.taps)
        if scale == 1:
            return Scaled(piece, None)
        if scale not in self.scales:
            self.scales[scale] = self._placed(scale, ()).position
        # The last digit of a ratio depends on the scale, and would make another loop.
        taps = [t._replace(coefficient=float(f"{t.coefficient / scale:.15g}")) for t in piece.taps]
        return Scaled(piece._replace(taps=tuple(taps)), self.scales[scale])

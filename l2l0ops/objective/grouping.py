"""Which elements of ``Op x - y`` share one summand."""

import copy
from typing import TypeAlias

import numpy as np

from l2l0ops._arrays import Array, Device, flat, namespace_of, reshaped
from l2l0ops._validation import refuse_where
from l2l0ops.functions.base import fitted
from l2l0ops.operators.gathering import Gathering


class AxisGroups:
    """Groups along some axes. With no axes, each element stands alone.

    Attributes
    ----------
    shape
        The shape of the summands.
    """

    def __init__(self, dimsd: tuple[int, ...], axes: tuple[int, ...]) -> None:
        self.axes = tuple(sorted(axes))
        self.shape = tuple(length for axis, length in enumerate(dimsd) if axis not in axes)
        self._with_axes = tuple(1 if axis in axes else length for axis, length in enumerate(dimsd))

    def squeezed(self, values: Array) -> Array:
        """A value for each summand, less the grouped axes if it has them with the length one."""
        has_axes = values.ndim == len(self._with_axes)
        if has_axes and self.shape and all(values.shape[axis] == 1 for axis in self.axes):
            return values.squeeze(self.axes)
        return values

    def total(self, elements: Array) -> Array:
        """The sum over each group."""
        if not self.axes:
            return elements
        xp = namespace_of(elements)
        return xp.asarray(xp.sum(elements, axis=self.axes))

    def spread(self, summands: Array | float) -> Array | float:
        """Each group's number, in a form that broadcasts over its elements."""
        if isinstance(summands, float):
            return summands
        return reshaped(namespace_of(summands).broadcast_to(summands, self.shape), self._with_axes)

    def on(self, device: Device) -> "AxisGroups":
        return self


class LabelGroups:
    """Groups of any size: the elements that share a label. Summands follow sorted labels."""

    def __init__(self, dimsd: tuple[int, ...], labels: Array) -> None:
        if labels.dtype.kind not in "iu":
            raise TypeError(f"groups must hold integer labels, got dtype {labels.dtype}")
        refuse_where("groups", labels, labels < 0, "must not be negative")
        distinct, index = np.unique(fitted("groups", labels, dimsd), return_inverse=True)
        self.shape: tuple[int, ...] = distinct.shape
        self._dimsd = dimsd
        self._index = index.ravel()
        self._gathering: Gathering | None = None

    def total(self, elements: Array) -> Array:
        if self._gathering is not None:
            return self._gathering.sums(flat(elements))
        return np.bincount(self._index, elements.ravel())

    def spread(self, summands: Array | float) -> Array | float:
        if isinstance(summands, float):
            return summands
        xp = namespace_of(summands)
        return reshaped(xp.take(xp.broadcast_to(summands, self.shape), self._index), self._dimsd)

    def on(self, device: Device) -> "LabelGroups":
        moved = copy.copy(self)
        moved._index = device.put(self._index)
        moved._gathering = Gathering(self._index, self.shape[0], device)
        return moved


Groups: TypeAlias = AxisGroups | LabelGroups

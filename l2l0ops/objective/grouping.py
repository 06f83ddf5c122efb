"""Which elements of ``Op x - y`` share one summand."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._validation import refuse_where
from l2l0ops.functions.base import fitted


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

    def squeezed(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value for each summand, less the grouped axes if it has them with the length one."""
        has_axes = values.ndim == len(self.shape) + len(self.axes)
        if has_axes and self.shape and all(values.shape[axis] == 1 for axis in self.axes):
            return values.squeeze(self.axes)
        return values

    def total(self, elements: NDArray[Any]) -> NDArray[Any]:
        """The sum over each group."""
        return np.asarray(elements.sum(axis=self.axes))

    def spread(self, summands: Any) -> NDArray[Any]:
        """Each group's number, in a form that broadcasts over its elements."""
        return np.expand_dims(np.broadcast_to(summands, self.shape), self.axes)


class LabelGroups:
    """Groups of any size: the elements that share a label. Summands follow sorted labels."""

    def __init__(self, dimsd: tuple[int, ...], labels: NDArray[Any]) -> None:
        if labels.dtype.kind not in "iu":
            raise TypeError(f"groups must hold integer labels, got dtype {labels.dtype}")
        refuse_where("groups", labels, labels < 0, "must not be negative")
        distinct, index = np.unique(fitted("groups", labels, dimsd), return_inverse=True)
        self._index = index.reshape(dimsd)
        self.shape: tuple[int, ...] = distinct.shape

    def total(self, elements: NDArray[Any]) -> NDArray[Any]:
        return np.bincount(self._index.ravel(), elements.ravel())

    def spread(self, summands: Any) -> NDArray[Any]:
        return np.broadcast_to(summands, self.shape)[self._index]

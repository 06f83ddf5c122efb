"""Between the unknown of a user's operator and the plain array that a recipe works on."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from l2l0ops._arrays import Device
from l2l0ops._validation import array_shape, float_array, positive
from l2l0ops.functions.base import broadcast
from l2l0ops.objective.constraint import Constraint
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.bounds.limits import Limits, checked_bounds
from l2l0ops.tuning.model import UNBOUNDED, Bounds, Limit
from l2l0ops.tuning.parameters import Parameters, recorded
from l2l0ops.tuning.samples import channel_index, is_labelled


@dataclass(frozen=True, eq=False)
class Layout:
    """The layout of x as the user sees it. A recipe has its channels first.

    Attributes
    ----------
    source
        The labelled array whose dimensions and coordinates the result gets, if there is one.
    device
        Where the products are made, and the result goes. The recipe's own vectors are NumPy's.
    """

    dims: tuple[int, ...]
    channel: int | None
    source: Any
    device: Device

    @classmethod
    def read(
        cls,
        operator: LinearMap,
        y: ArrayLike,
        x0: ArrayLike | None,
        dims: int | Sequence[int] | None,
        channel_axis: int | str | None,
        device: Device,
    ) -> "Layout":
        size = operator.shape[1]
        of_x0 = () if x0 is None else np.shape(x0)
        if dims is not None:
            shape = array_shape("dims", dims)
            if math.prod(shape) != size:
                raise ValueError(f"dims must hold the {size} elements that Op takes, got {shape}")
        elif len(operator.dims) == 1 and len(of_x0) > 1 and math.prod(of_x0) == size:
            shape = of_x0
        else:
            shape = operator.dims
        source: Any = None
        if is_labelled(x0) and of_x0 == shape:
            source = x0
        elif is_labelled(y) and np.shape(y) == shape and operator.output_dtype.kind != "c":
            source = copy.copy(y)
            source.attrs = {}  # They describe the data, whose unit is not that of x.
        blank = np.broadcast_to(0, shape)
        channel = channel_index(blank if source is None else source, channel_axis)
        if len(shape) == 1 and channel is not None:
            raise ValueError(f"x must have an axis besides channel_axis, but has the shape {shape}")
        return cls(shape, channel, source, device)

    def spacing(self, spacing: ArrayLike | None) -> tuple[float, ...]:
        count = len(self.dims) - (self.channel is not None)
        steps = np.ravel(1.0 if spacing is None else spacing).tolist()
        if len(steps) not in (1, count):
            raise ValueError(f"spacing must be one number or {count}, got {spacing!r}")
        return tuple(positive("spacing", step) for step in steps) * (count // len(steps))

    def plain(self, name: str, values: ArrayLike, **allowed: bool) -> NDArray[Any]:
        """A number or an array like x, with its channels first."""
        array = broadcast(name, np.asarray(float_array(name, values, **allowed)), self.dims)
        return np.ascontiguousarray(np.moveaxis(array, self.channel or 0, 0))

    def bounds(self, limits: Limits | None) -> Bounds:
        """The user's bounds, with any array's channels first."""
        checked_bounds(limits, self.dims, np.dtype(float))
        lower, upper = UNBOUNDED if limits is None else limits
        return self._limit(lower), self._limit(upper)

    def _limit(self, limit: ArrayLike | None) -> Limit:
        if limit is None:
            return None
        values = float_array("bounds", limit, allow_non_finite=True)
        return self.plain("bounds", values, allow_non_finite=True) if values.ndim else float(values)

    def acting_on_plain(self, operator: LinearMap, dimsd: tuple[int, ...]) -> pylops.LinearOperator:
        """The user's operator if its shapes will do, since the solver may know its structure."""
        is_ready = operator.dims == self.dims and operator.dimsd == dimsd and not self.channel
        if is_ready and self.device.is_host and isinstance(operator.Op, pylops.LinearOperator):
            return operator.Op
        return _Rearranged(operator, self.dims, self.channel or 0, dimsd)

    def constraint(self, given: Constraint) -> Constraint:
        """The user's constraint, on the image with its channels first."""
        operator = LinearMap(given.Op, name="a constraint's Op").on(self.device)
        size = math.prod(self.dims)
        if not operator.is_linear or operator.shape[1] != size:
            raise ValueError(
                f"a constraint's Op must be linear and take the {size} elements of x, got {given}"
            )
        return Constraint(self.acting_on_plain(operator, operator.dimsd), given.lower, given.upper)

    def present(self, x: NDArray[Any], parameters: Parameters) -> Any:
        values = np.moveaxis(x, 0, self.channel or 0)
        source = self.source
        if source is None:
            return self.device.put(values)
        attrs = recorded(source.attrs, parameters)
        return type(source)(values, source.coords, source.dims, source.name, attrs)


class _Rearranged(pylops.LinearOperator):
    """Any operator as PyLops', on an image whose axis ``first`` has been moved to the front."""

    def __init__(
        self, operator: LinearMap, dims: tuple[int, ...], first: int, dimsd: tuple[int, ...]
    ) -> None:
        moved = (dims[first], *dims[:first], *dims[first + 1 :])
        is_linear = operator.dtype.kind == operator.output_dtype.kind
        super().__init__(dtype=operator.dtype, dims=moved, dimsd=dimsd, clinear=is_linear)
        self._operator = operator
        self._users_dims = dims
        self._first = first

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._operator.forward(np.moveaxis(x.reshape(self.dims), 0, self._first).ravel())

    def _rmatvec(self, z: NDArray[Any]) -> NDArray[Any]:
        x = self._operator.adjoint(z).reshape(self._users_dims)
        return np.moveaxis(x, self._first, 0).ravel()

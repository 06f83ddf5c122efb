"""One safe way to call whatever the user gives as an operator."""

import copy
from functools import cached_property, partial

import numpy as np

from l2l0ops._arrays import Array, Device, DType, dtype_of, is_complex, is_foreign, to_host
from l2l0ops.operators import nodes
from l2l0ops.operators.adapters import Operator, with_products
from l2l0ops.operators.description import declared_shapes, describe, is_ours
from l2l0ops.operators.device_products import device_products
from l2l0ops.operators.dtypes import Types, types_of
from l2l0ops.operators.evaluation import Pair, by_parts, evaluated, real_part
from l2l0ops.operators.reuse import count_products, recalled


class LinearMap:
    """An operator or matrix behind flat products that never drop an imaginary part.

    They leave their argument as it is. A product may share memory with its argument or with the
    operator, so never write to it.

    Attributes
    ----------
    Op
        What was wrapped.
    products
        The same, or for a matrix an adapter, with ``matvec`` and ``rmatvec``.
    shape, dims, dimsd
        As in PyLops. The last two are flat when the operator has none.
    """

    is_linear = True

    def __init__(self, Op: Operator, *, name: str = "Op") -> None:
        self.Op = Op
        self._name = name
        self._counts_for: tuple[object, float] = Op, 1
        self.products = with_products(Op, name)
        rows, columns = self.products.shape
        self.shape = (int(rows), int(columns))
        self.dims, self.dimsd = declared_shapes(self.products)

    def describe(self) -> nodes.Node:
        """What the operator is made of now. Users may edit a diagonal between two solves."""
        return describe(self.products)

    def on(self, device: Device) -> "LinearMap":
        """The same operator, for vectors on ``device``."""
        return self if device.is_host else DeviceMap(self, device)

    def whole(self) -> "LinearMap":
        """The same operator, for whole vectors if this one takes a rank's part."""
        return self

    def part(self, Op: Operator, *, name: str = "Op") -> "LinearMap":
        """Another operator, for the same kind of vectors as this one."""
        return LinearMap(Op, name=name)

    def leaf(self, node: nodes.Opaque) -> Pair:
        """The products of one opaque part of this operator's description."""
        if node.Op is self.products:
            return Pair(self.forward, self.adjoint)
        return self.part(node.Op).counted_for(self.Op, nodes.share_of_a_leaf(self.describe()))

    def counted_for(self, whole: object, share: float) -> Pair:
        """The products, each of which then counts as a ``share`` of one with ``whole``."""
        self._counts_for = whole, share
        return Pair(self.forward, self.adjoint)

    def linearised(self, x: Array) -> "LinearMap":
        """The Jacobian at ``x``."""
        return self

    @property
    def notes(self) -> list[str]:
        """Sentences on how the products are made, where a user would not expect it."""
        return []

    @property
    def dtype(self) -> DType:
        """The type of x. A real FFT has complex output, but takes real images."""
        return self._types.dtype

    @property
    def output_dtype(self) -> DType:
        """The type of ``Op x``."""
        return self._types.output_dtype

    @property
    def is_real_valued(self) -> bool:
        """Whether ``Op x`` is real even for a complex x, as that of an inverse real FFT is."""
        return self._types.takes_complex and self.output_dtype.kind != "c"

    @property
    def epsilon(self) -> float:
        """The relative rounding error of one number in a product."""
        return float(np.finfo(self.dtype).eps)

    def product_dtype(self, dtype: DType) -> DType:
        """The type in which to keep Op x, for an x of ``dtype``."""
        if self.is_real_valued:
            return np.finfo(dtype).dtype
        return np.result_type(dtype, np.complex64) if self.output_dtype.kind == "c" else dtype

    def forward(self, x: Array) -> Array:
        """Op x."""
        if x.dtype.kind == "c" and not self._types.takes_complex:
            self.require_complex_linear()
            return self.forward(x.real).copy() + 1j * self.forward(x.imag)
        count_products(*self._counts_for)
        return np.ravel(self.products.matvec(self._argument(x, self.dtype)))

    def adjoint(self, z: Array) -> Array:
        """Opᴴ z."""
        if z.dtype.kind == "c" and self.output_dtype.kind != "c":
            return self.adjoint(z.real).copy() + 1j * self.adjoint(z.imag)
        count_products(*self._counts_for)
        image = np.ravel(self.products.rmatvec(self._argument(z, self.output_dtype)))
        return image if self.dtype.kind == "c" else image.real

    def require_complex_linear(self) -> None:
        if self.output_dtype.kind == "c" and not self._types.takes_complex:
            raise TypeError(
                f"{self._name} maps real images to complex data, but x is complex. "
                "Build it with a complex dtype"
            )

    def __str__(self) -> str:
        return type(self.Op).__name__.strip("_")

    @cached_property
    def _types(self) -> Types:
        find = partial(types_of, self.products, self.describe(), self._product, self._name)
        return recalled(self.Op, ("types", type(self).__name__), find)

    @cached_property
    def _may_write(self) -> bool:
        """Whether some part of the operator is code that might write to its argument."""
        leaves = [each for each in self.describe().walk() if isinstance(each, nodes.Opaque)]
        return not all(isinstance(each, nodes.Matrix) or is_ours(each.Op) for each in leaves)

    def _argument(self, vector: Array, least: DType) -> Array:
        dtype = np.result_type(vector, least)
        return np.array(vector, dtype, order="C", copy=self._may_write or None)

    def _product(self, method: str, vector: Array) -> Array:
        count_products(*self._counts_for)
        return np.asarray(getattr(self.products, method)(vector))


class DeviceMap(LinearMap):
    """It also takes NumPy's vectors, by way of the device, for work that is done only once."""

    def __init__(self, operator: LinearMap, device: Device) -> None:
        vars(self).update(vars(copy.copy(operator)))
        vars(self).pop("_types", None)
        self._device = device
        self._description = operator.describe()
        self._notes: list[str] = []
        leaf = partial(device_products, device=device, notes=self._notes)
        self._pair = evaluated(self._description, device, leaf)

    def describe(self) -> nodes.Node:
        return self._description

    def on(self, device: Device) -> LinearMap:
        return self if device == self._device else LinearMap(self.Op, name=self._name).on(device)

    def part(self, Op: Operator, *, name: str = "Op") -> LinearMap:
        return DeviceMap(LinearMap(Op, name=name), self._device)

    @property
    def notes(self) -> list[str]:
        return self._notes

    def forward(self, x: Array) -> Array:
        if not is_foreign(x):
            return to_host(self.forward(self._device.put(x)))
        if is_complex(x) and not self._types.takes_complex:
            self.require_complex_linear()
            return by_parts(self.forward, x)
        count_products(*self._counts_for)
        return self._pair.forward(self._device.put(x, np.result_type(dtype_of(x), self.dtype)))

    def adjoint(self, z: Array) -> Array:
        if not is_foreign(z):
            return to_host(self.adjoint(self._device.put(z)))
        if is_complex(z) and self.output_dtype.kind != "c":
            return by_parts(self.adjoint, z)
        count_products(*self._counts_for)
        image = self._pair.adjoint(
            self._device.put(z, np.result_type(dtype_of(z), self.output_dtype))
        )
        return image if self.dtype.kind == "c" else real_part(image)

    def _product(self, method: str, vector: Array) -> Array:
        count_products(*self._counts_for)
        product = self._pair.forward if method == "matvec" else self._pair.adjoint
        return to_host(product(self._device.put(vector)))

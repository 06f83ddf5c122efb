"""One safe way to call whatever the user gives as an operator."""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array, Device, DType
from l2l0ops.operators import nodes
from l2l0ops.operators.adapters import Operator, with_products
from l2l0ops.operators.description import declared_shapes, describe


class _Types(NamedTuple):
    """The types of x and of Op x, and whether the operator itself can take a complex x."""

    dtype: DType
    output_dtype: DType
    takes_complex: bool


class LinearMap:
    """An operator or matrix behind flat products that never drop an imaginary part.

    A product may share memory with its argument or with the operator, so never write to it.

    Attributes
    ----------
    Op
        What was wrapped.
    shape, dims, dimsd
        As in PyLops. The last two are flat when the operator has none.
    """

    def __init__(self, Op: Operator, *, name: str = "Op") -> None:
        self.Op = Op
        self._name = name
        self._products = with_products(Op, name)
        rows, columns = self._products.shape
        self.shape = (int(rows), int(columns))
        self.dims, self.dimsd = declared_shapes(self._products)
        declared = getattr(self._products, "dtype", None)
        self._declared = np.dtype(np.float64 if declared is None else declared)

    def describe(self) -> nodes.Node:
        """What the operator is made of now. Users may edit a diagonal between two solves."""
        return describe(self._products)

    def on(self, device: Device) -> "LinearMap":
        """The same operator, for vectors on ``device``."""
        from l2l0ops.operators.device_map import DeviceMap  # It is a subclass of this one.

        return self if device.is_host else DeviceMap(self, device)

    def whole(self) -> "LinearMap":
        """The same operator, for whole vectors if this one takes a rank's part."""
        return self

    def part(self, Op: Operator, *, name: str = "Op") -> "LinearMap":
        """Another operator, for the same kind of vectors as this one."""
        return LinearMap(Op, name=name)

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
        x = np.ascontiguousarray(x, np.result_type(x, self.dtype))
        return np.ravel(self._products.matvec(x))

    def adjoint(self, z: Array) -> Array:
        """Opᴴ z."""
        if z.dtype.kind == "c" and self.output_dtype.kind != "c":
            return self.adjoint(z.real).copy() + 1j * self.adjoint(z.imag)
        z = np.ascontiguousarray(z, np.result_type(z, self.output_dtype))
        image = np.ravel(self._products.rmatvec(z))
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
    def _types(self) -> _Types:
        """It takes a trial, since PyLops' ``dtype`` can be wrong."""
        declared, description = self._declared, self.describe()
        if declared.kind in "fc" and _is_as_declared(description, self._products):
            return _Types(declared, declared, declared.kind == "c")
        real = np.finfo(declared).dtype if declared.kind in "fc" else np.dtype(np.float64)
        real, complex_ = (np.result_type(real, least) for least in (np.float32, np.complex64))
        is_complex_linear = getattr(self._products, "clinear", True) and not any(
            isinstance(node, nodes.RealPart) for node in description.walk()
        )
        image = self._first_trial(real, may_refuse_complex=not is_complex_linear)
        if image.dtype.kind not in "fc":
            raise TypeError(
                f"{self._name} returns {image.dtype}, which truncates its results. "
                'Build it with dtype="float64"'
            )
        output = complex_ if image.dtype.kind == "c" else real
        if is_complex_linear and output == real:
            return _Types(real, real, False)
        # Whatever the adjoint can return, x must be able to hold.
        back = self._trial("rmatvec", _irregular(self.shape[0], output), self.shape[1])
        is_complex = back.dtype.kind == "c"
        needs_complex = is_complex and (is_complex_linear or bool(back.imag.any()))
        takes_complex = needs_complex or (is_complex and output == real)
        return _Types(complex_ if needs_complex else real, output, takes_complex)

    def _first_trial(self, real: DType, may_refuse_complex: bool) -> Array:
        rows, columns = self.shape
        if self._declared.kind == "c":
            try:
                return self._trial("matvec", np.full(columns, 0.5, self._declared), rows)
            except (TypeError, ValueError):
                if not may_refuse_complex:
                    raise
        return self._trial("matvec", np.full(columns, 0.5, real), rows)

    def _product(self, method: str, vector: Array) -> Array:
        return np.asarray(getattr(self._products, method)(vector))

    def _trial(self, method: str, vector: Array, length: int) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            try:
                result = self._product(method, vector)
            except (np.exceptions.ComplexWarning, TypeError) as error:
                if "complex" not in str(error):
                    raise
                raise TypeError(
                    f"{self._name} mixes complex values with a part that is declared real "
                    f'({error}). Give every part dtype="complex128"'
                ) from error
        if result.size != length:
            raise ValueError(
                f"{self._name} has shape {self.shape}, but its {method} returned "
                f"{result.size} values instead of {length}"
            )
        return result


def _is_as_declared(description: nodes.Node, Op: object) -> bool:
    """Whether the operator is known to keep to its ``dtype``, which spares a product."""
    if isinstance(description, nodes.Diagonal):
        return isinstance(description.values, float)
    is_ours = type(Op).__module__.startswith("l2l0ops.") and hasattr(Op, "_matvec")
    return is_ours or isinstance(description, nodes.Stencils)


def _irregular(size: int, dtype: DType) -> Array:
    """A vector with no symmetry that could hide an imaginary part."""
    values = np.cos(np.arange(size, dtype=np.float32) ** 1.5)
    return (values + 1j * values[::-1] + 0.5j if dtype.kind == "c" else values).astype(dtype)

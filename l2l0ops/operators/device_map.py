"""An operator whose products are made on the device of another array library."""

import copy
import warnings
from functools import cache, partial

import numpy as np
import scipy.fft
import scipy.sparse

from l2l0ops._arrays import (
    Array,
    Device,
    DType,
    dtype_of,
    flat,
    is_complex,
    is_foreign,
    reshaped,
    to_host,
)
from l2l0ops._misfit import users_stacklevel
from l2l0ops.operators import nodes
from l2l0ops.operators.adapters import Operator
from l2l0ops.operators.description import bare_products
from l2l0ops.operators.evaluation import Pair, Product, by_parts, evaluated, real_part, selection
from l2l0ops.operators.gathering import Gathering
from l2l0ops.operators.linear_map import LinearMap


class DeviceMap(LinearMap):
    """It also takes NumPy's vectors, by way of the device, for work that is done only once."""

    def __init__(self, operator: LinearMap, device: Device) -> None:
        vars(self).update(vars(copy.copy(operator)))
        vars(self).pop("_types", None)
        self._device = device
        self._description = operator.describe()
        self._notes: list[str] = []
        self._pair = evaluated(self._description, device, self._leaf)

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
        return self._pair.forward(self._device.put(x, np.result_type(dtype_of(x), self.dtype)))

    def adjoint(self, z: Array) -> Array:
        if not is_foreign(z):
            return to_host(self.adjoint(self._device.put(z)))
        if is_complex(z) and self.output_dtype.kind != "c":
            return by_parts(self.adjoint, z)
        image = self._pair.adjoint(
            self._device.put(z, np.result_type(dtype_of(z), self.output_dtype))
        )
        return image if self.dtype.kind == "c" else real_part(image)

    def _product(self, method: str, vector: Array) -> Array:
        product = self._pair.forward if method == "matvec" else self._pair.adjoint
        return to_host(product(self._device.put(vector)))

    def _leaf(self, node: nodes.Opaque) -> Pair:
        if isinstance(node, nodes.Matrix):
            make = _sparse if scipy.sparse.issparse(node.entries) else _dense
            return Pair(make(node.entries, self._device), make(node.entries.conj().T, self._device))
        if isinstance(node, nodes.Filter):
            return _filter(node, self._device)
        own = Pair(*bare_products(node.Op))
        on_host = Pair(node.Op.matvec, node.Op.rmatvec)
        name = type(node.Op).__name__.strip("_")
        return Pair(
            *(_OwnProduct(*each, name, self._notes) for each in zip(own, on_host, strict=True))
        )


class _OwnProduct:
    """Calls an operator with the device's array, or with NumPy's if it cannot take the first."""

    def __init__(self, bare: Product, on_host: Product, name: str, notes: list[str]) -> None:
        self._bare = bare
        self._on_host = on_host
        self._name = name
        self._notes = notes
        self._stays: bool | None = None

    def __call__(self, vector: Array) -> Array:
        if self._stays is None:
            self._stays = self._takes(vector)
        if self._stays:
            return flat(self._bare(vector))
        return Device.of(vector).put(np.ravel(self._on_host(np.array(to_host(vector)))))

    def _takes(self, vector: Array) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"):
                if Device.of(self._bare(vector)) == Device.of(vector):
                    return True
        except (TypeError, ValueError, AttributeError, RuntimeError):
            self._on_host(np.array(to_host(vector)))  # If this fails too, the fault lies elsewhere.
        note = f"{self._name} works with NumPy only, so each of its products leaves the device."
        if note not in self._notes:
            self._notes.append(note)
            warnings.warn(note, stacklevel=users_stacklevel())
        return False


def _dense(entries: Array, device: Device) -> Product:
    @cache
    def placed(dtype: DType) -> Array:
        return device.put(entries, dtype)

    def product(vector: Array) -> Array:
        dtype = np.result_type(entries.dtype, dtype_of(vector))
        return placed(dtype) @ device.put(vector, dtype)

    return product


def _sparse(entries: scipy.sparse.sparray, device: Device) -> Product:
    listed = scipy.sparse.coo_array(entries)
    values = device.put(listed.data, np.result_type(listed.dtype, np.float32))
    columns = device.put(listed.col, np.int64)
    rows = Gathering(listed.row, listed.shape[0], device)
    return lambda vector: rows.sums(values * device.xp.take(vector, columns))


def _filter(node: nodes.Filter, device: Device) -> Pair:
    """Extend the image as its boundary says, and correlate by FFT."""
    xp = device.xp
    # One more pixel along each axis holds the zero that a source of -1 stands for.
    grown = tuple(length + 1 for length in node.dims)
    extended = tuple(map(len, node.sources))
    image = tuple(slice(0, length) for length in node.dims)
    growth = selection(nodes.Selection(grown, node.dims, image), device)
    sources = tuple(each % length for each, length in zip(node.sources, grown, strict=True))
    extension = selection(nodes.Selection(grown, extended, sources), device)
    axes = [axis for axis, span in enumerate(node.kernel.shape) if span > 1] or [0]
    lengths = [scipy.fft.next_fast_len(extended[axis], real=True) for axis in axes]
    spectrum = scipy.fft.rfftn(node.kernel, lengths, axes)

    @cache
    def gains(dtype: DType, is_adjoint: bool) -> Array:
        return device.put(spectrum if is_adjoint else spectrum.conj(), dtype)

    def filtered(values: Array, shape: tuple[int, ...], is_adjoint: bool) -> Array:
        product = xp.fft.rfftn(values, s=lengths, axes=axes)
        product *= gains(dtype_of(product), is_adjoint)
        return flat(xp.fft.irfftn(product, s=lengths, axes=axes)[tuple(map(slice, shape))])

    def forward(x: Array) -> Array:
        return filtered(reshaped(extension.forward(growth.adjoint(x)), extended), node.dims, False)

    def adjoint(z: Array) -> Array:
        return growth.forward(extension.adjoint(filtered(reshaped(z, node.dims), extended, True)))

    return Pair(partial(by_parts, forward), partial(by_parts, adjoint))

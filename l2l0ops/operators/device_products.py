"""The products, on another library's device, of the operators that a description leaves opaque."""

import warnings
from functools import cache

import numpy as np
import scipy.sparse

from l2l0ops._arrays import Array, Device, DType, dtype_of, flat, namespace_of, to_host
from l2l0ops._misfit import users_stacklevel
from l2l0ops.operators import nodes
from l2l0ops.operators.description import bare_products
from l2l0ops.operators.evaluation import Pair, Product, filtering
from l2l0ops.operators.gathering import Gathering


def device_products(node: nodes.Opaque, device: Device, notes: list[str]) -> Pair:
    """If they turn out to leave the device, a sentence on that is added to ``notes``."""
    if isinstance(node, nodes.Matrix):
        make = _sparse if scipy.sparse.issparse(node.entries) else _dense
        return Pair(make(node.entries, device), make(node.entries.conj().T, device))
    if isinstance(node, nodes.Filter):
        return filtering(node, device)
    own = Pair(*bare_products(node.Op))
    on_host = Pair(node.Op.matvec, node.Op.rmatvec)
    name = type(node.Op).__name__.strip("_")
    return Pair(*(_OwnProduct(*each, name, notes) for each in zip(own, on_host, strict=True)))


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
            return flat(self._bare(_copy(vector)))
        return Device.of(vector).put(np.ravel(self._on_host(np.array(to_host(vector)))))

    def _takes(self, vector: Array) -> bool:
        try:
            if Device.of(self._bare(_copy(vector))) == Device.of(vector):
                return True
        except Exception:  # Each compiler and library refuses a strange array in its own way.
            self._on_host(np.array(to_host(vector)))  # If this fails too, the fault lies elsewhere.
        note = f"{self._name} works with NumPy only, so each of its products leaves the device."
        if note not in self._notes:
            self._notes.append(note)
            warnings.warn(note, stacklevel=users_stacklevel())
        return False


def _copy(vector: Array) -> Array:
    """An operator may write to its argument."""
    return namespace_of(vector).asarray(vector, copy=True)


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

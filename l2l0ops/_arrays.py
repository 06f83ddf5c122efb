"""Arrays of any library that follows the array API, and the devices that hold them."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

import array_api_compat
import numpy as np
from numpy.typing import DTypeLike, NDArray

from l2l0ops._ranks import is_distributed, local_values

Array: TypeAlias = NDArray[Any]
"""NumPy's array, or another library's with the same operators."""

DType: TypeAlias = np.dtype[Any]

_AT_HOME = (np.ndarray, float, np.generic, int, type(None))


class Remote:
    """A vector that other processes hold. It stays there: only its backend works on it."""


def is_foreign(value: object) -> bool:
    """Whether ``value`` is an array of a library other than NumPy."""
    if isinstance(value, _AT_HOME):
        return False
    # Dask's and sparse arrays are meant to be converted, and NumPy does that.
    is_stored_otherwise = array_api_compat.is_dask_array(
        value
    ) or array_api_compat.is_pydata_sparse_array(value)
    return array_api_compat.is_array_api_obj(value) and not is_stored_otherwise


def namespace_of(value: object) -> ModuleType:
    """The library whose functions take ``value``."""
    return array_api_compat.array_namespace(value) if is_foreign(value) else np


def dtype_of(array: Array) -> DType:
    """The NumPy type that matches the array's own."""
    if not is_foreign(array):
        return array.dtype
    return np.dtype(str(array.dtype).rpartition(".")[2])


def is_complex(array: Array) -> bool:
    return dtype_of(array).kind == "c"


def size_of(array: Array) -> int:
    return math.prod(array.shape)


def flat(array: Array) -> Array:
    return reshaped(array, (-1,))


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    if isinstance(array, np.ndarray):
        return array.reshape(shape)
    return namespace_of(array).reshape(array, shape)


def to_host(array: Array) -> Array:
    """``array`` in NumPy, wherever it is held. Of a distributed one, this rank's part.

    The two may share memory. A `Remote` one is returned as it is.
    """
    if type(array) is np.ndarray or isinstance(array, Remote):
        return array
    if not is_foreign(array):
        return local_values(array) if is_distributed(array) else np.asarray(array)
    if array_api_compat.is_torch_array(array):
        return array.detach().cpu().resolve_conj().numpy()
    if array_api_compat.is_cupy_array(array):
        return namespace_of(array).asnumpy(array)
    if array_api_compat.is_jax_array(array):
        return np.asarray(array)
    xp = namespace_of(array)
    return np.asarray(xp.asarray(array, device=xp.__array_namespace_info__().default_device()))


@dataclass(frozen=True)
class Device:
    """An array library, and one of its places for arrays. None is its default place."""

    xp: ModuleType
    place: object = None

    @classmethod
    def of(cls, array: Array) -> "Device":
        if not is_foreign(array):
            return HOST
        return cls(namespace_of(array), array_api_compat.device(array))

    @property
    def is_host(self) -> bool:
        return self.xp is np

    def supports(self, dtype: DTypeLike) -> bool:
        """Whether it can hold this type. JAX, for one, has no double precision by default."""
        if self.is_host:
            return True
        return np.dtype(dtype).name in self.xp.__array_namespace_info__().dtypes(device=self.place)

    def put(self, values: Array, dtype: DTypeLike | None = None) -> Array:
        """``values`` on this device, as ``dtype`` or the nearest that it has."""
        if isinstance(values, Remote):
            return values
        if self.xp is np:
            return np.asarray(to_host(values), dtype)
        if Device.of(values) != self:
            values = np.array(to_host(values), order="C")  # Some refuse a read-only array.
        own_type = self._own_type(dtype_of(values) if dtype is None else np.dtype(dtype))
        if is_foreign(values):
            return self.xp.astype(values, own_type, copy=False)
        return self.xp.asarray(values, dtype=own_type, device=self.place)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
        return self.xp.zeros(shape, dtype=self._own_type(np.dtype(dtype)), device=self.place)

    def _own_type(self, dtype: DType) -> object:
        if not self.supports(dtype):
            narrower = {"f": "float32", "c": "complex64", "i": "int32", "u": "int32"}
            dtype = np.dtype(narrower[dtype.kind])
        return getattr(self.xp, dtype.name)


HOST = Device(np)

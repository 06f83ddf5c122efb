"""What an array was before it became a NumPy array: its labels, its device, or its ranks."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array, Device, is_foreign
from l2l0ops._ranks import Shares, is_distributed, leaves


class Labels(NamedTuple):
    """The names of an array's axes, and the values and attributes of their coordinates."""

    dims: tuple[Hashable, ...]
    coords: Mapping[Hashable, tuple[Array, dict[Hashable, object]]]


class Origin(NamedTuple):
    """``is_confined`` says that NumPy cannot convert the array by itself. ``shares`` says how
    each member of a distributed array was held."""

    labels: Labels | None = None
    device: Device | None = None
    is_confined: bool = False
    shares: tuple[Shares, ...] = ()


_PLAIN = Origin()


class _Remembering(np.ndarray):
    """An array that keeps its origin, also through ``dataclasses.replace``. Results drop it."""

    origin = _PLAIN

    def __array_wrap__(self, result: Array, context: object = None, scalar: bool = False) -> Array:  # type: ignore[override]
        return result[()] if scalar else result.view(np.ndarray)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:  # type: ignore[override]
        # A device means nothing in another process.
        return remembering, (np.asarray(self), Origin(self.origin.labels))


def origin_of(value: object) -> Origin:
    if isinstance(value, _Remembering):
        return value.origin
    if value is None or isinstance(value, float | np.ndarray):
        return _PLAIN
    if is_distributed(value):
        return Origin(shares=tuple(map(Shares.of, leaves(value))))
    if hasattr(value, "dims") and hasattr(value, "coords"):
        dims = tuple(value.dims)
        named = {dim: value.coords[dim] for dim in dims if dim in value.coords}
        coords = {dim: (each.values, dict(each.attrs)) for dim, each in named.items()}
        return Origin(Labels(dims, coords))
    if is_foreign(value):
        return Origin(None, Device.of(value), not _is_convertible(value))  # type: ignore[arg-type]
    return _PLAIN


def remembering(array: Array, origin: Origin) -> Array:
    """A view of ``array`` that :func:`origin_of` knows, or the array itself if it has no origin."""
    if origin == _PLAIN or array.ndim == 0:
        return array
    view = array.view(_Remembering)
    view.origin = origin
    return view


def aligned(name: str, values: ArrayLike, reference: Labels | None) -> ArrayLike:
    """Labelled ``values`` with their axes and coordinates in the order of ``reference``.

    A missing axis gets the length one, and axes with other names come first. Values with no
    name in common with the reference are matched by position, like those with no labels.
    """
    origin = origin_of(values)
    own = origin.labels
    if own is None or reference is None or set(own.dims).isdisjoint(reference.dims):
        return values
    array = np.asarray(values)
    for axis, dim in enumerate(own.dims):
        if dim in own.coords and dim in reference.coords:
            order = _order(name, dim, own.coords[dim][0], reference.coords[dim][0])
            array = array if order is None else array.take(order, axis)
    dims = (*(dim for dim in own.dims if dim not in reference.dims), *reference.dims)
    coords = {**own.coords, **reference.coords}
    if dims == own.dims and np.shares_memory(array, values):
        return values
    array = array.transpose([own.dims.index(dim) for dim in dims if dim in own.dims])
    array = np.expand_dims(array, [axis for axis, dim in enumerate(dims) if dim not in own.dims])
    kept = {dim: coords[dim] for dim in own.dims if dim in coords}
    return remembering(array, Origin(Labels(dims, kept)))


def _order(name: str, dim: Hashable, own: Array, wanted: Array) -> Array | None:
    """The indices that put ``own`` in the order of ``wanted``, or None if it already is."""
    if own.shape == wanted.shape:
        if _are_equal(own, wanted):
            return None
        order = np.argsort(own)[np.argsort(np.argsort(wanted))]
        if _are_equal(own[order], wanted):
            return order
    raise ValueError(
        f"{name} and the data have different coordinates along {dim!r}: {_ends(own)} against "
        f"{_ends(wanted)}. Align them with xarray first, or pass {name}.values"
    )


def _are_equal(first: Array, second: Array) -> bool:
    if first.dtype.kind == "f" and second.dtype.kind in "fiu":
        return np.allclose(
            first, second, rtol=1e-6, atol=1e-6 * float(np.ptp(second)) / second.size
        )
    return np.array_equal(first, second)


def _ends(values: Array) -> str:
    return f"{values.size} from {values[0]} to {values[-1]}"


def _is_convertible(array: Array) -> bool:
    try:
        np.asarray(array[(slice(1),) * array.ndim])
    except (TypeError, ValueError, RuntimeError):
        return False
    return True

"""What tells one job from another, so that no checkpoint or store goes on with other data.

A job's identity is the SHA-256 of a JSON description of what the user gave: arrays by their
values and labels, and settings as plain numbers and words. Nothing that was estimated from the
data enters it, so it is the same on every machine.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping, Set
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from l2l0ops._arrays import to_host

if TYPE_CHECKING:
    import xarray as xr

#: Of the description, and of the pipeline that a stopped run is in the middle of. Raise it when
#: either changes. Files of earlier versions then go through `l2l0ops._migrations`.
VERSION = 3

Job: TypeAlias = Mapping[str, object]
"""The name of a recipe, and each argument that bears on its result."""

#: The key, in the ``encoding`` of data that a command has prepared, of what they were made from.
SOURCE = "l2l0ops_source"

# Other words among the attributes, such as the file's name, only say where the data came from.
_MEANINGFUL_WORDS = ("beam", "quantity", "units")


def digest(value: object) -> str:
    """The identity of a job, or of any part of one."""
    text = json.dumps([VERSION, _described(value)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def labels_of(data: "xr.DataArray | xr.Dataset") -> dict[str, object]:
    """All that identifies labelled data but their values, which may yet have to be read."""
    return {
        "dims": [list(map(str, array.dims)) for array in arrays_in(data).values()],
        "attrs": [_meaningful(each.attrs) for each in (data, *arrays_in(data).values())],
        "coords": {
            str(name): [each.values, _meaningful(each.attrs)] for name, each in data.coords.items()
        },
    }


def _described(value: object) -> object:
    """``value`` as JSON can hold it. Arguments that are None are left out, as new ones are."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float | np.integer | np.floating):
        return float(value)
    if isinstance(value, slice):
        return _described([value.start, value.stop, value.step])
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, Set):
        return sorted(map(_described, value), key=str)
    if hasattr(value, "coords"):
        values = {name: array.values for name, array in arrays_in(value).items()}  # type: ignore[arg-type]
        return _described([labels_of(value), values])  # type: ignore[arg-type]
    if isinstance(value, Mapping):
        return {str(key): _described(item) for key, item in value.items() if item is not None}
    if callable(value):  # A user's function can only be known by its name.
        return getattr(value, "__qualname__", type(value).__qualname__)
    if dataclasses.is_dataclass(value):
        return _described(vars(value))
    if isinstance(value, np.ma.MaskedArray):
        return _described([value.filled(0), np.ma.getmaskarray(value)])
    array = to_host(value)  # type: ignore[arg-type]
    if array.dtype.kind == "O":  # Its bytes are addresses.
        return array.astype(str).tolist() if array.ndim else type(value).__qualname__
    content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return [array.dtype.str, array.shape, hashlib.sha256(content.data).hexdigest()]


def arrays_in(data: "xr.DataArray | xr.Dataset") -> "dict[str, xr.DataArray]":
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name="values")
    return {str(name): dataset[name] for name in sorted(dataset.data_vars, key=str)}


def _meaningful(attrs: Mapping[object, object]) -> dict[object, object]:
    return {
        name: value
        for name, value in attrs.items()
        if name in _MEANINGFUL_WORDS or isinstance(value, int | float | np.number)
    }

"""Which job a lazy image is, and whether a store that is already there goes on with it."""

import logging
import math
import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from l2l0ops import _migrations
from l2l0ops._arrays import Array
from l2l0ops._identity import digest
from l2l0ops._scheduler import SOLVED_PREFIX, Request, request_of, solved_here
from l2l0ops.io._store import RECORD_KEY, Store, store_attrs
from l2l0ops.io._store_files import has_other_files
from l2l0ops.io._zarr import replacement_of

# The attributes in which a result records what was chosen from the data.
_CHOICES = ("l2l0ops_parameters", "center")
_logger = logging.getLogger("l2l0ops")


def as_begun(
    path: Path, result: Any, arrange: Callable[[Any], xr.DataArray], *, force: bool
) -> tuple[xr.DataArray, str | None]:
    """The image to write for ``result``, as ``arrange`` lays it out, and its job if it has one.

    Automatic choices differ between machines and releases, and all slabs must share theirs. So
    a store that was begun for the same job is finished with the choices that it records.
    """
    image = arrange(result)
    request = request_of(result.data) if isinstance(result, xr.DataArray) else None
    job = _job_of(image, request)
    if job is None:
        return image, None

    def as_chosen_in(store: Store) -> xr.DataArray:
        attrs = store.image_attrs()
        is_same = all(str(attrs.get(key)) == str(image.attrs.get(key)) for key in _CHOICES)
        if request is None or is_same:
            return image
        _logger.warning("%s was begun with other automatic choices, which are kept", path)
        return arrange(result.copy(data=request.again(attrs)))

    target = Path(os.path.realpath(path))
    for place in (target, replacement_of(target)):
        record = store_attrs(place).get(RECORD_KEY, {})
        if not record.get("resumable"):
            continue
        store = Store(place, record["job"])
        if store.job == job:
            return as_chosen_in(store), job
        if not _migrations.is_earlier_store(record):
            continue
        is_alike = store.layout() == (image.shape, _thickness(image))
        if not is_alike or (request and not _migrations.was_given(request.fixed, record, store)):
            continue
        missing = store.missing()
        finished = sorted({*range(math.ceil(len(image) / _thickness(image)))} - {*missing})
        if not finished and not has_other_files(place):
            shutil.rmtree(place)  # It was stopped before it held anything.
        elif finished and (missing or not force):  # Force replaces a store that is whole.
            earlier = as_chosen_in(store)
            earlier = earlier.copy(data=solved_here(earlier.data))  # Once, for check and rest.
            if _migrations.is_of_these_data(store, finished, partial(_slab_of, earlier)):
                if missing:
                    _migrations.take_over(store, finished, job)
                return earlier, job if missing else store.job
    return image, job


def _job_of(image: xr.DataArray, request: Request | None) -> str | None:
    """None unless it derives from a recipe's lazy result: other names ignore a file's content."""
    layers = getattr(image.__dask_graph__(), "layers", ())
    if not any(str(name).startswith(SOLVED_PREFIX) for name in layers):
        return None
    values = image.data.name if request is None else request.job
    coords = [image[dim].values for dim in image.dims]
    return digest([values, _thickness(image), coords])[:32]


def _thickness(image: xr.DataArray) -> int:
    return int(max(image.data.chunks[0]))


def _slab_of(image: xr.DataArray, slab: int) -> Array:
    return image[slab * _thickness(image) :][: _thickness(image)].values

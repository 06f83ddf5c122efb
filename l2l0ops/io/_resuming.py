"""Which job a lazy image is, and whether a store that is already there goes on with it."""

import json
import logging
import math
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from l2l0ops import _migrations
from l2l0ops._identity import digest
from l2l0ops._scheduler import SOLVED_PREFIX, Request, request_of
from l2l0ops.io._store import RECORD_KEY, Store, store_attrs
from l2l0ops.io._store_files import has_other_files
from l2l0ops.io._zarr import replacement_of

_SLABS = "l2l0ops_slabs"
# The attributes in which a result records what was chosen from the data.
_CHOICES = ("l2l0ops_parameters", "center", _SLABS)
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
        return arrange(result.copy(data=request.again(attrs)))

    target = Path(os.path.realpath(path))
    for place in (target, replacement_of(target)):
        record = store_attrs(place).get(RECORD_KEY, {})
        if not record.get("resumable"):
            continue
        store = Store(place, record["job"])
        if store.job == job:
            return as_chosen_in(store), job
        if not _migrations.is_earlier_store(record) or not _is_laid_out_for(store, image):
            continue
        if request and not _migrations.was_given(request.fixed, record, store.image_attrs()):
            continue
        missing = store.missing()
        finished = sorted({*range(math.ceil(len(image) / _thickness(image)))} - {*missing})
        if not finished and not has_other_files(place):
            shutil.rmtree(place)  # It was stopped before it held anything.
        elif finished and (missing or not force):  # Force replaces a store that is whole.
            earlier = as_chosen_in(store)
            if _has_slabs_of(store, earlier, finished):
                return earlier, _taken_over(store, job, finished) if missing else store.job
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


def _is_laid_out_for(store: Store, image: xr.DataArray) -> bool:
    return store.layout() == (image.shape, _thickness(image))


def _has_slabs_of(store: Store, image: xr.DataArray, finished: list[int]) -> bool:
    """Solve one finished slab again, to see whether it came from the same data."""
    slab = max(finished, key=lambda slab: _migrations.variation(store.read_slab(slab)))
    start = slab * _thickness(image)
    solved = image[start : start + _thickness(image)].values
    return _migrations.is_same_slab(store.read_slab(slab), solved)


def _taken_over(store: Store, job: str, finished: list[int]) -> str:
    slabs = json.loads(store.image_attrs().get(_SLABS, "{}"))
    store.hand_over(job, {_SLABS: json.dumps(slabs | {"from_an_earlier_release": finished})})
    _logger.warning(
        "%s was begun by an earlier release, and keeps its %d finished slabs. One was solved "
        "again, and fits these data. The rest are prepared by this later version, and may "
        "differ a little from their neighbours",
        store.path.name,
        len(finished),
    )
    return job

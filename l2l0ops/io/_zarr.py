"""Write an image to Zarr, computing only the slabs that an earlier run did not finish."""

import itertools
import logging
import math
import os
import secrets
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from tqdm import tqdm

from l2l0ops._memory import format_bytes
from l2l0ops._scheduler import require_task_memory, run_tasks, solved_here
from l2l0ops._validation import import_extra
from l2l0ops.io._store import CHECKPOINT, RECORD_KEY, Store, is_store, store_attrs
from l2l0ops.io._store_files import has_other_files, remove_store

_SLAB_SIZE = 2**24
_logger = logging.getLogger("l2l0ops")


def check_target(path: Path, target: Path, *, force: bool) -> None:
    """Refuse what is in the way, unless it is a store that the same job could go on with."""
    for module in ("dask.array", "zarr"):
        import_extra(module, extra="distributed", purpose="Writing a Zarr store")
    if not target.exists() or _is_empty_folder(target):
        return
    if not is_store(target):
        raise OSError(f"cannot write {path}: it exists, and is not a Zarr store")
    if not force and not store_attrs(target).get(RECORD_KEY, {}).get("resumable"):
        raise FileExistsError(f"cannot write {path}: it exists; pass --force to replace it")


def write(path: Path, image: xr.DataArray, job: str | None, *, force: bool) -> None:
    """Write ``image``, whose first axis is the one to split, on Dask's current scheduler.

    Only a store with a ``job`` can be continued.
    """
    target = Path(os.path.realpath(path))
    if image.chunks is None:
        image = image.chunk({image.dims[0]: max(_SLAB_SIZE // math.prod(image.shape[1:]), 1)})
    thickness = max(image.data.chunks[0])
    slabs = image.data.rechunk((thickness, *[-1] * (image.ndim - 1)), method="tasks")
    require_task_memory(
        3 * thickness * image.nbytes / len(image),
        tasks=slabs.npartitions,
        what=f"Writing a slab of {thickness} slices",
        advice=f"make the slabs thinner, with .chunk({image.dims[0]}=N)",
    )
    store = Store(target, job or secrets.token_hex(16))
    if target.exists() and not store.is_there:
        store = _making_way(path, store, force=force, resumable=job is not None)
    missing = store.missing() if store.is_there else list(range(slabs.npartitions))
    _require_room(path, target.parent, image.nbytes * len(missing) / slabs.npartitions)
    if not store.is_there:
        store.create(image, thickness, resumable=job is not None)
    if missing:
        store.mark(complete=False)
        slabs = solved_here(slabs, store.path / CHECKPOINT)
    _fill(path, store, slabs, missing)
    shutil.rmtree(store.path / CHECKPOINT, ignore_errors=True)
    if "channel" in image.dims and path.name.lower().endswith(".ome.zarr"):
        store.add_viewers_copy(image)
    store.mark(complete=True)
    if store.path != target:
        old = target.rename(target.with_name(f"{target.name[:32]}.{secrets.token_hex(3)}.old"))
        store.path.rename(target)
        remove_store(old, heir=target)


def _making_way(path: Path, store: Store, *, force: bool, resumable: bool) -> Store:
    """Where to write when something else is there. A whole store stays until the new one is."""
    if _is_empty_folder(store.path):
        store.path.rmdir()
        return store
    if not force:
        cause = "was begun with other data, parameters or slabs" if resumable else "exists"
        raise FileExistsError(f"cannot write {path}: it {cause}; pass --force to replace it")
    if store_attrs(store.path).get("complete", True) or has_other_files(store.path):
        store = Store(replacement_of(store.path), store.job)
        if store.is_there or not store.path.exists():
            return store
        if not store_attrs(store.path) or has_other_files(store.path):
            raise FileExistsError(f"cannot write {path}: {store.path} is in the way; move it")
    shutil.rmtree(store.path)
    return store


def replacement_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.replacement")


def _fill(path: Path, store: Store, slabs: Any, missing: list[int]) -> None:
    import dask

    total = slabs.npartitions
    finished = itertools.count(total - len(missing) + 1)
    if len(missing) < total:
        _logger.info("%s already has %d of its %d slabs", path, total - len(missing), total)

    # On a terminal, one bar takes the place of a line for each slab.
    has_bar = sys.stderr.isatty() and total > 1 and _logger.isEnabledFor(logging.INFO)
    bar = tqdm(
        desc="Slabs", total=total, initial=total - len(missing), smoothing=0, disable=not has_bar
    )

    def report() -> None:
        bar.update()
        if total > 1 and not has_bar:
            _logger.info("Finished %d of %d slabs", next(finished), total)

    marks = slabs.map_blocks(
        _write_block,
        store,
        name=f"write-{secrets.token_hex(16)}",  # A scheduler must not recall an earlier write.
        chunks=(1,) * slabs.ndim,
        meta=np.empty((0,) * slabs.ndim, bool),
    )
    if missing:
        # Fusing would put an alias after each write, and a worker that died between the two
        # would have its finished slab solved again.
        with dask.config.set({"optimization.fuse.active": False}):
            tasks = marks.to_delayed().ravel()
        with bar:
            run_tasks(list(tasks[missing]), report)
    if lost := store.missing(verify=False):
        raise OSError(f"cannot write {path}: {len(lost)} slabs did not arrive; run it again")


def _write_block(values: NDArray[Any], store: Store, block_id: Any = None) -> NDArray[np.bool_]:
    store.write_slab(block_id[0], values)
    return np.ones((1,) * values.ndim, bool)


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())


def _require_room(path: Path, folder: Path, needed: float) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise OSError(
            f"cannot write {path}: it needs up to {format_bytes(needed)}, "
            f"but the disk has {format_bytes(free)} free"
        )

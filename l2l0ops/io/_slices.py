"""Write a volume as a folder with one TIFF file for each slice."""

import re
import secrets
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from l2l0ops._atomic import atomic_path
from l2l0ops._memory import available_memory, require_memory
from l2l0ops.io import _folder, _tiff
from l2l0ops.io._coordinates import stored_grid
from l2l0ops.io._narrowing import narrowed

_OWN_NAME = re.compile(r"slice(_t\d+)?(_z\d+)?(_c\d+)?\.tif")
_LETTERS = {"time": "t", "z": "z", "channel": "c"}


def check_target(path: Path, target: Path, *, force: bool) -> None:
    """Refuse a folder in which the slices would replace, or mix with, other pictures."""
    if not target.exists():
        return
    if not target.is_dir():
        raise OSError(f"cannot write {path}: it exists, and is not a folder")
    for file in target.iterdir():
        if file.suffix.lower() in _folder.TIFF_SUFFIXES and not _OWN_NAME.fullmatch(file.name):
            raise OSError(f"cannot write {path}: it holds {file.name}; name an empty folder")
    if not force and any(target.iterdir()):
        raise FileExistsError(f"cannot write {path}: it exists; pass --force to replace it")


def write(target: Path, image: xr.DataArray) -> None:
    """Write every slice aside, and only then replace the old ones. Other files stay."""
    draft = target.with_name(f".{target.name[:32]}.{secrets.token_hex(6)}.tmp")
    draft.mkdir()
    try:
        _write_slices(draft, image)
        if not target.exists():
            draft.rename(target)
            return
        for old in [file for file in target.iterdir() if _OWN_NAME.fullmatch(file.name)]:
            old.unlink()
        for new in list(draft.iterdir()):
            shutil.move(new, target / new.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_slices(folder: Path, image: xr.DataArray) -> None:
    grid = stored_grid(image)
    dims = [dim for dim in _LETTERS if dim in image.dims]
    digits = {dim: max(len(str(image.sizes[dim] - 1)), 4 if dim == "z" else 1) for dim in dims}
    # All the files must have one type, whatever each slice's own range.
    types = (image.dtype.name,) if image.dtype.name in _tiff.TYPES else ("float32",)
    first = image.dims[0]
    thickness = max(image.chunksizes.get(first, [1])) if first in dims else len(image)
    if image.chunks:  # As many chunks as fit are computed together, so that workers share them.
        thickness *= max(int(available_memory() / 8 * len(image) / image.nbytes // thickness), 1)
    for start in range(0, len(image), thickness):
        slab = image[start : start + thickness]
        require_memory(2 * slab.nbytes, what="A slab of the image", advice="use thinner chunks")
        slab = slab.compute()
        for place in np.ndindex(*(slab.sizes[dim] for dim in dims)):
            indices = dict(zip(dims, place, strict=True))
            plane = slab.isel(indices)
            name = "".join(
                f"_{_LETTERS[dim]}{index + start * (dim == first):0{digits[dim]}}"
                for dim, index in indices.items()
            )
            values = narrowed(plane.to_numpy(), types, "ImageJ")
            with atomic_path(folder / f"slice{name}.tif") as file:
                _tiff.write(file, plane.copy(data=values), grid)

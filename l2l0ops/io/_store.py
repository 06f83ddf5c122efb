"""A Zarr store that is written a slab at a time, and knows which slabs it has."""

import dataclasses
import json
import math
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops import _identity
from l2l0ops._validation import import_extra
from l2l0ops.io import _attributes, _ome_zarr
from l2l0ops.io._errors import ContentError

RECORD_KEY = "l2l0ops_store"
#: The folder in an unfinished store where a solve of all slabs together keeps its checkpoint.
CHECKPOINT = "l2l0ops_checkpoint"
_VERSION = 1
_CHUNK_SIZE = 2**22


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def store_attrs(path: Path) -> dict[str, Any]:
    """The attributes of a store that we wrote, and nothing for any other path."""
    try:
        attrs = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version = attrs[RECORD_KEY]["version"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if version != _VERSION:
        raise ContentError(
            f"has store version {version}, but this l2l0ops reads {_VERSION}; upgrade it"
        )
    return dict(attrs)


@dataclasses.dataclass(frozen=True)
class Store:
    """The store at the absolute ``path``, for as long as it belongs to ``job``."""

    path: Path
    job: str

    @property
    def is_there(self) -> bool:
        return store_attrs(self.path).get(RECORD_KEY, {}).get("job") == self.job

    def image_attrs(self) -> dict[str, Any]:
        return _attributes.from_netcdf(self._open("r")["image"].attrs)

    def read_slab(self, slab: int) -> NDArray[Any]:
        return np.asarray(self._open("r")["image"].blocks[slab])

    def layout(self) -> tuple[tuple[int, ...], int]:
        """The image's shape, and the thickness of a slab."""
        image = self._open("r")["image"]
        return image.shape, image.chunks[0]

    def hand_over(self, job: str, attrs: dict[str, str]) -> None:
        """Let ``job`` go on with the slabs that are there, and add ``attrs`` to the image's."""
        group = self._open()
        group["image"].attrs.update(attrs)
        group.attrs[RECORD_KEY] = _record(job, resumable=True)

    def create(self, image: xr.DataArray, thickness: int, *, resumable: bool) -> None:
        """Lay out an unfinished store. It appears under its name only when that is done."""
        zarr = import_extra("zarr", extra="distributed", purpose="Writing a Zarr store")
        draft = self.path.with_name(f".{self.path.name[:32]}.{secrets.token_hex(6)}.tmp")
        labels = image.coords.to_dataset().drop_encoding().copy()
        for variable in labels.variables.values():
            variable.attrs = _attributes.to_netcdf(variable.attrs)
        record = _record(self.job, resumable=resumable)
        try:
            labels.compute().to_zarr(draft, zarr_format=3, consolidated=False)
            group = zarr.open_group(draft, mode="r+")
            group.create_array(
                "image",
                shape=image.shape,
                dtype=image.dtype,
                chunks=_chunks(image.shape, thickness),
                dimension_names=list(map(str, image.dims)),
                compressors=zarr.codecs.ZstdCodec(checksum=True),
                fill_value=np.nan if image.dtype.kind == "f" else 0,
                attributes=_image_attrs(image),
            )
            slabs = math.ceil(len(image) / thickness)
            group.create_array(
                "finished", shape=(slabs,), dtype="uint8", chunks=(1,), dimension_names=["slab"]
            )
            version = {_attributes.VERSION_KEY: _attributes.FORMAT_VERSION}
            group.attrs.put({"complete": False, RECORD_KEY: record, **version})
            if "channel" not in image.dims:
                group.attrs["ome"] = _ome_zarr.description(image, "image")
            _sync(draft)
            draft.rename(self.path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def missing(self, *, verify: bool = True) -> list[int]:
        """The slabs that are not recorded as finished, or that have lost a file since.

        With ``verify`` every chunk is decoded, which also finds those that were damaged.
        """
        group = self._open("r")
        image = group["image"]
        count = math.prod(image.cdata_shape[1:])

        def is_whole(slab: int) -> bool:
            files = _chunk_files(self._folder(slab))
            if len(files) < count or not all(file.stat().st_size for file in files):
                return False
            try:
                for place in np.ndindex(image.cdata_shape[1:]) if verify else ():
                    image.blocks[(slab, *place)]
                return bool(group["finished"][slab])
            except (RuntimeError, ValueError):  # What the codecs raise.
                return False

        return [slab for slab in range(image.cdata_shape[0]) if not is_whole(slab)]

    def write_slab(self, slab: int, values: NDArray[Any]) -> None:
        """Record a slab as finished, once its values are safely on the disk."""
        group = self._open()
        # With every chunk written, even one of fill values, a missing file is a lost one.
        image = group["image"].with_config({"write_empty_chunks": True})
        # Zarr reads a chunk before it writes a part of it, and this one may be damaged.
        mark = self.path / "finished" / "c" / str(slab)
        for file in [mark, *_chunk_files(self._folder(slab))]:
            file.unlink(missing_ok=True)
        start = slab * image.chunks[0]
        image[start : start + len(values)] = values
        _sync(self._folder(slab))
        group["finished"][slab] = 1
        _sync(mark)

    def add_viewers_copy(self, image: xr.DataArray) -> None:
        """Copy a finished colour image into the order of axes that OME-Zarr demands."""
        group = self._open()
        source = group["image"]
        dims = _ome_zarr.viewers_dims(image)
        order = image.get_axis_num(dims)
        copy = group.create_array(
            _ome_zarr.VIEWERS_COPY,
            shape=[source.shape[axis] for axis in order],
            dtype=source.dtype,
            chunks=[source.chunks[axis] for axis in order],
            dimension_names=dims,
            fill_value=source.fill_value,
            overwrite=True,
        )
        for place in np.ndindex(source.cdata_shape):
            copy.blocks[tuple(place[axis] for axis in order)] = source.blocks[place].transpose(
                order
            )
        _sync(self.path / _ome_zarr.VIEWERS_COPY)
        group.attrs["ome"] = _ome_zarr.description(image, _ome_zarr.VIEWERS_COPY)

    def mark(self, *, complete: bool) -> None:
        self._open().attrs["complete"] = complete
        _sync(self.path / "zarr.json")

    def _folder(self, slab: int) -> Path:
        return self.path / "image" / "c" / str(slab)

    def _open(self, mode: str = "r+") -> Any:
        zarr = import_extra("zarr", extra="distributed", purpose="Writing a Zarr store")
        if not self.is_there:
            raise OSError(
                f"cannot write {self.path}: the store was removed or replaced, or a worker "
                "cannot see it. Every worker must reach it under that path"
            )
        return zarr.open_group(self.path, mode=mode)


def _record(job: str, *, resumable: bool) -> dict[str, object]:
    return {"version": _VERSION, "identity": _identity.VERSION, "job": job, "resumable": resumable}


def _image_attrs(image: xr.DataArray) -> dict[str, Any]:
    attrs = _attributes.to_netcdf(image.attrs)
    others = " ".join(str(name) for name in image.coords if name not in image.dims)
    return attrs | ({"coordinates": others} if others else {})


def _chunks(shape: tuple[int, ...], thickness: int) -> tuple[int, ...]:
    """A slab's thickness, and parts of a slice that are small enough to read one of."""
    sides = list(shape[1:])
    while thickness * math.prod(sides) > _CHUNK_SIZE and max(sides) > 64:
        sides[sides.index(max(sides))] = math.ceil(max(sides) / 2)
    return (thickness, *sides)


def _chunk_files(folder: Path) -> list[Path]:
    return [file for file in folder.rglob("*") if file.name.isdigit() and file.is_file()]


def _sync(path: Path) -> None:
    """Make a file or a tree survive a power cut."""
    if path.is_dir():
        for entry in path.iterdir():
            if entry.suffix != ".partial":  # Zarr's temporary files come and go.
                _sync(entry)
    if path.is_file() or os.name == "posix":
        descriptor = os.open(path, os.O_RDWR if path.is_file() else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

"""Follow HDF5 links and read datasets, without taking missing data for zeros."""

from __future__ import annotations

import dataclasses
import math
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops.io._calibrated import calibrated
from l2l0ops.io._errors import ContentError
from l2l0ops.io._h5py import h5py
from l2l0ops.io._lazy import Stored, check_array, count_bytes
from l2l0ops.io._notes import Notes
from l2l0ops.io._units import millimetres_in

_SCALES = ("scale_factor", "add_offset", "scaling_factor", "offset")


@dataclasses.dataclass(frozen=True)
class Hdf5Array:
    """A dataset that is read on demand."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    compressed_block: tuple[int, ...] | None = None

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        with h5py.File(self.path, "r") as file:
            return file[self.name][key]


def stored_array(dataset: h5py.Dataset) -> Hdf5Array:
    """Return a handle on ``dataset`` that outlives its open file."""
    _check(dataset)
    path = Path(dataset.file.filename).absolute()
    block = dataset.chunks if _filters(dataset) else None
    return Hdf5Array(path, dataset.name, dataset.shape, dataset.dtype, block)


def calibrated_array(dataset: h5py.Dataset) -> Stored:
    """Return `stored_array`, with the scale of netCDF's or NeXus's conventions applied."""
    stored = stored_array(dataset)
    attrs = {name: np.ravel(dataset.attrs[name]) for name in _SCALES if name in dataset.attrs}
    stated = {name: float(each[0]) for name, each in attrs.items() if each.dtype.kind in "iuf"}
    if "scale_factor" in stated or "add_offset" in stated:
        return calibrated(stored, (stated.get("add_offset", 0), stated.get("scale_factor", 1)))
    # NeXus adds its offset first, and may keep both in fields beside the values.
    name = posixpath.basename(dataset.name)
    is_plot = text(dataset.parent.attrs.get("NX_class")) == "NXdata"
    scale, offset = (
        number(dataset.parent, f"{name}_{field}", *[field] * is_plot) or stated.get(field)
        for field in ("scaling_factor", "offset")
    )
    if scale is None and not is_plot:  # Elsewhere, an offset may be a position.
        return stored
    return calibrated(stored, ((offset or 0) * (scale or 1), scale or 1))


def values(dataset: h5py.Dataset) -> NDArray[Any]:
    """Read the whole of a small dataset, such as the angles."""
    _check(dataset)
    require_memory(count_bytes(dataset), what=dataset.name, advice="check that the file is intact")
    return np.asarray(dataset[()])


def follow(group: h5py.Group, name: str) -> Any:
    """Return the object at ``name``, or None if there is none. A broken link is an error."""
    node = group
    for part in filter(None, name.split("/")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        child = node.get(part)
        if child is None:
            raise BrokenLinkError(_why_broken(node, part, link))
        node = child
    return node


def groups(parent: h5py.Group, nx_class: str) -> Iterator[h5py.Group]:
    """Yield the children of a NeXus class, passing over broken links."""
    for name, child in parent.items():
        if isinstance(child, h5py.Group):
            # Files written by hand often have the standard names, but no classes.
            by_name = "NXdetector" if "image_key" in child else "NX" + name.rstrip("0123456789")
            declared = text(child.attrs.get("NX_class"))
            if nx_class in ((declared,) if declared else (by_name, "NX" + name)):
                yield child


def numbers(group: h5py.Group | None, name: str) -> NDArray[np.float64]:
    """Return the values of an optional dataset in a row. There are none if it is not numeric."""
    dataset = None if group is None else group.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
        return np.zeros(0)
    return values(dataset).astype(np.float64).ravel() if dataset.size else np.zeros(0)


def number(group: h5py.Group | None, *names: str) -> float | None:
    """Return the first of ``names`` that holds one finite value, perhaps repeated."""
    for name in names:
        found = np.unique(numbers(group, name))
        if found.size == 1 and np.isfinite(found[0]):
            return float(found[0])
    return None


def energy(group: h5py.Group | None, *names: str) -> float | None:
    """Return the first of ``names`` that holds a photon energy, in keV."""
    for name in names:
        if group is not None and (found := numbers(group, name)).size:
            scale = {"kev": 1.0, "ev": 1e-3}.get(units(group[name]).lower(), 0)
            if 0 < (value := scale * float(np.median(found))) < math.inf:
                return value
    return None


def text(value: Any) -> str:
    """Return an attribute or a small dataset as a string; a list is joined by colons."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else None
    if isinstance(value, np.ndarray):
        return ":".join(map(text, value.ravel()))
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value).strip()


def units(dataset: h5py.Dataset) -> str:
    """Return a dataset's unit as the file spells it, or an empty string."""
    return text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def length(group: h5py.Group | None, names: tuple[str, ...], notes: Notes) -> float | None:
    """Return the first of ``names`` that holds a length, in mm and without its sign."""
    for name in names:
        dataset = None if group is None else group.get(name)
        if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
            continue
        value = abs(float(np.median(values(dataset)))) if dataset.size else 0
        if value == 0 or not math.isfinite(value):  # Acquisition software's placeholders.
            continue
        if scale := millimetres_in(units(dataset)):
            return value * scale
        notes.add(f"{dataset.name} = {value:g} is not used, since it has no unit of length")
    return None


class BrokenLinkError(ContentError):
    """A link leads nowhere."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}; copy the file again, with those that it links to")
        self.cause = cause


def _why_broken(group: h5py.Group, name: str, link: object) -> str:
    where = posixpath.join(group.name, name)
    if isinstance(link, h5py.ExternalLink):
        target = Path(group.file.filename).parent / link.filename
        state = f"is damaged or lacks {link.path}" if target.exists() else "is missing"
        return f"{where} links to {link.filename}, which {state}"
    if isinstance(link, h5py.SoftLink):
        follow(group.file if link.path.startswith("/") else group, link.path)
        return f"{where} links to {link.path}, which is missing"
    return f"{where} is damaged"


def _filters(dataset: h5py.Dataset) -> dict[int, str]:
    settings = dataset.id.get_create_plist()
    filters = map(settings.get_filter, range(settings.get_nfilters()))
    return {code: text(name) for code, _, _, name in filters}


def _check(dataset: Any) -> None:
    if not isinstance(dataset, h5py.Dataset):
        raise ContentError(
            f"{dataset.name} is a group, where an array was expected; "
            "name an array, as in 'FILE::/path/to/it'"
        )
    check_array(dataset, dataset.name)
    for code, name in _filters(dataset).items():
        if not h5py.h5z.filter_avail(code):
            raise ContentError(
                f"{dataset.name} is compressed by the HDF5 filter {code} ({name}), which is not "
                "installed; install hdf5plugin, or unpack the file with h5repack -f NONE"
            )
    if not dataset.is_virtual:
        return
    # HDF5 silently fills in the parts of a virtual dataset whose source it cannot open.
    own = Path(dataset.file.filename)
    for file_name, name in {(s.file_name, s.dset_name) for s in dataset.virtual_sources()}:
        places = [own] if file_name == "." else [file_name, Path(file_name).name]
        source = next((own.parent / p for p in places if (own.parent / p).is_file()), None)
        try:
            with h5py.File(source or own.parent / file_name, "r") as file:
                _check(file[name])
        except (OSError, KeyError):
            state = f"is damaged or lacks {name}" if source else "is missing"
            raise ContentError(
                f"{dataset.name} takes its data from {file_name}, which {state}; "
                "copy the linked files too"
            ) from None

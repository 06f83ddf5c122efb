"""Tell a Zarr store's own files from those that a user put in it, and remove only the first."""

import contextlib
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from l2l0ops.io._ome_zarr import VIEWERS_COPY
from l2l0ops.io._store import CHECKPOINT, is_store, store_attrs

_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_CHUNK = re.compile(r"(c|(c[./])?\d+([./]\d+)*)(\.\w+\.partial)?")
_logger = logging.getLogger("l2l0ops")


def has_other_files(store: Path) -> bool:
    """Whether ``store`` holds anything that was not written as a part of it."""
    own = set(_own_files(store))
    return any(file not in own for file in _files(store))


def remove_store(store: Path, *, heir: Path) -> None:
    """Remove ``store``. Other files in it move to the store ``heir``, or stay where they are."""
    for file in list(_own_files(store)):
        file.unlink()
    _remove_empty_folders(store)
    for entry in list(store.iterdir()) if store.exists() else []:
        # An array that was added may not fit the new image, and would make it unreadable.
        if not is_store(entry):
            _move(entry, heir / entry.name)
    _remove_empty_folders(store)
    if store.exists():
        _logger.warning("What had been added to %s is kept in %s", heir.name, store)


def _own_files(store: Path) -> Iterator[Path]:
    if not store_attrs(store):
        yield from _node_files(store)
        return
    yield store / "zarr.json"
    if _is_folder(store / CHECKPOINT):
        yield from _files(store / CHECKPOINT)
    for name in {"image", "finished", VIEWERS_COPY, *_coordinate_names(store)}:
        if (store / name).parent == store and is_store(store / name):
            yield from _node_files(store / name)


def _coordinate_names(store: Path) -> list[str]:
    try:
        image = json.loads((store / "image" / "zarr.json").read_bytes())
        names = [*image["dimension_names"], *image["attributes"].get("coordinates", "").split()]
    except (OSError, ValueError, KeyError):
        return []
    return [name for name in names if name != ".."]


def _node_files(node: Path) -> Iterator[Path]:
    """Yield the metadata and the chunks of a group or an array. Links are not followed."""
    if node.is_symlink():
        return
    yield from (node / name for name in _METADATA if (node / name).is_file())
    if _is_array(node):
        chunks = _files(node)
        yield from (file for file in chunks if _CHUNK.fullmatch(file.relative_to(node).as_posix()))
        return
    for child in filter(is_store, node.iterdir()):
        yield from _node_files(child)


def _is_array(node: Path) -> bool:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return bool(json.loads((node / "zarr.json").read_bytes())["node_type"] == "array")
    return (node / ".zarray").is_file()


def _files(folder: Path) -> Iterator[Path]:
    for entry in folder.iterdir():
        yield from _files(entry) if _is_folder(entry) else [entry]


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _move(source: Path, target: Path) -> None:
    if _is_folder(source) and _is_folder(target):
        for entry in list(source.iterdir()):
            _move(entry, target / entry.name)
    elif not target.exists() and not target.is_symlink():
        source.rename(target)


def _remove_empty_folders(folder: Path) -> None:
    if not _is_folder(folder):
        return
    for entry in list(folder.iterdir()):
        _remove_empty_folders(entry)
    if not any(folder.iterdir()):
        folder.rmdir()

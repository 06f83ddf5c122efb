"""The checkpoint of a solve across workers. Each writes its own blocks, so none has to move.

``state.npz`` holds the small arrays, and names the folder that has the blocks. It is replaced
last, so a stop at any moment leaves one whole checkpoint.
"""

import json
import secrets
import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._atomic import atomic_path
from l2l0ops.backends.scattered import Pool, Scattered, later, places

_VERSION = 1
# Saves are at least this many seconds apart, and take at most this share of the time.
_PERIOD, _SHARE_OF_TIME = 60.0, 0.05


class BlockCheckpoint:
    """In ``folder``, which every worker must reach, for the result of this ``name``.

    With no folder, nothing is saved.
    """

    def __init__(self, folder: Path | None, name: str, pool: Pool) -> None:
        self._folder = folder
        self._identity = [_VERSION, name]
        self._pool = pool
        self._due = time.monotonic() + _PERIOD

    @property
    def is_due(self) -> bool:
        return self._folder is not None and time.monotonic() >= self._due

    def save(self, arrays: Mapping[str, Any]) -> None:
        """Each of ``arrays`` is NumPy's, or `Scattered`, or a list of those."""
        assert self._folder is not None
        began = time.monotonic()
        blocks = self._folder / secrets.token_hex(6)
        blocks.mkdir(parents=True)
        writes = []

        def written(stem: str, vector: Scattered | list[Scattered]) -> object:
            if isinstance(vector, list):
                return [written(f"{stem}{slot}", each) for slot, each in enumerate(vector)]
            for index, block in enumerate(vector.blocks):
                writes.append(later(_write, block, blocks / f"{stem}-{index}.npy"))
            return {"stem": stem, "count": len(vector.blocks), "size": vector.shape[0]}

        small = {name: each for name, each in arrays.items() if isinstance(each, np.ndarray)}
        vectors = {name: written(name, arrays[name]) for name in arrays.keys() - small.keys()}
        self._pool.values(writes)
        record = {"identity": self._identity, "blocks": blocks.name, "vectors": vectors}
        with atomic_path(self._folder / "state.npz") as file:
            np.savez(file, record=json.dumps(record), allow_pickle=False, **small)
        for earlier in set(self._folder.glob("*/")) - {blocks}:
            shutil.rmtree(earlier, ignore_errors=True)
        now = time.monotonic()
        self._due = now + max(_PERIOD, (now - began) / _SHARE_OF_TIME)

    def load(self) -> dict[str, Any]:
        """What was saved, or nothing if that belongs to another result."""
        if self._folder is None or not (self._folder / "state.npz").exists():
            return {}
        with np.load(self._folder / "state.npz") as file:
            arrays = dict(file)
        record = json.loads(str(arrays.pop("record")))
        if record["identity"] != self._identity:
            return {}
        blocks = self._folder / record["blocks"]

        def read(entry: Any) -> object:
            if isinstance(entry, list):
                return [read(each) for each in entry]
            files = (blocks / f"{entry['stem']}-{k}.npy" for k in range(entry["count"]))
            pairs = zip(files, places(entry["count"]), strict=True)
            reads = [later(_read, file, at=place) for file, place in pairs]
            return Scattered(self._pool, reads, entry["size"])

        return arrays | {name: read(entry) for name, entry in record["vectors"].items()}


def _write(values: Array, path: Path) -> None:
    with atomic_path(path) as file:
        np.save(file, values)


def _read(path: Path) -> Array:
    try:
        return np.asarray(np.load(path))
    except (OSError, ValueError, EOFError) as error:
        raise OSError(
            f"cannot read the checkpoint's file {path}: {error}. Every worker must reach it; "
            f"or delete {path.parents[1]} to start afresh"
        ) from None

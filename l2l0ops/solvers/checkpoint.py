"""Saves a run, so that it can go on later exactly as if it had never stopped.

The file is a NumPy ``.npz`` of plain arrays, and is never read with pickle. Version 1 holds:

- ``format_version``;
- ``notes`` (JSON) and ``kept.*``, in which a job of several runs records where it is;
- ``digest`` and ``probes``: the problem's fingerprint;
- ``run.*``: the arrays of ``Descent.arrays``.
"""

import hashlib
import json
import tempfile
import time
import warnings
import zipfile
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._atomic import atomic_path
from l2l0ops.objective.part import Part
from l2l0ops.objective.term import Objective
from l2l0ops.solvers.bounds.limits import Bounds

FORMAT_VERSION = 1
SECONDS_BETWEEN_SAVES = 30.0
# Beyond this many unknowns the wait grows in proportion, so that saves stay a small part of a run.
_QUICKLY_SAVED = 2**23


class Fingerprint(NamedTuple):
    """Tells problems apart: exactly by their arrays, and to rounding by what their code does."""

    digest: str
    probes: NDArray[np.float64]

    def matches(self, other: "Fingerprint") -> bool:
        return self.digest == other.digest and np.allclose(self.probes, other.probes, 1e-5, 0)


def fingerprint(
    objective: Objective, x0: NDArray[Any] | None, settings: str, bounds: Bounds | None = None
) -> Fingerprint:
    digest, probes = hashlib.sha256(f"{objective.dims} {settings}".encode()), []
    # Unlike the newer generators, this one promises the same stream in every NumPy.
    noise = np.random.RandomState(0).standard_normal
    x = noise(objective._unknowns.size).astype(objective.dtype)
    if x0 is not None:
        probes.append(np.sum(np.abs(x0 * x), dtype=float))
    for part in objective._parts:
        arrays: list[Any] = [part.y]
        if part.is_constraint:
            digest.update(b"constraint")
        for loss in part.losses:
            digest.update(type(loss.function).__name__.encode())
            arrays += [loss.weight, loss.mu, *getattr(loss.function, "__dict__", {}).values()]
        for array in arrays:
            if isinstance(array, int | float | np.ndarray):
                digest.update(np.ascontiguousarray(array).tobytes())
        image = part.operator.forward(x) if part.operator.is_linear else _near_start(part, x, x0)
        mixed = np.sum(np.abs(image * noise(image.size)), dtype=float)
        probes += [mixed, *(part.loss.value(scale * image) for scale in (1e-3, 1.0, 1e3))]
    for side in bounds or ():
        digest.update(np.ascontiguousarray(side).tobytes())
    digest.update(str(len(probes)).encode())
    return Fingerprint(digest.hexdigest(), np.array(probes))


def _near_start(part: Part, noise: NDArray[Any], x0: NDArray[Any] | None) -> NDArray[Any]:
    """A nonlinear operator's value just beside the start, or at it if that is out of its domain."""
    start = np.zeros_like(noise) if x0 is None else x0
    nearby = start + 1e-2 * np.abs(noise) * np.where(start == 0, 1, start)
    with suppress(ArithmeticError, ValueError):
        if np.isfinite(value := part.operator.forward(nearby)).all():
            return value
    return np.nan_to_num(part.operator.forward(start))


class Checkpoint:
    """A checkpoint file, which is read at once if it exists.

    Attributes
    ----------
    notes, kept
        What JSON can hold, and arrays. Both are saved along with each run.
    is_for_job
        Whether several runs share the file. They then skip the save at their end.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        try:  # A folder that cannot be written to should fail now, not in an hour.
            tempfile.TemporaryFile(dir=self.path.parent).close()
        except OSError as error:
            raise type(error)(f"cannot write checkpoint {path}: {error.strerror}") from None
        self._saved = self._read() if self.path.exists() else {}
        self.notes: dict[str, Any] = json.loads(str(self._saved.get("notes", "{}")))
        self.kept = _with_prefix("kept.", self._saved)
        self.is_for_job = False
        self._has_failed = False
        self._fingerprint = Fingerprint("", np.zeros(0))
        self._last_save = time.monotonic()

    def claim(self, problem: Fingerprint) -> None:
        """Say which problem the file is for, and refuse one that was saved for another."""
        saved, self._fingerprint = self._saved, problem
        if saved and not problem.matches(Fingerprint(str(saved["digest"]), saved["probes"])):
            raise ValueError(
                f"checkpoint {self.path} comes from other data, parameters or start. "
                "Delete it to start afresh, or name another file"
            )

    def take_run(self) -> dict[str, NDArray[Any]]:
        """The arrays of the run that is waiting to be resumed, if any. They are given once."""
        saved, self._saved = self._saved, {}
        return _with_prefix("run.", saved)

    def is_due(self, unknowns: int = 0) -> bool:
        wait = SECONDS_BETWEEN_SAVES * max(unknowns / _QUICKLY_SAVED, 1)
        return time.monotonic() >= self._last_save + wait

    def save(self, run: dict[str, NDArray[Any]]) -> None:
        """Save ``run``. A failure is only a warning: the result is smaller, and may still fit."""
        arrays: dict[str, Any] = {f"run.{name}": array for name, array in run.items()}
        arrays |= {f"kept.{name}": array for name, array in self.kept.items()}
        try:
            self._write(arrays)
        except OSError as error:
            if not self._has_failed:
                message = f"{error}. The run goes on, but what it does from here may not be saved"
                warnings.warn(message, stacklevel=2)
            self._has_failed = True
        self._last_save = time.monotonic()

    def _write(self, arrays: dict[str, Any]) -> None:
        with atomic_path(self.path) as temporary, temporary.open("wb") as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                notes=json.dumps(self.notes),
                **self._fingerprint._asdict(),
                **arrays,
            )

    def _read(self) -> dict[str, NDArray[Any]]:
        try:
            with self.path.open("rb") as file:
                saved = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            version = int(saved["format_version"])
            if version == FORMAT_VERSION and {"notes", "digest", "probes"} - saved.keys():
                raise KeyError("incomplete")
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"checkpoint {self.path} is damaged or is not a checkpoint ({error}). "
                "It was left as it is: name another file, or delete it"
            ) from error
        if version != FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {self.path} has format version {version}, and this l2l0ops reads "
                f"version {FORMAT_VERSION}. Upgrade l2l0ops"
            )
        return saved


def _with_prefix(prefix: str, saved: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {name.removeprefix(prefix): saved[name] for name in saved if name.startswith(prefix)}

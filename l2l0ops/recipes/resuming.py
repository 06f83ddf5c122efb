"""How far a recipe has got, kept in its checkpoint if it has one.

The notes hold ``trials``, then ``chosen`` and ``stage``. The kept arrays hold the best convex
solutions of the search, as ``trial0`` and so on, and then the final solve's as ``convex``. The
unknowns of a solution that has several are kept as ``convex/NAME``. Notes without a ``version``
are of version 1, whose recipes measured and prepared their data in simpler ways.
"""

import hashlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.objective.term import as_objective
from l2l0ops.solvers.checkpoint import Checkpoint, Fingerprint, fingerprint
from l2l0ops.tuning.model import Model, Solution, is_bounded
from l2l0ops.tuning.parameters import Chosen, Parameters, as_parameters, as_record, given_in

_VERSION = 2


def is_of_first_version(path: str | PathLike[str] | None) -> bool:
    """Whether a run is saved there whose problem must be posed as version 1 posed it."""
    if path is None or not Path(path).exists():
        return False
    return "version" not in Checkpoint(path).notes


class Progress:
    """A run's memory. With a ``path`` it is read from that file, which must be this problem's."""

    def __init__(
        self, model: Model, given: Parameters, path: str | PathLike[str] | None = None
    ) -> None:
        self.checkpoint = None if path is None else Checkpoint(path)
        self._notes: dict[str, Any] = {}
        self._kept: dict[str, NDArray[Any]] = {}
        if self.checkpoint is not None:
            self.checkpoint.claim(_fingerprint(model, given))
            self.checkpoint.is_for_job = True
            self._notes = self.checkpoint.notes
            self._kept = self.checkpoint.kept
            if not self.checkpoint.path.exists():
                self._notes["version"] = _VERSION

    @property
    def trials(self) -> dict[Chosen, float]:
        saved = self._notes.get("trials", ())
        return {Chosen.of(as_parameters(values)): score for values, score in saved}

    @trials.setter
    def trials(self, scores: dict[Chosen, float]) -> None:
        self._notes["trials"] = [(given_in(chosen), score) for chosen, score in scores.items()]

    @property
    def chosen(self) -> Chosen | None:
        values = self._notes.get("chosen")
        return None if values is None else Chosen.of(as_parameters(values))

    def settle(self, chosen: Chosen) -> None:
        """Record the end of the search, and free what it kept."""
        self._kept.clear()
        self._notes["chosen"] = given_in(chosen)

    @property
    def stage(self) -> int:
        return int(self._notes.get("stage", 0))

    @stage.setter
    def stage(self, index: int) -> None:
        self._notes["stage"] = index

    def keep(self, key: str, solution: Solution) -> None:
        if isinstance(solution, dict):
            self._kept.update({f"{key}/{name}": x for name, x in solution.items()})
        else:
            self._kept[key] = solution

    def kept(self, key: str, default: Solution) -> Solution:
        prefix = f"{key}/"
        parts = {n.removeprefix(prefix): x for n, x in self._kept.items() if n.startswith(prefix)}
        return parts or self._kept.get(key, default)

    def save(self, *, only_if_due: bool = False) -> None:
        if self.checkpoint is not None and (self.checkpoint.is_due or not only_if_due):
            self.checkpoint.save({})


def _fingerprint(model: Model, given: Parameters) -> Fingerprint:
    settled = Chosen.of(given)
    settings = f"{as_record(given)} {model.spacing}"
    if is_bounded(model.bounds):
        for limit in model.bounds:
            values = np.asarray(np.nan if limit is None else limit, float)
            settings += f" {hashlib.sha256(values.tobytes()).hexdigest()}"
    data = as_objective(model.data_term(settled.noise, settled.outlier_delta))
    return fingerprint(data, None, settings)

"""How far a recipe has got, kept in its checkpoint if it has one."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, cast

import numpy as np

from l2l0ops import _identity, _migrations
from l2l0ops._arrays import Array
from l2l0ops._identity import Job
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.constraint import Constraints, checked_constraints
from l2l0ops.objective.term import Term, as_objective
from l2l0ops.solvers.checkpoint import Checkpoint, Fingerprint, fingerprint
from l2l0ops.tuning.parameters import as_parameters, given_in
from l2l0ops.tuning.problem import Problem
from l2l0ops.tuning.samples import is_labelled

_WARM_START = "warm_start"


def job_of(recipe: str, arguments: Mapping[str, object]) -> Job:
    """The job of a recipe that was called with these ``arguments``: its ``locals()`` on entry."""
    shown_only = ("checkpoint", "show", "full_output")
    job = {name: _source(value) for name, value in arguments.items() if name not in shown_only}
    return job | {"recipe": recipe, "parameters": given_in(as_parameters(job["parameters"]))}


def _source(value: Any) -> object:
    return value.encoding.get(_identity.SOURCE, value) if is_labelled(value) else value


class Progress:
    """A run's memory. With a ``path`` it is read from that file, which must be this job's.

    Attributes
    ----------
    notes, arrays
        What JSON can hold, and named arrays. The runner fills them, and both are saved.
    checkpoint
        The file, in which the solver also saves its own state, or None.
    """

    def __init__(self, path: str | PathLike[str] | None, job: Job, problem: Problem) -> None:
        self.checkpoint = None if path is None else Checkpoint(path)
        self.notes: dict[str, Any] = {} if self.checkpoint is None else self.checkpoint.notes
        self.arrays: dict[str, Array] = {} if self.checkpoint is None else self.checkpoint.kept
        if self.checkpoint is not None:
            self._claim(self.checkpoint, job, problem)

    @property
    def warm_start(self) -> Array | None:
        """The image at which an earlier release was stopped, shaped as the model's, or None."""
        return self.arrays.get(_WARM_START)

    def forget_arrays(self) -> None:
        """Free what the search kept."""
        for name in self.arrays.keys() - {_WARM_START}:
            del self.arrays[name]

    def save(self, *, only_if_due: bool = False) -> None:
        if self.checkpoint is not None and (self.checkpoint.is_due() or not only_if_due):
            self.checkpoint.save({})

    def _claim(self, checkpoint: Checkpoint, job: Job, problem: Problem) -> None:
        path = checkpoint.path
        if self.notes.get("version", 0) > _identity.VERSION:
            raise ValueError(f"checkpoint {path} comes from a later l2l0ops. Upgrade to go on")
        is_earlier = _migrations.is_earlier_checkpoint(self.notes)
        if is_earlier:
            image = _migrations.warm_start(path, checkpoint.take_run(), self.arrays, _data(problem))
            self.notes.clear()
            self.arrays.clear()
            self.arrays.update({} if image is None else {_WARM_START: image})
        checkpoint.claim(_fingerprint(job))
        checkpoint.is_for_job = True
        self.notes["version"] = _identity.VERSION
        if is_earlier:
            self.save()


def _data(problem: Problem) -> _migrations.Data:
    model = problem.model
    dims = model.Op.dims
    seen = np.broadcast_to(0, dims)[problem.window].shape
    return _migrations.Data(dims, seen, model.dtype, model.predicted, model.y, model.weights)


def _fingerprint(job: Job) -> Fingerprint:
    """An operator can only be known by its products, and those only to rounding."""
    digest = _identity.digest({**job, "Op": None, "constraints": None})
    if "Op" not in job:
        return Fingerprint(digest, np.zeros(0))
    terms = [Term(job["Op"], LeastSquares())]
    constraints = checked_constraints(cast(Constraints, job.get("constraints")))
    if constraints:
        digest = _identity.digest([digest, [(each.lower, each.upper) for each in constraints]])
    terms += [Term(each.Op, LeastSquares()) for each in constraints]
    probes = [fingerprint(as_objective(term), None, "").probes for term in terms]
    return Fingerprint(digest, np.concatenate(probes))

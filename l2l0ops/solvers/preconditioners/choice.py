"""Picks the preconditioner for a run."""

from collections.abc import Sequence
from functools import partial

from l2l0ops._arrays import Array
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators.adapters import Operator
from l2l0ops.operators.distributed import DistributedMap
from l2l0ops.operators.joint import Unknown
from l2l0ops.operators.nodes import Bank
from l2l0ops.operators.stencil_algebra import is_stencil
from l2l0ops.solvers.diagonal import is_uneven, operators_on
from l2l0ops.solvers.preconditioners.base import Preconditioner
from l2l0ops.solvers.preconditioners.blocks import Automatic, BlockScales, Blockwise
from l2l0ops.solvers.preconditioners.cosine import CosinePreconditioner
from l2l0ops.solvers.preconditioners.jacobi import Jacobi
from l2l0ops.solvers.preconditioners.probing import Probing, Scaling
from l2l0ops.solvers.preconditioners.renewal import Renewed
from l2l0ops.solvers.symbols import is_convolution


def is_preconditioned(
    choice: Operator | str | None, parts: Sequence[Part], unknowns: Sequence[Unknown]
) -> bool:
    """Whether a run with this choice may apply a preconditioner."""
    if len(unknowns) > 1 or not all(part.operator.is_linear for part in parts):
        return True
    return (
        _automatic(parts, unknowns, unknowns[0]) is not None
        if isinstance(choice, str)
        else choice is not None
    )


def make_preconditioner(
    choice: Operator | str | None, state: ObjectiveState, scales: BlockScales | None
) -> Preconditioner | None:
    """``scales`` are those of the unknowns, if there are several."""
    if isinstance(choice, Preconditioner):
        return choice
    if choice is not None and not isinstance(choice, str):
        return _Given(choice, state)
    make = partial(_made, choice, state, scales)
    return make() if state.is_linear else Renewed(state, make)


def _made(
    choice: str | None, state: ObjectiveState, scales: BlockScales | None
) -> Preconditioner | None:
    own: list[Automatic | None] = []
    for unknown in state.unknowns:
        unasked = None if state.is_linear else Scaling
        kind = _automatic(state.parts, state.unknowns, unknown) if choice else unasked
        own.append(None if kind is None else kind(state, unknown))
    if scales is None and not state.unknowns[0].is_packed:
        return own[0]
    return Blockwise(state, scales or BlockScales(), own) if scales or own[0] else None


def _automatic(
    parts: Sequence[Part], unknowns: Sequence[Unknown], unknown: Unknown
) -> type[Automatic] | None:
    operators = operators_on(unknown, parts, unknowns)
    if any(isinstance(operator, DistributedMap) for operator in operators.values()):
        return None
    descriptions = [operator.describe() for operator in operators.values()]
    if any(is_convolution(each) or isinstance(each, Bank) for each in descriptions):
        return CosinePreconditioner
    if not all(map(is_stencil, descriptions)):
        return Probing
    return Jacobi if any(is_uneven(*each) for each in operators.items()) else None


class _Given(Preconditioner):
    """The user's own operator."""

    def __init__(self, Op: Operator, state: ObjectiveState) -> None:
        self._state = state
        operators = [part.operator for part in state.parts]
        like = next((each for each in operators if isinstance(each, DistributedMap)), operators[0])
        self._operator = like.part(Op, name="preconditioner")
        if self._operator.shape != (state.size, state.size):
            raise ValueError(
                f"preconditioner must have shape {(state.size,) * 2}, got {self._operator.shape}"
            )

    def apply(self, vector: Array) -> Array:
        backend = self._state.backend
        out = backend.zeros(self._state.size, self._state.dtype)
        return backend.copy(self._operator.forward(vector), out)

    def explanation(self) -> str:
        return f"the {self._operator} that was given"

"""Puts several unknowns on one footing, whatever their units."""

from collections.abc import Mapping, Sequence

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators.joint import Unknown, members_of
from l2l0ops.solvers.preconditioners.base import Preconditioner, is_time_to_adapt
from l2l0ops.solvers.preconditioners.cosine import CosinePreconditioner
from l2l0ops.solvers.preconditioners.jacobi import Jacobi
from l2l0ops.solvers.preconditioners.probing import Probing

Automatic = CosinePreconditioner | Jacobi | Probing


class BlockScales:
    """For each unknown, the step that best inverts its own block of A(x) on a random vector r.

    That is rᵀA r / ‖A r‖². It follows the terms' mean curvatures. Only a Jacobian is probed again.
    """

    def __init__(self) -> None:
        self._probes: list[tuple[list[Part], Array, Array]] = []

    def at(self, state: ObjectiveState) -> Array:
        if not (self._probes and state.is_linear):
            self._probes = [_probe(state, unknown) for unknown in state.unknowns]
        means = state.mean_curvatures()
        scales = np.zeros(len(self._probes))
        for index, (parts, along, across) in enumerate(self._probes):
            curvatures = np.array([means[part] for part in parts])
            if not curvatures @ along > 0:  # Its terms are flat for now, as inside a Box.
                curvatures = np.ones(len(parts))
            square = curvatures @ across @ curvatures
            scales[index] = curvatures @ along / square if square > 0 else 1.0
        return scales


class Blockwise(Preconditioner):
    """Each unknown's own preconditioner, if it has one, or else a number."""

    def __init__(
        self,
        state: ObjectiveState,
        scales: BlockScales,
        own: Sequence[Automatic | None],
    ) -> None:
        self._state = state
        self._scales = scales
        self._blocks = list(zip(state.unknowns, own, strict=True))
        self._steps = np.ones(len(own))
        self._factors = np.ones(len(own))

    def apply(self, vector: Array) -> Array:
        device = self._state.backend.device
        stretches = []
        for (unknown, own), factor in zip(self._blocks, self._factors.tolist(), strict=True):
            values = unknown.values(vector)
            scaled = factor * (values if own is None else own.apply(values))
            stretches.append(device.put(unknown.stretch(scaled), self._state.dtype))
        return device.xp.concat(stretches)

    def explanation(self) -> str:
        return "; ".join(
            f"for {unknown.name!r}, "
            + ("a scale for its units" if own is None else own.explanation())
            for unknown, own in self._blocks
        )

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:
        if is_time_to_adapt(iteration):
            self._steps = self._scales.at(state)
        for index, (_, own) in enumerate(self._blocks):
            if own is not None:
                own.update(state, iteration, held)
            unit = None if own is None else own.unit
            self._factors[index] = self._steps[index] if unit is None else unit

    def arrays(self) -> dict[str, Array]:
        arrays = {"block_steps": self._steps}
        for index, (_, own) in enumerate(self._blocks):
            learnt = {} if own is None else own.arrays()
            arrays |= {f"block{index}.{name}": array for name, array in learnt.items()}
        return arrays

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self._steps = arrays["block_steps"]
        for index, (_, own) in enumerate(self._blocks):
            prefix = f"block{index}."
            if own is not None:
                own.resume({n.removeprefix(prefix): a for n, a in arrays.items() if prefix in n})


def _probe(state: ObjectiveState, unknown: Unknown) -> tuple[list[Part], Array, Array]:
    """The parts on an unknown, with rᵀq and qᵀq for the q = OpᴴOp r of each."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], np.prod(unknown.dims)).astype(state.dtype)
    responses = {}
    for part in state.parts:
        if (operator := members_of(part.operator, state.unknowns).get(unknown)) is not None:
            responses[part] = operator.adjoint(operator.forward(signs)).real.astype(float)
    along = np.array([np.einsum("i,i", signs, each) for each in responses.values()])
    across = np.array(
        [[np.einsum("i,i", a, b) for a in responses.values()] for b in responses.values()]
    )
    return list(responses), along, across

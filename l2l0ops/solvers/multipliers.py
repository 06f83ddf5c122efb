"""The multipliers and weights of an augmented Lagrangian (Hestenes, 1969; Powell, 1969).

Each row c of a constraint adds ρ/2 · distance(c·x + s, [lower, upper])² to the objective, where ρs
is its multiplier. Once that sum is roughly minimised, the shift s becomes the excess of c·x + s
over the interval. When the shifts stop changing, x is feasible and optimal, whatever ρ is.

ρ only sets the speed. It is the objective's own curvature across the constraint, 1/Σⱼ(cⱼ²/Aⱼⱼ),
times one stiffness for all rows. So the units of the rows and of the unknowns do not matter.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array, to_host
from l2l0ops.objective.part_state import PartState
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators.joint import members_of
from l2l0ops.operators.sensitivity import squared
from l2l0ops.solvers.diagonal import diagonal, is_even

# A constraint that is k times as stiff as the objective gains a factor of 1 + k in each round, and
# a round takes √k times the iterations. The product is least near 4.
STIFFNESS = 4.0


class Change(NamedTuple):
    """How far the shifts are from settling: their next change v, which is zero at the solution.

    Attributes
    ----------
    relative
        The largest, beside the size of what its row adds up.
    energy
        Σ ρv², at a stiffness of 1.
    """

    relative: float
    energy: float


class _Rows:
    """One constraint. Its arrays are flat and in NumPy, with a value for each row.

    Attributes
    ----------
    weights
        ρ at a stiffness of 1.
    norms
        For each unknown, the squared norms of the rows' entries on it.
    """

    def __init__(self, state: PartState, unknowns: int) -> None:
        self.state = state
        (self._loss,) = state.part.losses
        misfit = to_host(state.misfit)
        self._y = np.zeros((), misfit.dtype) if state.part.y is None else state.part.y
        self.shift = np.zeros_like(misfit)
        self.weights = np.ones(misfit.size)
        self.norms = np.zeros((unknowns, misfit.size))

    def excess(self, *, is_shifted: bool) -> Array:
        """How far each row lies beyond its interval, with or without its shift."""
        misfit = to_host(self.state.misfit)
        return self._loss.majorant(misfit if is_shifted else misfit - self.shift).slope

    def sizes(self, mean_squares: Array) -> Array:
        """The size of each row's value, of its summands or of its shift, whichever is largest."""
        values = to_host(self.state.misfit) - self.shift + self._y
        summands = np.sqrt(mean_squares @ self.norms)
        return np.maximum(np.maximum(abs(values), summands), abs(self.shift))

    def impose(self, stiffness: float | None = None) -> None:
        """Give the state the shifts, and with a ``stiffness`` also new weights."""
        (loss,) = self.state.part.losses
        if stiffness is not None:
            loss = replace(self._loss, weight=stiffness * self.weights.reshape(loss.dimsd))
        self.state.revise(loss, self._y - self.shift)


class Multipliers:
    """Those of all constraints. Whatever reads the iterate expects it to have been measured."""

    def __init__(self, state: ObjectiveState) -> None:
        self._state = state
        self._constraints = [_Rows(each, len(state.unknowns)) for each in state.constraints]
        self.stiffness = STIFFNESS

    @property
    def cost(self) -> float:
        """What the constraints add to the objective."""
        return sum(rows.state.cost for rows in self._constraints)

    @property
    def violation(self) -> float:
        """The furthest that any row lies beyond its interval."""
        return max(float(abs(rows.excess(is_shifted=False)).max()) for rows in self._constraints)

    def weigh(self) -> None:
        """Find the weights, from the objective's curvature at the iterate."""
        state = self._state
        terms = [part for part in state.parts if not part.is_constraint]
        slacks = {u: _inverse(diagonal(state, u, terms), math.prod(u.dims)) for u in state.unknowns}
        for rows in self._constraints:
            slack = np.zeros(rows.shift.size)
            part = rows.state.part
            for unknown, operator in members_of(part.operator, state.unknowns).items():
                entries, own = squared(operator).forward, slacks[unknown]
                norms = entries(np.ones(own.size))
                if is_even(part, operator):  # Uneven weights would spoil its preconditioner.
                    norms[:] = norms.mean()
                rows.norms[state.unknowns.index(unknown)] = norms
                is_uniform = is_even(part, operator) or own.min() == own.max()
                slack += norms * own.mean() if is_uniform else entries(own)
            rows.weights = _inverse(slack, slack.size)
            rows.impose(self.stiffness)

    def change(self) -> Change:
        mean_squares = np.array([np.mean(abs(each) ** 2) for each in self._values(self._state.x)])
        relative = energy = 0.0
        for rows in self._constraints:
            change = abs(rows.excess(is_shifted=True) - rows.shift)
            sizes = np.maximum(rows.sizes(mean_squares), np.finfo(change.dtype).tiny)
            relative = max(relative, float(np.max(change / sizes)))
            energy += float(rows.weights @ change**2)
        return Change(relative, energy)

    def update(self, growth: float) -> None:
        """End a round, and multiply the stiffness by ``growth``."""
        self.stiffness *= growth
        for rows in self._constraints:
            rows.shift = (rows.excess(is_shifted=True) / growth).astype(rows.shift.dtype)
            rows.impose(None if growth == 1 else self.stiffness)

    def distance_to_feasible(self, on_free_elements: Callable[[Array], Array]) -> float:
        """A lower bound on the distance to any feasible point, in multiples of the size of x.

        The violation V = Σ ρv²/2 has a convex root, so it cannot vanish within 2V/‖∇V‖ of x.
        """
        state = self._state
        twice_violation = 0.0
        gradient = np.zeros(state.size, state.dtype)
        for rows in self._constraints:
            excess = rows.excess(is_shifted=False)
            twice_violation += float(rows.weights @ abs(excess) ** 2)
            gradient += rows.state.part.operator.adjoint(rows.weights * excess)
        free = on_free_elements(state.backend.device.put(gradient))
        pairs = zip(self._values(free), self._values(state.x), strict=True)
        reach = sum(float(np.linalg.norm(slope) * np.linalg.norm(x)) for slope, x in pairs)
        return twice_violation / reach if reach else math.inf if twice_violation else 0.0

    def arrays(self) -> dict[str, Array]:
        arrays = {"stiffness": np.array(self.stiffness)}
        for index, rows in enumerate(self._constraints):
            arrays |= {f"constraint{index}.{name}": getattr(rows, name) for name in _SAVED}
        return arrays

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self.stiffness = float(arrays["stiffness"])
        for index, rows in enumerate(self._constraints):
            vars(rows).update({name: arrays[f"constraint{index}.{name}"] for name in _SAVED})
            rows.impose(self.stiffness)

    def _values(self, vector: Array) -> list[Array]:
        return [unknown.values(to_host(vector)) for unknown in self._state.unknowns]


_SAVED = ("shift", "weights", "norms")


def _inverse(values: Array, size: int) -> Array:
    """Of each of ``size`` values. Where there is nothing to go by, that of the others' mean."""
    is_known = values > 0
    usual = values[is_known].mean() if is_known.any() else 1.0
    return np.broadcast_to(1 / np.where(is_known, values, usual), size).copy()

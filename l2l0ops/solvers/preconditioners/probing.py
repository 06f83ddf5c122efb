"""Preconditions operators of unknown structure, if a trial shows that it pays."""

from collections.abc import Callable, Mapping

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators import nodes
from l2l0ops.operators.evaluation import padded
from l2l0ops.operators.joint import Unknown, members_of
from l2l0ops.solvers.preconditioners.base import Preconditioner
from l2l0ops.solvers.preconditioners.cosine import CosinePreconditioner
from l2l0ops.solvers.symbols import symbol_of

# By now the gradient holds only what is slow to converge. A run that ends sooner pays nothing.
_TRIAL_AT = 8
# A candidate is kept if it gains more in its steps than the plain gradient does in its own.
_CANDIDATE_STEPS = 4
_PLAIN_STEPS = 6
# One that is nearer than this to a multiple of the identity is not worth a trial.
_LEAST_CONTRAST = 10.0
_FIRST_PROBES = 4
_PROBES = 16
_LARGEST_CONDITION = 1e12

_UNTRIED, _NOTHING, _FILTER, _DIAGONAL = range(4)


class Probing(Preconditioner):
    """Tries a cosine filter and a diagonal for one unknown, in a few conjugate gradient steps."""

    def __init__(self, state: ObjectiveState, unknown: Unknown) -> None:
        self._state = state
        self._unknown = unknown
        self._outcome = _UNTRIED
        self.chosen: CosinePreconditioner | Diagonal | None = None

    def apply(self, vector: Array) -> Array:
        return vector if self.chosen is None else self.chosen.apply(vector)

    def explanation(self) -> str:
        if self._outcome == _UNTRIED:
            return f"none yet: an operator cannot be read, so it is probed at iteration {_TRIAL_AT}"
        if self.chosen is None:
            return "none: an operator cannot be read, and in a trial no filter or scaling paid"
        return f"{self.chosen.explanation()}, which paid in a trial"

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:
        if self.chosen is not None:
            self.chosen.update(state, iteration, held)
        elif self._outcome == _UNTRIED and iteration >= _TRIAL_AT:
            self._try(iteration, held)

    def arrays(self) -> dict[str, Array]:
        learnt = {} if self.chosen is None else self.chosen.arrays()
        return learnt | {"trial": np.array(self._outcome)}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self._outcome = int(arrays.get("trial", _UNTRIED))
        if self._outcome in (_FILTER, _DIAGONAL):
            self.chosen = self._candidate(self._outcome)
            self.chosen.resume(arrays)

    def _candidate(self, kind: int) -> "CosinePreconditioner | Diagonal":
        if kind == _FILTER:
            return CosinePreconditioner(self._state, self._unknown, measures_all=True)
        return Diagonal(self._state, self._unknown)

    def _try(self, iteration: int, held: float) -> None:
        self._outcome = _NOTHING
        best = None
        for kind in (_FILTER, _DIAGONAL):
            candidate = self._candidate(kind)
            candidate.update(self._state, iteration, held)
            if candidate.contrast < _LEAST_CONTRAST:
                continue
            if best is None:
                best = self._gain(lambda vector: vector, _PLAIN_STEPS)
            if (gain := self._gain(candidate.apply, _CANDIDATE_STEPS)) > best:
                best = gain
                self._outcome = kind
                self.chosen = candidate

    def _gain(self, precondition: Callable[[Array], Array], steps: int) -> float:
        """How far a few conjugate gradient steps in this unknown would lower the majorant."""
        state, unknown = self._state, self._unknown
        backend = state.backend

        def widened(values: Array) -> Array:
            stretch = backend.device.put(unknown.stretch(values), state.dtype)
            return padded(stretch, [unknown.span], (state.size,))

        residual = widened(unknown.values(state.gradient))
        search = 0 * residual
        gain = 0.0
        energy = 1.0
        for _ in range(steps):
            scaled = widened(precondition(unknown.values(residual)))
            energy, earlier = backend.dot(residual, scaled), energy
            search = backend.combine([1.0, energy / earlier], [scaled, search])
            bent = state.bend(search)
            curvature = backend.dot(search, bent)
            if not (energy > 0 and curvature > 0):
                break
            gain += energy * energy / curvature
            residual = backend.combine([1.0, -energy / curvature], [residual, bent])
        return gain


class Diagonal(Preconditioner):
    """The inverse of A(x)'s diagonal, which is the mean square of Opᴴ times random signs.

    Attributes
    ----------
    contrast
        The spread of the diagonal, beyond what the probes' own noise would give.
    """

    unit = 1.0

    def __init__(self, state: ObjectiveState, unknown: Unknown) -> None:
        self._device = state.backend.device
        self._unknown = unknown
        self._inverse: Array | None = None
        self._on_host = np.zeros(0)
        self.contrast = 1.0

    def apply(self, vector: Array) -> Array:
        assert self._inverse is not None
        return self._inverse * vector

    def explanation(self) -> str:
        return "a scale for each element, from the operators' column norms"

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:
        if self._inverse is not None:
            return
        rng = np.random.default_rng(0)
        halves = [self._probed(state, rng, _FIRST_PROBES) for _ in range(2)]
        floor = max(half.max() for half in halves) / _LARGEST_CONDITION or 1.0
        logarithms = [np.log(half + floor) - np.log(half + floor).mean() for half in halves]
        # What two independent estimates share is true. Take two deviations to either side.
        self.contrast = float(np.exp(4 * max(np.mean(logarithms[0] * logarithms[1]), 0) ** 0.5))
        total = halves[0] + halves[1]
        if self.contrast >= _LEAST_CONTRAST:
            total += self._probed(state, rng, _PROBES - 2 * _FIRST_PROBES)
        real = np.finfo(state.dtype).dtype
        self.resume({"diagonal": (_PROBES / (total + floor)).astype(real)})

    def arrays(self) -> dict[str, Array]:
        return {"diagonal": self._on_host}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self._on_host = arrays["diagonal"]
        self._inverse = self._device.put(self._on_host)

    def _probed(self, state: ObjectiveState, rng: np.random.Generator, count: int) -> Array:
        total = np.zeros(np.prod(self._unknown.dims))
        for part, curvature in state.mean_curvatures().items():
            operator = members_of(part.operator, state.unknowns).get(self._unknown)
            if operator is None:
                continue
            if _is_uniform(node := operator.describe()):
                # Its signs would take more memory than the solve, which never stores differences.
                mean = sum(term.mean() for term in symbol_of(operator, node.dims))
                total += count * curvature * mean
                continue
            for _ in range(count):
                signs = rng.choice([-1.0, 1.0], operator.shape[0])
                total += curvature * np.abs(operator.adjoint(signs)) ** 2
        return total


def _is_uniform(node: nodes.Node) -> bool:
    """Whether it is made of differences that treat all pixels alike, but for the borders."""
    if isinstance(node, nodes.Stack | nodes.Chain):
        return all(map(_is_uniform, node.members))
    is_number = isinstance(node, nodes.Diagonal) and np.size(node.values) == 1
    return is_number or isinstance(node, nodes.Stencils)

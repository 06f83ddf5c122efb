"""Confirms that a small gradient means a small error in every element of x.

Where the terms see an element weakly, its gradient is small however wrong it is. Jacobi's step
∇F/diag A(x) has no such blind spot, as it is in the units of x. So it is held to the same ``tol``,
beside the size of x. Where the diagonal is even this asks nothing new, and is not worked out.
"""

from collections.abc import Mapping

import numpy as np

from l2l0ops._arrays import Array, to_host
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators.joint import Unknown
from l2l0ops.solvers.diagonal import EVEN, diagonal, has_plain_curvature, is_even, operators_on


class Accuracy:
    """The second test of convergence. It costs nothing until the gradient has met the first."""

    def __init__(self, state: ObjectiveState) -> None:
        self._state = state
        self._diagonal: Array | None = None

    @property
    def has_objected(self) -> bool:
        """Of a run that has not converged: whether the gradient was ever small enough."""
        return self._diagonal is not None

    def confirms(self, gradient: Array, tol: float, references: list[float]) -> bool:
        """``references`` has the gradient norm that ``tol`` is relative to, for each unknown."""
        if self._diagonal is None:
            if self._needs_no_probes(gradient, tol):
                return True
            self._diagonal = self._state.backend.device.put(self._found())
        pairs = zip(self._state.unknowns, references, strict=True)
        misses = [not self._is_near(gradient, tol, *pair) for pair in pairs]
        return not self._on_any_rank(any(misses))

    def arrays(self) -> dict[str, Array]:
        return {} if self._diagonal is None else {"accuracy": to_host(self._diagonal)}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        if "accuracy" in arrays:
            self._diagonal = self._state.backend.device.put(arrays["accuracy"])

    def _needs_no_probes(self, gradient: Array, tol: float) -> bool:
        """Whether all terms are even, or those that are already hold x firmly enough."""
        state = self._state
        is_open = []
        for unknown in state.unknowns:
            operators = operators_on(unknown, state.parts, state.unknowns)
            even = [p for p, op in operators.items() if has_plain_curvature(p) and is_even(p, op)]
            if len(even) < len(operators):
                least = float(diagonal(state, unknown, even)[0])
                slope, x = gradient[unknown.span], state.x[unknown.span]
                is_open.append(self._norm(slope) > least * EVEN * tol * self._norm(x))
        return not self._on_any_rank(any(is_open))

    def _norm(self, vector: Array) -> float:
        return self._state.backend.dot(vector, vector) ** 0.5

    def _is_near(self, gradient: Array, tol: float, unknown: Unknown, reference: float) -> bool:
        assert self._diagonal is not None
        backend = self._state.backend
        xp = backend.device.xp
        curvatures = self._diagonal[unknown.span]
        divisors = xp.where(curvatures > 0, curvatures, xp.full_like(curvatures, np.inf))
        step = gradient[unknown.span] * (1 / divisors)
        x = self._state.x[unknown.span]
        typical = self._norm(curvatures) / backend.length(x) ** 0.5
        # The second size stands in where x is zero. With an even diagonal it gives the first rule.
        size = max(self._norm(x), reference / typical if typical else 0.0)
        return self._norm(step) <= EVEN * tol * size

    def _on_any_rank(self, is_so: bool) -> bool:
        return bool(self._state.backend.total(np.array([float(is_so)]))[0])

    def _found(self) -> Array:
        state = self._state
        found = np.empty(state.size)
        for unknown in state.unknowns:
            own = diagonal(state, unknown, state.parts)
            found[unknown.span] = np.repeat(own, 2) if unknown.is_packed and own.size > 1 else own
        return found

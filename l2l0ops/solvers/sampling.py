"""Draws from the Gaussian at a minimum, by perturbation (Papandreou and Yuille, 2010).

The majorant's matrix is A = Σ Opᴴ C Op, with a curvature C for each term. With white noise w for
each, b = Σ Opᴴ √C w has the covariance A. So A⁻¹b, found by conjugate gradients, has A⁻¹.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from l2l0ops._arrays import Array, DType, namespace_of, reshaped, to_host
from l2l0ops._misfit import users_stacklevel
from l2l0ops._validation import integer
from l2l0ops.objective.loss import Loss
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import GRADIENT_SLOT, ObjectiveState
from l2l0ops.objective.term import Objective, Term
from l2l0ops.objective.unknowns import Solution, Values
from l2l0ops.operators.krylov import ritz_pairs
from l2l0ops.solvers.conjugate_gradients import conjugate_gradients
from l2l0ops.solvers.diagonal import diagonal
from l2l0ops.solvers.loose_edges import LooseEdges
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.preconditioners.probing import TRIAL_AT

# The squared error of a draw in A's norm bounds that of any measurement, in units of its variance.
# The gain of the last few iterations estimates it (Hestenes and Stiefel, 1952).
_ERROR = 1e-2
_DELAY = 10
_MOST_ITERATIONS = 2000
_LANCZOS_STEPS = 60

Root = Callable[[Array], Array]
"""The product with the square root of a curvature."""


def sample(objective: Term | Objective, x: Values, count: int, *, seed: int = 0) -> Solution:
    """Draw from the Gaussian at the minimum ``x`` whose precision is the majorant's curvature.

    The spread of any measurement over the draws is its error. For a quadratic objective they are
    exact draws from the posterior. They leave out the prior's own bias and other local minima, and
    know nothing of bounds and constraints.

    Parameters
    ----------
    objective
        A negative log posterior. So a least-squares term needs the weight 1/σ² of its noise.
    x
        Its minimum.
    count
        The number of draws. Each costs about as much as a solve.
    seed
        The same seed gives the same draws, and a larger ``count`` begins with them.

    Returns
    -------
    array
        Of the shape ``(count, *x.shape)``, or a dictionary of such arrays for named unknowns.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.diag([1.0, 10.0]), lo.LeastSquares(), y=[3.0, 40.0])
    >>> draws = lo.sample(F, lo.MMSubspace(F).solve().x, 400)
    >>> draws.std(axis=0).round(1)
    array([1. , 0.1])
    """
    count = integer("count", count, minimum=1)
    rng = np.random.default_rng(integer("seed", seed, minimum=0))
    gaussian = Gaussian(objective, x, rng)
    found = [gaussian.moved_by(gaussian.noise(rng)) for _ in range(count)]
    if isinstance(found[0], dict):
        return {name: _stacked([each[name] for each in found]) for name in found[0]}
    stacked = _stacked(found)
    is_flat = getattr(x, "ndim", None) == 1
    return reshaped(stacked, (count, -1)) if is_flat else stacked


class Gaussian:
    """The Gaussian at the minimum x. A draw is x, `moved_by` a force of `noise`.

    Parameters
    ----------
    edges
        Some parts whose curvature is not the majorant's.
    error
        The squared error that a draw may have, in the norm of the precision.
    """

    def __init__(
        self,
        objective: Term | Objective,
        x: Values,
        rng: np.random.Generator,
        edges: Sequence[LooseEdges] = (),
        error: float = _ERROR,
    ) -> None:
        solver = MMSubspace(objective, preconditioner="auto")
        if solver._comm is not None:
            raise ValueError("sample does not work across MPI ranks")
        solver.setup(x, tol=0)
        iteration = solver._started().iteration
        self._state = state = iteration.state
        self._unknowns = solver._unknowns
        self._edges = edges
        self._error = error
        _require_seen(state)
        roots: dict[Part, Root] = {each.part: each.root for each in edges}
        self._roots = {
            part: roots.get(part) or _root_of_curvature(part, to_host(state.x))
            for part in state.parts
        }
        # A preconditioner that holds a trial does so on the gradient, which is all but zero here.
        state.columns[GRADIENT_SLOT] = self.noise(rng)
        iteration.adapt(TRIAL_AT)
        preconditioner = iteration.preconditioner
        self._precondition = preconditioner.apply if preconditioner else lambda v: v

    def noise(self, rng: np.random.Generator) -> Array:
        """A force whose covariance is the precision."""
        state = self._state
        total = sum(
            part.operator.adjoint(root(_white(part, state.dtype, rng)))
            for part, root in self._roots.items()
        )
        return state.backend.device.put(np.asarray(total), state.dtype)

    def moved_by(self, force: Array) -> Solution:
        """x + A⁻¹·force."""
        state = self._state
        backend = state.backend
        change = backend.zeros(state.size, state.dtype)
        gains: deque[float] = deque(maxlen=_DELAY)
        first = 0.0
        moves = conjugate_gradients(backend, self._bend, force, self._precondition)
        for count, move in enumerate(moves, start=1):
            change = backend.combine([1.0, move.size], [change, move.direction], change)
            gains.append(move.gain)
            first = first or move.gain
            is_exact = move.gain < (100 * state.epsilon) ** 2 * first
            if is_exact or (count >= _DELAY and sum(gains) < self._error):
                break
            if count == _MOST_ITERATIONS:
                warnings.warn(
                    f"A draw was still changing after {count} iterations, so the spread is too "
                    "small. The objective holds some combination of the elements only very weakly.",
                    RuntimeWarning,
                    stacklevel=users_stacklevel(),
                )
                break
        return self._unknowns.shaped(backend.combine([1.0, 1.0], [state.x, change]))

    def _bend(self, vector: Array) -> Array:
        bent = self._state.bend(vector)
        for each in self._edges:
            bent -= each.excess(vector)
        return bent


def _require_seen(state: ObjectiveState) -> None:
    for unknown in state.unknowns:
        if not diagonal(state, unknown, state.parts).all():
            raise ValueError(
                f"no term holds some elements of {unknown.name or 'x'}, so their error is "
                "infinite. Add a prior that covers them"
            )


def _white(part: Part, dtype: DType, rng: np.random.Generator) -> Array:
    """White noise like the part's residual."""
    size, dtype = part.operator.shape[0], part.operator.product_dtype(dtype)
    white = rng.standard_normal(size)
    return (white + 1j * rng.standard_normal(size) if dtype.kind == "c" else white).astype(dtype)


def _root_of_curvature(part: Part, x: Array) -> Root:
    z = part.residual(x)
    ends = np.cumsum([math.prod(loss.dimsd) for loss in part.losses])[:-1]
    roots = [_root(*pair) for pair in zip(part.losses, np.split(z, ends), strict=True)]

    def product(white: Array) -> Array:
        pieces = zip(roots, np.split(white, ends), strict=True)
        return np.concatenate([root(piece) for root, piece in pieces], dtype=white.dtype)

    return product


def _root(loss: Loss, z: Array) -> Root:
    if loss.function.separable:
        return partial(np.multiply, np.sqrt(loss.curvatures(z)))
    return partial(_by_lanczos, loss.majorant(z).bend)


def _by_lanczos(bend: Callable[[Array], Array], white: Array) -> Array:
    """√C·white for a full matrix C, within the Krylov space of ``white``."""
    values, vectors = ritz_pairs(bend, white, _LANCZOS_STEPS)
    return (np.sqrt(np.maximum(values, 0)) * (vectors.conj() @ white)) @ vectors


def _stacked(arrays: list[Array]) -> Array:
    return namespace_of(arrays[0]).stack(arrays)

"""Draws from the Gaussian at a minimum, by perturbation (Papandreou and Yuille, 2010).

The majorant's matrix is A = Σ Opᴴ C Op, with a curvature C for each term. With white noise w for
each, b = Σ Opᴴ √C w has the covariance A. So A⁻¹b, found by conjugate gradients, has A⁻¹.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from l2l0ops._arrays import Array, namespace_of, reshaped, to_host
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
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.preconditioners.probing import TRIAL_AT

# The squared error of a draw in A's norm bounds that of any measurement, in units of its variance.
# The gain of the last few iterations estimates it (Hestenes and Stiefel, 1952).
_ERROR = 1e-2
_DELAY = 10
_MOST_ITERATIONS = 2000
_LANCZOS_STEPS = 60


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
    found = list(islice(draws(objective, x, seed=seed), count))
    if isinstance(found[0], dict):
        return {name: _stacked([each[name] for each in found]) for name in found[0]}
    stacked = _stacked(found)
    is_flat = getattr(x, "ndim", None) == 1
    return reshaped(stacked, (count, -1)) if is_flat else stacked


def draws(
    objective: Term | Objective, x: Values, *, seed: int = 0, niter: int | None = None
) -> Iterator[Solution]:
    """Those of :func:`sample`, one at a time and without end.

    With ``niter``, each stops after that many iterations at most, and its spread may be too small.
    """
    rng = np.random.default_rng(integer("seed", seed, minimum=0))
    solver = MMSubspace(objective, preconditioner="auto")
    if solver._comm is not None:
        raise ValueError("sample does not work across MPI ranks")
    solver.setup(x, tol=0)
    iteration = solver._started().iteration
    state = iteration.state
    _require_seen(state)
    roots = [(part, _root_of_curvature(part, to_host(state.x))) for part in state.parts]

    def perturbation() -> Array:
        total = sum(part.operator.adjoint(root(rng)) for part, root in roots)
        return state.backend.device.put(np.asarray(total), state.dtype)

    # A preconditioner that holds a trial does so on the gradient, which is all but zero here.
    state.columns[GRADIENT_SLOT] = perturbation()
    iteration.adapt(TRIAL_AT)
    precondition = iteration.preconditioner.apply if iteration.preconditioner else lambda v: v
    while True:
        yield solver._unknowns.shaped(_solved(state, perturbation(), precondition, niter))


def _solved(
    state: ObjectiveState, target: Array, precondition: Callable[[Array], Array], niter: int | None
) -> Array:
    """x + A⁻¹·target."""
    backend = state.backend
    change = backend.zeros(state.size, state.dtype)
    gains: deque[float] = deque(maxlen=_DELAY)
    first = 0.0
    for count, move in enumerate(conjugate_gradients(state, target, precondition), start=1):
        change = backend.combine([1.0, move.size], [change, move.direction], change)
        gains.append(move.gain)
        first = first or move.gain
        is_exact = move.gain < (100 * state.epsilon) ** 2 * first
        if is_exact or (count >= _DELAY and sum(gains) < _ERROR) or count == niter:
            break
        if count == _MOST_ITERATIONS and niter is None:
            warnings.warn(
                f"A draw was still changing after {count} iterations, so the spread is too small. "
                "The objective holds some combination of the elements only very weakly.",
                RuntimeWarning,
                stacklevel=users_stacklevel(),
            )
            break
    return backend.combine([1.0, 1.0], [state.x, change])


def _require_seen(state: ObjectiveState) -> None:
    for unknown in state.unknowns:
        if not diagonal(state, unknown, state.parts).all():
            raise ValueError(
                f"no term holds some elements of {unknown.name or 'x'}, so their error is "
                "infinite. Add a prior that covers them"
            )


def _root_of_curvature(part: Part, x: Array) -> Callable[[np.random.Generator], Array]:
    """What draws noise whose covariance is the part's curvature at ``x``."""
    z = part.residual(x)
    ends = np.cumsum([math.prod(loss.dimsd) for loss in part.losses])[:-1]
    roots = [_root(*pair) for pair in zip(part.losses, np.split(z, ends), strict=True)]

    def draw(rng: np.random.Generator) -> Array:
        white = rng.standard_normal(z.size)
        if z.dtype.kind == "c":
            white = white + 1j * rng.standard_normal(z.size)
        pieces = zip(roots, np.split(white, ends), strict=True)
        return np.concatenate([root(piece) for root, piece in pieces], dtype=z.dtype)

    return draw


def _root(loss: Loss, z: Array) -> Callable[[Array], Array]:
    if loss.function.separable:
        return partial(np.multiply, np.sqrt(loss.curvatures(z)))
    return partial(_by_lanczos, loss.majorant(z).bend)


def _by_lanczos(bend: Callable[[Array], Array], white: Array) -> Array:
    """√C·white for a full matrix C, within the Krylov space of ``white``."""
    values, vectors = ritz_pairs(bend, white, _LANCZOS_STEPS)
    return (np.sqrt(np.maximum(values, 0)) * (vectors.conj() @ white)) @ vectors


def _stacked(arrays: list[Array]) -> Array:
    return namespace_of(arrays[0]).stack(arrays)

"""A nonlinear and a constrained problem, against SciPy's L-BFGS-B, to the same cost.

The peer gets its own plain NumPy code for the cost and the gradient, with the same operators.
"""

from functools import partial
from unittest.mock import patch

import numpy as np
import pylops
import scipy.ndimage
import scipy.optimize
import scipy.special

import l2l0ops as lo
from l2l0ops.operators.reuse import reusing
from l2l0ops.tomography.phantom import shepp_logan
from tests.benchmarks.measure import iterations_until, timed
from tests.benchmarks.table import faster

_NEAR = 1.001
_VIOLATION = 1e-3
# The shares of a spectrum's photons, and their attenuations beside that at its mean energy.
_SHARES, _ATTENUATIONS = np.array([0.2, 0.5, 0.3]), np.array([2.0, 0.9, 0.5])


def nonlinear(quick):
    size = 32 if quick else 256
    for views in (size // 2, size // 8):
        yield from _polychromatic(size, views)


def _polychromatic(size, views):
    grid = lo.Grid((size, size))
    beam = lo.ParallelBeam(np.arange(views) * np.pi / views, columns=3 * size // 2)
    R = lo.Projector(grid, beam, dtype="float64")
    unit = 12 / size
    lengths = shepp_logan(grid).sinogram(beam)
    y = np.random.default_rng(0).normal(_hardened(unit, lengths)[0], 0.01)
    hardening = lo.Nonlinear(
        lambda u: _hardened(unit, u)[0],
        lambda u: pylops.Diagonal(_hardened(unit, u)[1]),
        dims=R.dimsd,
    )
    delta, weight = 0.01, 2e-4 * (views / 128) ** 0.5
    F = lo.Term(hardening @ R, lo.LeastSquares(), y=y)
    F += lo.Term(lo.Differences(R.dims), lo.Hyperbolic(delta), weight=weight, group_axis=0)

    def cost_and_gradient(x):
        value, slope = _hardened(unit, R @ x.reshape(R.dims))
        cost, gradient = _total_variation(x.reshape(R.dims), delta, weight)
        return cost + np.sum((value - y) ** 2) / 2, (gradient + R.H @ (slope * (value - y))).ravel()

    for name, bounds in (("", None), (", x ≥ 0", (0, None))):
        solver = lo.MMSubspace(F, bounds=bounds, preconditioner="auto")
        goal = _NEAR * solver.solve(niter=300).cost[-1]
        steps = int(np.argmax(solver.finalize().cost <= goal))
        ours = timed(partial(solver.solve, niter=steps, tol=0), 3)
        theirs = timed(partial(_lbfgsb, cost_and_gradient, np.zeros(size**2), bounds, goal), 3)
        products = _calls(R, partial(solver.solve, niter=steps, tol=0))
        work = f"{products} / {2 * theirs.result.nfev} products"
        case = f"Polychromatic CT {size}², {views} views, TV{name}"
        yield faster(case, "L-BFGS-B", ours, theirs, work)


def constrained(quick):
    size = 24 if quick else 256
    rng = np.random.default_rng(0)
    fields = scipy.ndimage.gaussian_filter(
        rng.standard_normal((4, size, size)), (0, *[size / 20] * 2)
    )
    truth = np.round(2 * scipy.special.softmax(3 * fields / fields.std(), axis=0)) + 1e-9
    truth /= truth.sum(axis=0)
    mix = pylops.MatrixMult(rng.random((8, 4)), otherdims=(size, size))
    y = rng.normal(mix @ truth, 0.05)
    delta, weight = 0.02, 1e-3
    D = lo.Differences(truth.shape, axes=(1, 2))
    F = lo.Term(mix, lo.LeastSquares(), y=y)
    F += lo.Term(D, lo.Hyperbolic(delta), weight=weight, group_axis=0)
    adds_up = lo.Constraint(pylops.Sum(truth.shape, axis=0), 1, 1)
    solver = lo.MMSubspace(F, bounds=(0, None), constraints=[adds_up])
    goal = _NEAR * solver.solve(niter=300).cost[-1]

    def cost_and_gradient(x):
        misfit = mix @ x - y
        cost, gradient = _total_variation(x, delta, weight)
        return cost + np.sum(misfit**2) / 2, gradient + mix.H @ misfit

    def is_reached(x):
        x = x.reshape(truth.shape)
        return abs(x.sum(axis=0) - 1).max() <= _VIOLATION and cost_and_gradient(x)[0] <= goal

    def watched(watch):
        x = solver.setup(tol=0)
        while solver.reason is None:
            watch(x := solver.step(x))

    steps = iterations_until(is_reached, watched)
    ours = timed(partial(solver.solve, niter=steps, tol=0), 3)
    with reusing(mix) as record:
        solver.solve(niter=steps, tol=0)
    peers = []
    for stiffness in (1, 4, 16):  # The peer is given the best of these.
        rounds = partial(_with_multipliers, cost_and_gradient, truth.shape, stiffness, is_reached)
        peers.append(timed(rounds, 1, warm_up=False))
    theirs = min(peers, key=lambda timing: timing.seconds)
    work = f"{round(record.products)} / {2 * theirs.result} products"
    case = f"Unmixing 4 × {size}² on the simplex, TV"
    yield faster(case, "L-BFGS-B with multipliers", ours, theirs, work)


def _hardened(unit, lengths):
    """The line integrals that a spectrum gives for these lengths, and their derivatives."""
    arriving = _SHARES * np.exp(-unit * np.multiply.outer(lengths, _ATTENUATIONS))
    total = arriving.sum(axis=-1)
    return -np.log(total), unit * (arriving @ _ATTENUATIONS) / total


def _total_variation(x, delta, weight):
    """Its value and gradient, over the last two axes."""
    down = np.diff(x, axis=-2, append=x[..., -1:, :])
    across = np.diff(x, axis=-1, append=x[..., -1:])
    root = np.sqrt(1 + (down**2 + across**2) / delta**2)
    slope = weight / delta**2 / root
    divergence = np.diff(slope * down, axis=-2, prepend=0) + np.diff(slope * across, prepend=0)
    return weight * np.sum(root - 1), -divergence


def _lbfgsb(cost_and_gradient, start, bounds, goal=-np.inf, niter=5000):
    def stop_at_goal(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    return scipy.optimize.minimize(
        cost_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds and scipy.optimize.Bounds(bounds[0], np.inf),
        callback=stop_at_goal,
        options={"maxiter": niter, "ftol": 0, "gtol": 0},
    )


def _with_multipliers(cost_and_gradient, shape, stiffness, is_reached):
    """The evaluations that an augmented Lagrangian takes, in rounds of 20 iterations."""
    x, shift, evaluations = np.zeros(shape), np.zeros(shape[1:]), 0

    def augmented(flat):
        cost, gradient = cost_and_gradient(flat.reshape(shape))
        excess = flat.reshape(shape).sum(axis=0) - 1 + shift
        return cost + stiffness * np.sum(excess**2) / 2, (gradient + stiffness * excess).ravel()

    while not is_reached(x) and evaluations < 1000:
        result = _lbfgsb(augmented, x.ravel(), (0, None), niter=20)
        x = result.x.reshape(shape)
        shift += x.sum(axis=0) - 1
        evaluations += result.nfev
    return evaluations


def _calls(R, task):
    """The projections and back projections that ``task`` makes."""
    with (
        patch.object(R, "_matvec", wraps=R._matvec) as forward,
        patch.object(R, "_rmatvec", wraps=R._rmatvec) as adjoint,
    ):
        task()
    return forward.call_count + adjoint.call_count

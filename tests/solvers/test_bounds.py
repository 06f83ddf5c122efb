import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from l2l0ops.tomography.phantom import porous_phantom

RULES = [
    lo.MemoryGradient(0),
    lo.MemoryGradient(1),
    lo.MemoryGradient(3),
    lo.NonlinearCG(),
    lo.LBFGS(),
    lo.HalfQuadratic(),
]


def iterates(solver, x0=None, **options):
    found = [solver.setup(x0, **options)]
    while solver.reason is None:
        found.append(solver.step(found[-1]))
    return np.array(found), solver.finalize()


def deblurring(rng, dtype="float64", potential=lo.Hyperbolic):
    truth = np.zeros((20, 24))
    truth[4:12, 5:15] = 1
    blur = lo.Blur(truth.shape, np.ones((3, 5)) / 15, dtype=dtype)
    y = (blur @ truth + rng.normal(0, 0.05, truth.shape)).astype(dtype)
    edges = lo.Differences(truth.shape, dtype=dtype)
    penalty = lo.Term(edges, potential(0.1), weight=0.002, group_axis=0)
    return lo.Term(blur, lo.LeastSquares(), y=y) + penalty


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_non_negative_least_squares_equals_scipy(rule, fused, rng):
    A, y = rng.standard_normal((60, 25)), rng.standard_normal(60)
    F = lo.Term(A, lo.LeastSquares(), y=y)
    result = lo.MMSubspace(F, bounds=(0, None), direction=rule, fused=fused).solve(tol=1e-9)
    expected = scipy.optimize.nnls(A, y)[0]
    assert result.converged
    assert_allclose(result.x, expected, atol=1e-7)
    assert_array_equal(result.x == 0, expected == 0)


@pytest.mark.parametrize("seed", range(8))
def test_arrays_of_bounds_equal_scipy(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 30)) * rng.uniform(0.2, 5, 30) + seed % 2
    y = 5 * rng.standard_normal(40)
    lower = np.where(rng.random(30) < 0.2, -np.inf, rng.uniform(-0.5, 0.2, 30))
    upper = np.where(rng.random(30) < 0.2, np.inf, rng.uniform(0.21, 0.6, 30))
    solver = lo.MMSubspace(lo.Term(A, lo.LeastSquares(), y=y), bounds=(lower, upper))
    result = solver.solve(rng.standard_normal(30), tol=1e-9)
    assert result.converged
    expected = scipy.optimize.lsq_linear(A, y, (lower, upper), method="bvls").x
    assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize("bounds", [(0, None), (0.1, 0.9), (-5, 0.7)])
@pytest.mark.parametrize(
    "options",
    [{}, {"preconditioner": "auto"}, {"inner": 2, "relaxation": 1.6}, {"direction": lo.LBFGS()}],
    ids=str,
)
def test_an_edge_preserving_problem_equals_scipy_and_stays_feasible(bounds, options, rng):
    F = deblurring(rng)
    path, result = iterates(lo.MMSubspace(F, bounds=bounds, **options), tol=1e-7)
    assert result.converged
    assert bounds[0] <= path.min()
    assert path.max() <= (bounds[1] or np.inf)
    assert (np.diff(result.cost) <= 1e-13).all()
    expected = scipy.optimize.minimize(
        F.value,
        result.x.ravel() + 0.01,
        jac=F.gradient,
        bounds=[bounds] * result.x.size,
        method="L-BFGS-B",
        options={"ftol": 1e-15, "gtol": 1e-9},
    )
    assert result.cost[-1] == pytest.approx(expected.fun, rel=1e-8)
    assert result.cost[-1] == pytest.approx(F.value(result.x), rel=1e-12)


@pytest.mark.parametrize("fused", [True, False])
def test_single_precision_keeps_bounds_that_it_cannot_hold(fused, rng):
    F = deblurring(rng, "float32", lo.GemanMcClure)
    path, result = iterates(lo.MMSubspace(F, bounds=(0.1, 0.7), fused=fused), tol=1e-4)
    assert result.converged
    assert path.dtype == np.float32
    assert 0.1 <= float(path.min()) < 0.100001
    assert 0.699999 < float(path.max()) <= 0.7


def test_denoising_with_no_penalty_clips(rng):
    y = rng.standard_normal((9, 11))
    F = lo.Term(pylops.Identity(y.shape), lo.LeastSquares(), y=y)
    upper = np.linspace(0, 1, 11)[np.newaxis]
    assert_allclose(lo.MMSubspace(F, bounds=(0, upper)).solve().x, np.clip(y, 0, upper))


def test_bounds_that_are_never_met_change_nothing(rng):
    F = deblurring(rng)
    free, bounded = (lo.MMSubspace(F, bounds=b).solve(niter=30) for b in (None, (-100, 100)))
    assert_allclose(bounded.cost, free.cost, rtol=1e-10)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_do_not_matter(scale, rng):
    A, y = rng.random((30, 20)), rng.standard_normal(30) + 1

    def solved(factor):
        F = lo.Term(factor * A, lo.LeastSquares(), y=y)
        return lo.MMSubspace(F, bounds=(0, None)).solve(niter=8).x * factor

    assert_allclose(solved(scale), solved(1.0), atol=1e-8)


def test_a_lensless_camera_takes_a_third_of_the_products_of_fista(rng):
    psf = np.maximum(scipy.ndimage.gaussian_filter(rng.standard_normal((32, 32)), 1.0), 0) ** 3
    crop = pylops.Pad((32, 32), ((16, 16), (16, 16))).H
    A = crop @ lo.Blur((64, 64), psf / psf.sum(), boundary="periodic")
    scene = np.pad(scipy.ndimage.zoom(rng.random((6, 6)) ** 3, 4, order=0), 20)
    y = A.matvec(scene.ravel()) + rng.normal(0, 2e-4, A.shape[0])

    top = np.ones(A.shape[1])
    for _ in range(20):
        top = A.rmatvec(A.matvec(top / np.linalg.norm(top)))
    x = ahead = np.zeros(A.shape[1])
    for count in range(500):
        following = np.maximum(ahead - A.rmatvec(A.matvec(ahead) - y) / np.linalg.norm(top), 0)
        ahead = following + count / (count + 3) * (following - x)
        x = following

    products = []
    counted = pylops.FunctionOperator(
        lambda v: products.append(1) or A.matvec(v),
        lambda z: products.append(1) or A.rmatvec(z),
        *A.shape,
    )
    F = lo.Term(counted, lo.LeastSquares(), y=y)
    result = lo.MMSubspace(F, bounds=(0, None)).solve(niter=160, tol=0)
    assert len(products) <= 1000 / 3
    assert result.cost[-1] <= F.value(x)


def test_a_stopped_run_goes_on_as_if_it_had_not_stopped(rng, tmp_path):
    F = deblurring(rng)
    solver = lo.MMSubspace(F, bounds=(0, 1), preconditioner="auto")
    solver.solve(niter=7, checkpoint=tmp_path / "run.npz")
    resumed = solver.solve(niter=20, checkpoint=tmp_path / "run.npz")
    assert_array_equal(resumed.x, solver.solve(niter=20).x)
    with pytest.raises(ValueError, match="other data, parameters or start"):
        lo.MMSubspace(F, bounds=(0, 2), preconditioner="auto").solve(
            checkpoint=tmp_path / "run.npz"
        )


def test_the_other_ways_in_take_bounds(rng):
    F = deblurring(rng, potential=lo.GemanMcClure)
    fit, penalty = F.terms
    assert lo.continuation(F, bounds=(0.2, None), niter=5).x.min() == 0.2
    assert lo.mmmg(fit.Op, fit.y, penalty, bounds=(0.2, None), niter=5)[0].min() == 0.2


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        ((1, 0), ValueError, r"lower of bounds must not exceed the upper \(0.0\), got 1.0"),
        (([0, 2, 0], 1), ValueError, r"must not exceed .* at index \(1,\)"),
        ((np.nan, 1), ValueError, "must be finite"),
        ((np.zeros(4), None), ValueError, r"must have shape \(3,\)"),
        (0, TypeError, "must be a pair"),
        ([(0, 1)] * 3, TypeError, "must be a pair"),
    ],
)
def test_bad_bounds_are_named(bounds, error, message):
    with pytest.raises(error, match=message):
        lo.MMSubspace(lo.Term(np.eye(3), lo.LeastSquares()), bounds=bounds)


def test_a_complex_unknown_has_no_bounds():
    with pytest.raises(TypeError, match="real unknown"):
        lo.MMSubspace(lo.Term(1j * np.eye(3), lo.LeastSquares()), bounds=(0, None))


def test_a_sharp_penalty_under_bounds_reaches_scipys_minimum(rng):
    """Its true curvature is far below its majorant's, which once shrank the steps to nothing."""
    grid = lo.Grid((48, 48))
    beam = lo.ParallelBeam(np.linspace(0, np.pi, 6, endpoint=False), columns=48)
    y = porous_phantom(grid).sinogram(beam) + rng.normal(0, 0.05, (6, 48))
    F = lo.Term(lo.Projector(grid, beam, dtype="float64"), lo.LeastSquares(), y=y)
    F += lo.Term(lo.Differences((48, 48)), lo.Hyperbolic(0.002), weight=5e-4, group_axis=0)
    F += lo.Term(pylops.Identity((48, 48)), lo.Hyperbolic(0.01), weight=6e-3)
    result = lo.MMSubspace(F, bounds=(0, None), preconditioner="auto").solve(niter=400, tol=0)
    polished = scipy.optimize.minimize(
        F.value,
        result.x.ravel(),
        jac=lambda x: F.gradient(x).ravel(),
        bounds=scipy.optimize.Bounds(0, np.inf),
        method="L-BFGS-B",
        options={"maxiter": 200, "ftol": 0},
    )
    assert result.cost[-1] - polished.fun < 1e-3

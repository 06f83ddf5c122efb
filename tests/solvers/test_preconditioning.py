import gc
import weakref
from itertools import islice

import numpy as np
import pylops
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import l2l0ops as lo
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.cosine_filter import cosine_filter
from l2l0ops.solvers.diagonal import row_magnitudes
from l2l0ops.solvers.symbols import symbol_of
from l2l0ops.tomography.phantom import shepp_logan
from tests.benchmarks.splitting import Deblurring
from tests.states import state_at


def gaussian(sigma):
    line = np.exp(-0.5 * (np.arange(-4, 5) / sigma) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def iterations(objective, preconditioner, tol=1e-5):
    result = lo.MMSubspace(objective, preconditioner=preconditioner).solve(niter=3000, tol=tol)
    assert result.converged
    return result


@pytest.mark.parametrize(
    ("Op", "tolerance"),
    [
        (lo.Differences((6, 9), sampling=(2.0, 0.5)), 1e-12),
        (pylops.Identity((6, 9)), 1e-12),
        (lo.Blur((48, 40), gaussian(1.2)), 0.01),
    ],
)
def test_symbol_is_what_the_operator_does_to_each_cosine(Op, tolerance, rng):
    x = rng.standard_normal(Op.dims)
    symbol = sum(symbol_of(LinearMap(Op), Op.dims))
    expected = Op.rmatvec(Op.matvec(x.ravel())).reshape(Op.dims)
    found = scipy.fft.idctn(symbol * scipy.fft.dctn(x))
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(
    ("dims", "shape"),
    [((64,), (64,)), ((13, 64), (15, 64)), ((20, 64, 128), (1, 64, 128)), ((9, 17, 5), (9, 18, 6))],
)
def test_the_cosine_filter_pads_filters_and_crops(dims, shape, dtype, rng):
    image, gains = rng.standard_normal(dims).astype(dtype), rng.random(shape, "f4")
    padded = np.pad(image, [(0, max(b - a, 0)) for a, b in zip(dims, shape, strict=True)])
    expected = scipy.fft.idctn(gains * scipy.fft.dctn(padded))[tuple(map(slice, dims))]
    assert_allclose(cosine_filter(image, gains), expected, atol=1e-5)


def test_a_projector_is_probed_once_and_can_still_be_freed():
    R = lo.Projector(lo.Grid((8, 8)), lo.ParallelBeam([0.0, 1.0], columns=12))
    (symbol,) = symbol_of(LinearMap(R), R.dims)
    assert symbol_of(LinearMap(R), R.dims)[0] is symbol
    assert symbol_of(LinearMap(R), R.dims, (9, 9))[0].shape == (9, 9)
    kept = weakref.ref(symbol)
    del R, symbol
    gc.collect()
    assert kept() is None


def test_a_blur_with_prime_sides_is_inverted_as_well_as_any(rng):
    def steps(size):
        blur = lo.Blur((size, size), gaussian(1.5))
        F = lo.Term(blur, lo.LeastSquares(), y=blur @ rng.random(blur.dims))
        return iterations(
            F + lo.Term(lo.Differences(blur.dims), lo.LeastSquares(), weight=1e-3), "auto"
        ).niter

    assert steps(47) <= 1.5 * steps(48)


@pytest.mark.parametrize("size", [64, 61])
def test_tomography_takes_far_fewer_iterations_to_the_same_minimum(size, rng):
    grid = lo.Grid((size, size))
    beam = lo.ParallelBeam(np.linspace(0, np.pi, 128, endpoint=False), columns=91)
    R = lo.Projector(grid, beam, dtype="float64")
    y = shepp_logan(grid).sinogram(beam) + rng.laplace(0, 0.2, R.dimsd)
    F = lo.Term(R, lo.Hyperbolic(0.5), y=y) + lo.Term(
        lo.Differences(R.dims), lo.Hyperbolic(0.02), weight=0.2, group_axis=0
    )
    plain, quick = iterations(F, None), iterations(F, "auto")
    assert quick.niter * 2.5 <= plain.niter
    assert_allclose(quick.cost[-1], plain.cost[-1], rtol=1e-4)


@pytest.mark.parametrize("fused", [False, True])
def test_sharp_total_variation_from_few_views_takes_half_the_iterations(fused, rng):
    grid, beam = lo.Grid((48, 48)), lo.ParallelBeam(np.arange(16) * np.pi / 16, columns=48)
    R = lo.Projector(grid, beam, dtype="float64")
    F = lo.Term(R, lo.LeastSquares(), y=shepp_logan(grid).sinogram(beam)) + lo.Term(
        lo.Differences(R.dims), lo.Hyperbolic(0.002), weight=0.001, group_axis=0
    )
    plain, quick = (
        lo.MMSubspace(F, preconditioner=choice, fused=fused).solve(niter=3000, tol=1e-6)
        for choice in (None, "auto")
    )
    assert quick.niter * 2 <= plain.niter
    assert_allclose(quick.cost[-1], plain.cost[-1], rtol=1e-4)


@pytest.mark.parametrize("fused", [False, True])
def test_stiffness_is_the_sum_of_magnitudes_in_each_row_of_the_majorant(fused, rng):
    dims = (5, 6)
    F = lo.Term(lo.Differences(dims), lo.GemanMcClure(1.0), group_axis=0) + lo.Term(
        lo.Hessian(dims), lo.Hyperbolic(0.5), group_axis=0
    )
    state = state_at(F, rng.standard_normal(30), fused)
    matrix = np.array([state.bend(column) for column in np.eye(30)])
    assert_allclose(
        row_magnitudes(state, state.unknowns[0], dims, F._parts).ravel(), np.abs(matrix).sum(axis=1)
    )


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_blur_is_nearly_inverted_in_every_channel(stacked, dtype, rng):
    dims = (3, 40, 40)
    blur = lo.Blur(dims, gaussian(1.5), axes=(1, 2), dtype=dtype)
    differences = lo.Differences(dims, axes=(1, 2), dtype=dtype)
    y = rng.standard_normal(dims)
    F = lo.Term(blur, lo.LeastSquares(), y=y) + lo.Term(differences, lo.LeastSquares(), weight=1e-3)
    if stacked:
        F = lo.Term(
            pylops.VStack([blur, differences]),
            lo.Blocks([lo.LeastSquares()] * 2, weights=[1, 1e-3]),
            y=np.append(y, np.zeros(differences.shape[0])),
        )
    plain, quick = iterations(F, None), iterations(F, "auto")
    assert quick.niter * 3 <= plain.niter
    assert_allclose(quick.cost[-1], plain.cost[-1], rtol=1e-6)


def test_auto_leaves_other_problems_alone(rng):
    F = lo.Term(rng.standard_normal((30, 20)), lo.Huber(1.0), y=rng.standard_normal(30))
    assert_allclose(iterations(F, "auto").cost, iterations(F, None).cost, rtol=0)


def test_an_operator_of_unknown_structure_may_join_a_blur(rng):
    blur = lo.Blur((24, 24), gaussian(1.5))
    F = lo.Term(blur, lo.LeastSquares(), y=rng.standard_normal((24, 24))) + lo.Term(
        pylops.Diagonal(rng.uniform(0.5, 1, 24 * 24)), lo.LeastSquares(), weight=1e-3
    )
    plain, quick = iterations(F, None), iterations(F, "auto")
    assert quick.niter * 3 <= plain.niter
    assert_allclose(quick.cost[-1], plain.cost[-1], rtol=1e-6)


def test_deblurring_under_nearly_exact_total_variation_soon_nears_admms_minimiser():
    problem = Deblurring(128)
    minimiser = next(islice(problem.admm(0.1), 400, None))
    x = next(islice(problem.ours(1e-4), 200, None))
    assert np.linalg.norm(x - minimiser.ravel()) < 2e-3 * np.linalg.norm(minimiser)

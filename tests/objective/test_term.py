import dataclasses
import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
import xarray as xr
from pylops.signalprocessing import DCT, FFT, FFT2D

import l2l0ops as lo

DIMS = (4, 5)
I = pylops.Identity(DIMS)  # noqa: E741
G = pylops.Gradient(DIMS, kind="forward")
LS, GM = lo.LeastSquares(), lo.GemanMcClure(0.8)


def numerical_gradient(F, x):
    gradient = np.zeros_like(x)
    for index in np.ndindex(x.shape):
        for unit in (1, 1j) if np.iscomplexobj(x) else (1,):
            step = np.zeros_like(x)
            step[index] = 1e-6 * unit
            gradient[index] += unit * (F.value(x + step) - F.value(x - step)) / 2e-6
    return gradient


def test_grouped_value_with_offsets_and_weights(rng):
    x, offsets, weights = rng.random(DIMS), rng.random((2, *DIMS)), rng.random(DIMS)
    down, right = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    square = (down - offsets[0]) ** 2 + (right - offsets[1]) ** 2
    term = lo.Term(G, GM, y=offsets, weight=weights, group_axis=0)
    assert term.value(x) == pytest.approx(np.sum(weights * square / (2 * 0.64 + square)))


def test_groups_of_unequal_size():
    term = lo.Term(np.eye(5), lo.Huber(1), groups=[7, 2, 7, 9, 9], weight=[1, 10, 100])
    assert term.value([3, 2, 4, 0, 0]) == pytest.approx(1.5 + 10 * 4.5)


def test_elastic_net_is_a_weighted_least_squares_term(rng):
    x, tau = rng.random(DIMS), 0.3
    assert lo.Term(I, LS, weight=2 * tau**2).value(x) == pytest.approx(np.sum((tau * x) ** 2))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "term",
    [
        lo.Term(G, GM, weight=2),
        lo.Term(G, lo.Welsch(1), y=0.2, group_axis=0),
        lo.Term(G, lo.Huber(1), group_axis=(0, -1), weight=np.arange(4)),
        lo.Term(G, lo.Tukey(2), groups=np.arange(40) % 7),
        lo.Term(I, lo.Box(0.2, 0.9)),
        lo.Term(G, lo.Box(0, 0.9), group_axis=0),
        lo.Term(pylops.SecondDerivative(DIMS), lo.Cauchy(1)),
        lo.Term(DCT(DIMS), lo.Hyperbolic(1)),
        lo.Term(pylops.VStack([I, G]), lo.Blocks([LS, GM], weights=[2, np.ones((2, *DIMS))])),
    ],
    ids=repr,
)
def test_gradient_matches_finite_differences(term, dtype, rng):
    x = rng.standard_normal(DIMS) + (1j * rng.standard_normal(DIMS) if dtype is complex else 0)
    np.testing.assert_allclose(term.gradient(x), numerical_gradient(term, x), atol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        np.array,
        np.ndarray.tolist,
        scipy.sparse.coo_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.linalg.aslinearoperator,
        lambda A: pylops.MatrixMult(A.astype(float)),
    ],
)
def test_every_kind_of_operator_gives_the_least_squares_solution(wrap, rng):
    A, y = rng.integers(-5, 5, (9, 4)), rng.random(9)
    result = lo.MMSubspace(lo.Term(wrap(A), LS, y=y)).solve(tol=1e-12)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, y)[0])


def test_a_complex_operator_that_claims_to_be_real_keeps_its_imaginary_part(rng):
    diagonal, y = 2 + np.exp(1j * rng.random(6)), rng.random(6)
    result = lo.MMSubspace(lo.Term(pylops.Diagonal(diagonal), LS, y=y)).solve(tol=1e-12)
    np.testing.assert_allclose(result.x, y / diagonal)


@pytest.mark.filterwarnings("ignore:.*backend always returns complex128")
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_fourier_data_equal_image_data(dtype, rng):
    image = rng.random(DIMS) + (1j * rng.random(DIMS) if dtype == "complex128" else 0)
    fft, penalty = (
        FFT2D(DIMS, dtype=dtype),
        lo.Term(G, lo.Hyperbolic(0.3), weight=0.1, group_axis=0),
    )
    direct = lo.MMSubspace(lo.Term(I, LS, y=image) + penalty).solve(tol=1e-10)
    fourier = lo.MMSubspace(lo.Term(fft, LS, y=fft @ image) + penalty).solve(tol=1e-10)
    assert fourier.x.dtype == dtype
    np.testing.assert_allclose(fourier.x, direct.x, atol=1e-8)


def test_operators_that_would_lose_part_of_a_number_are_refused():
    truncating = pylops.VStack([np.eye(2, dtype=int), np.eye(2, dtype=int)])
    with pytest.raises(TypeError, match="int64, which truncates"):
        lo.Term(truncating, LS).value([0.5, 0.7])
    with pytest.raises(TypeError, match="declared real"):
        lo.Term(pylops.Restriction(8, [0, 1, 2, 3]) @ FFT(8), LS).gradient(np.ones(8))


@pytest.mark.parametrize("fused", [True, False])
def test_stacked_form_equals_separate_terms(fused, rng):
    R, u = lo.Blur(DIMS, rng.random((3, 3))), 3 * rng.random(DIMS)
    H, y = pylops.VStack([R, I]), np.append(u, np.zeros(20))
    functions, penalty = [lo.Hyperbolic(1), lo.Box(0, 0.3)], lo.Term(G, GM, weight=0.1)
    forms = [
        lo.Term(R, functions[0], y=u, weight=2) + lo.Term(I, functions[1], weight=6),
        lo.Term(H, lo.Blocks(functions, weights=[1, 3]), y=y, weight=2),
        lo.Term(
            H.todense(), lo.Blocks(functions, sizes=[20, 20]), y=y, weight=np.repeat([2, 6], 20)
        ),
    ]
    first, *others = (lo.MMSubspace(F + penalty, fused=fused).solve(niter=15) for F in forms)
    for other in others:
        np.testing.assert_allclose(other.x, first.x, atol=1e-10)
        np.testing.assert_allclose(other.cost, first.cost, rtol=1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda a: a.astype(">u2"),
        lambda a: a.astype(">f8"),
        xr.DataArray,
        np.ravel,
    ],
)
def test_layout_and_type_of_the_data_do_not_matter(convert):
    y = np.arange(20.0).reshape(DIMS) ** 2 % 300
    results = [
        lo.MMSubspace(lo.Term(I, LS, y=data) + lo.Term(G, GM)).solve(data, niter=5).x
        for data in (y, convert(y))
    ]
    np.testing.assert_array_equal(*results)


def test_samples_with_zero_weight_may_be_nan_or_masked():
    y = np.array([1, np.nan, 3])
    smooth = lo.Term(pylops.FirstDerivative(3, kind="forward"), LS, weight=1e-3)
    for data in (y, np.ma.array([1, 99, 3], mask=np.isnan(y))):
        F = lo.Term(np.eye(3), LS, y=data, weight=[1, 0, 1]) + smooth
        assert lo.MMSubspace(F).solve(tol=1e-12).x[1] == pytest.approx(2)


def test_terms_are_immutable_and_keep_their_own_arrays():
    y, weight = np.ones(DIMS), np.ones(DIMS)
    term = lo.Term(I, LS, y=y, weight=weight)
    y += 5
    weight *= 2
    assert pickle.loads(pickle.dumps(term)).value(np.zeros(DIMS)) == 10
    assert sum([term, dataclasses.replace(term, weight=3)]).value(np.zeros(DIMS)) == 40
    with pytest.raises(dataclasses.FrozenInstanceError):
        term.weight = 2


def test_a_read_only_view_of_the_callers_array_is_copied():
    y = np.ones(DIMS)
    view = y[:]
    view.flags.writeable = False
    term = lo.Term(I, LS, y=view)
    y *= 3
    assert term.value(np.zeros(DIMS)) == 10


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lo.Term(I, LS, y=np.ones((5, 4))), r"y must have shape \(4, 5\), got \(5, 4\)"),
        (lambda: lo.Term(I, LS, y=np.ones(5)), r"y must have shape \(4, 5\), got \(5,\)"),
        (lambda: lo.Term(I, LS, y=np.ones((4, 1))), r"y must have shape \(4, 5\), got \(4, 1\)"),
        (
            lambda: lo.Term(I, LS, y=np.full(DIMS, np.inf)),
            r"y must be finite.*inf at index \(0, 0\)",
        ),
        (lambda: lo.Term(I, LS, weight=-2), "weight.*-2"),
        (lambda: lo.Term(I, LS, weight=np.nan), "weight.*nan"),
        (lambda: lo.Term(G, GM, weight=np.ones((2, 4, 5)), group_axis=0), r"weight.*\(4, 5\)"),
        (lambda: lo.Term(G, GM, group_axis=3), "group_axis.*3"),
        (lambda: lo.Term(G, GM, groups=np.ones(40)), "groups.*float64"),
        (lambda: lo.Term(I, lo.Welsch), "function.*Welsch"),
        (lambda: lo.Term(I, GM, weight=2, mu=1), "mu.*3.125, got 1"),
        (lambda: lo.Term("R", LS), "Op.*'R'"),
        (lambda: lo.Term(np.full((2, 2), np.nan), LS), "Op.*nan"),
        (lambda: lo.Term(I, lo.Blocks([LS, LS])), "sizes"),
        (lambda: lo.Term(pylops.VStack([I, I]), lo.Blocks([LS])), "1 functions for 2 blocks"),
        (lambda: lo.Term(I, LS) + lo.Term(pylops.Identity((5, 4)), LS), r"\(4, 5\).*\(5, 4\)"),
        (lambda: lo.Term(pylops.VStack([I, pylops.Identity((5, 4))]), LS), r"\(4, 5\).*\(5, 4\)"),
        (lambda: lo.Term(I, LS).value(np.ones(3)), r"x must have shape.*\(3,\)"),
    ],
)
def test_bad_arguments_are_named_with_their_values(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_group_axis_of_a_vstack_runs_over_its_members(rng):
    x = rng.standard_normal((4, 5))
    members = [pylops.FirstDerivative(x.shape, axis=axis, kind="forward") for axis in (0, 1)]
    offsets = rng.standard_normal((2, 4, 5))
    stacked, gradient = (
        lo.Term(Op, lo.Huber(0.5), y=offsets, group_axis=0)
        for Op in (pylops.VStack(members), pylops.Gradient(x.shape, kind="forward"))
    )
    assert stacked.value(x) == pytest.approx(gradient.value(x))
    steps = [lo.MMSubspace(term).solve(x, niter=3).x for term in (stacked, gradient)]
    np.testing.assert_allclose(*steps)

    uneven = pylops.VStack([members[0], pylops.Restriction(x.shape, [0, 1], axis=0)])
    with pytest.raises(ValueError, match=r"same dimsd.*\(2, 5\)"):
        lo.Term(uneven, lo.Huber(0.5), group_axis=0)

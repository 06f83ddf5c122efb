"""Nonlinear operators, against SciPy's least_squares."""

import importlib

import array_api_strict as strict
import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import l2l0ops as lo
from l2l0ops._arrays import to_host

LS = lo.LeastSquares()
RNG = np.random.default_rng(0)
A, B = RNG.random((20, 6)) / 3, RNG.standard_normal((15, 20))
TRUTH = np.array([1.0, 1.0, 0.1, 2.0, 2.0, 0.5])
NOISE = 0.01 * RNG.standard_normal(40)
MATRIX, MIXING = pylops.MatrixMult(A), pylops.MatrixMult(B)
SMOOTH = lo.Term(lo.Differences(6), LS, weight=0.01)


def pointwise(function, derivative, dims, **options):
    return lo.Nonlinear(function, lambda x: pylops.Diagonal(derivative(x)), dims=dims, **options)


DECAY = pointwise(lambda u: np.exp(-u), lambda u: -np.exp(-u), 20)
SQUARE = pointwise(np.square, lambda x: 2 * x, 6)
WHOLE = lo.Nonlinear(lambda x: np.exp(-A @ x), lambda x: -np.exp(-A @ x)[:, None] * A, dims=6)
MODELS = {
    "whole": (WHOLE, lambda x: np.exp(-A @ x)),
    "after a matrix": (DECAY @ MATRIX, lambda x: np.exp(-A @ x)),
    "between two": (3 * MIXING @ DECAY @ MATRIX, lambda x: 3 * B @ np.exp(-A @ x)),
    "nested": (DECAY @ MATRIX @ SQUARE, lambda x: np.exp(-A @ x**2)),
    "sum": (WHOLE - MATRIX, lambda x: np.exp(-A @ x) - A @ x),
    "stack": (pylops.VStack([WHOLE, SQUARE]), lambda x: np.r_[np.exp(-A @ x), x**2]),
}


def fit(name="after a matrix"):
    Op, model = MODELS[name]
    return lo.Term(Op, LS, y=model(TRUTH) + NOISE[: Op.shape[0]])


def by_scipy(misfit, start, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    return scipy.optimize.least_squares(misfit, start, jac="3-point", **tight, **options).x


def expected(name="after a matrix", **options):
    model, y = MODELS[name][1], fit(name).y
    return by_scipy(lambda x: np.r_[model(x) - y, 0.1 * np.diff(x)], np.ones(6), **options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.7, 1.5)])
@pytest.mark.parametrize("preconditioner", [None, "auto"])
def test_any_composition_agrees_with_scipy(name, bounds, preconditioner):
    F = fit(name) + SMOOTH
    lo.check_gradient(F.terms[0].Op)
    lo.check_gradient(F, np.ones(6))
    solver = lo.MMSubspace(F, bounds=bounds, preconditioner=preconditioner)
    result = solver.solve(np.ones(6), tol=1e-9)
    assert result.converged
    assert np.all(np.diff(result.cost) <= 1e-13 * result.cost[:-1])
    assert_allclose(result.x, expected(name, bounds=bounds), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"fused": False}, {"inner": 2}, {"direction": lo.LBFGS()}, {"direction": lo.HalfQuadratic()}],
)
def test_the_solvers_options_apply(options):
    result = lo.MMSubspace(fit("whole") + SMOOTH, **options).solve(tol=1e-9)
    assert_allclose(result.x, expected(), atol=1e-5)


def test_the_vectors_may_be_on_a_device():
    y = strict.asarray(fit().y, device=strict.Device("device1"))
    F = lo.Term(DECAY @ MATRIX, LS, y=y) + SMOOTH
    x = lo.MMSubspace(F, preconditioner="auto", bounds=(0, None)).solve(tol=1e-9).x
    assert x.device == y.device
    assert_allclose(to_host(x), expected(), atol=1e-5)


def test_linear_first_factors_take_two_products_an_iteration():
    counted = pylops.MatrixMult(A)
    F = lo.Term(DECAY @ counted, LS, y=fit().y) + SMOOTH
    F.value(TRUTH)
    counted.reset_count()
    lo.MMSubspace(F).solve(niter=8, tol=0)
    assert counted.matvec_count + counted.rmatvec_count == 17


@pytest.mark.parametrize("start", [-25.0, 25.0])
def test_a_far_start_is_neither_lost_nor_taken_for_converged(start):
    F = lo.Term(pointwise(np.exp, np.exp, 1), LS, y=[2.0])
    result = lo.MMSubspace(F).solve([start])
    assert result.converged
    assert result.x == pytest.approx(np.log(2), abs=1e-5)


@pytest.mark.parametrize(
    "log", [np.log, lambda x: 2 * np.log(np.linalg.cholesky(np.diag(x)).diagonal())]
)
def test_a_step_that_leaves_the_domain_is_shortened(log):
    F = lo.Term(pointwise(log, np.reciprocal, 2), LS, y=[-5.0, -3.0])
    assert_allclose(lo.MMSubspace(F).solve([1.0, 1.0], tol=1e-9).x, np.exp([-5, -3]), rtol=1e-6)
    with pytest.raises(ValueError, match=r"within its domain|positive definite"):
        lo.MMSubspace(F).solve()


@pytest.mark.parametrize("wrong", [lambda u: np.exp(-u), lambda u: -0.3 * np.exp(-u), lambda u: -u])
def test_a_wrong_jacobian_is_named(wrong):
    G = pointwise(lambda u: np.exp(-u), wrong, 20) @ MATRIX
    with pytest.raises(ValueError, match="Jacobian does not match"):
        lo.check_gradient(G)
    with pytest.warns(RuntimeWarning, match="Jacobian does not match"):
        result = lo.MMSubspace(lo.Term(G, LS, y=fit().y) + SMOOTH).solve(np.ones(6))
    assert result.reason == "stalled"
    assert "Jacobian" in result.message
    assert result.cost[-1] <= result.cost[0] * (1 + 1e-12)


def test_parameters_in_unlike_units_need_no_option(rng):
    t = np.linspace(0, 5, 50)

    def peak(x):
        return x[0] * np.exp(-(((t - x[1]) / x[2]) ** 2)) + x[3]

    def jacobian(x):
        return np.transpose([peak(x + 1e-20j * unit).imag / 1e-20 for unit in np.eye(4)])

    y, start = rng.normal(peak([1e3, 2, 0.5, 50]), 5), [500, 2.4, 1, 0]
    result = lo.MMSubspace(lo.Term(lo.Nonlinear(peak, jacobian, dims=4), LS, y=y)).solve(start)
    assert result.converged
    assert result.niter < 60
    assert_allclose(result.x, by_scipy(lambda x: peak(x) - y, start), rtol=1e-3)


def test_a_function_may_round_more_than_its_type_says():
    G = lo.Nonlinear(lambda x: WHOLE(x).astype("f4").astype(float), WHOLE._jacobian, dims=6)
    result = lo.MMSubspace(lo.Term(G, LS, y=fit().y) + SMOOTH).solve(tol=3e-7)
    assert result.converged
    assert_allclose(result.x, expected(), atol=1e-4)


def test_a_penalty_may_be_on_a_function_of_x():
    ratios = lo.Differences(6) @ pointwise(np.log, np.reciprocal, 6)
    F = lo.Term(np.eye(6), LS, y=TRUTH) + lo.Term(ratios, LS)
    reference = by_scipy(lambda x: np.r_[x - TRUTH, np.diff(np.log(x))], np.ones(6))
    assert_allclose(lo.MMSubspace(F).solve(np.ones(6)).x, reference, atol=1e-4)


def convolution(x):
    return np.convolve(x["wavelet"], x["spikes"])


def convolution_jacobian(x):
    matrix = scipy.linalg.convolution_matrix
    return {"wavelet": matrix(x["spikes"], 3), "spikes": matrix(x["wavelet"], 6)}


BLIND = lo.Nonlinear(convolution, convolution_jacobian, dims={"wavelet": 3, "spikes": 6})


@pytest.mark.parametrize("preconditioner", [None, "auto"])
def test_a_function_of_several_unknowns(preconditioner):
    wavelet, weights = np.array([1.0, -0.5, 0.2]), np.linspace(1, 2, 8)
    y = weights * (np.convolve(wavelet, TRUTH) + NOISE[:8])
    F = lo.Term({"spikes": np.eye(6)}, LS, weight=0.01)
    F += lo.Term(pylops.Diagonal(weights) @ BLIND, LS, y=y)
    F += lo.Term({"wavelet": np.eye(3)}, LS, y=wavelet)
    start = {"wavelet": wavelet, "spikes": np.zeros(6)}
    lo.check_gradient(BLIND, {"spikes": TRUTH, "wavelet": wavelet})
    lo.check_gradient(F)
    x = lo.MMSubspace(F, preconditioner=preconditioner).solve(start, tol=1e-10).x
    assert_allclose(BLIND(x), convolution(x))

    def misfit(v):
        return np.r_[weights * np.convolve(v[:3], v[3:]) - y, v[:3] - wavelet, 0.1 * v[3:]]

    assert_allclose(np.r_[x["wavelet"], x["spikes"]], by_scipy(misfit, np.r_[wavelet, TRUTH]), 1e-5)


def test_a_term_may_add_a_function_of_one_unknown_to_an_operator_on_another():
    y = fit().y + 3
    F = lo.Term({"x": DECAY @ MATRIX, "level": np.ones((20, 1))}, LS, y=y)
    F += lo.Term({"x": lo.Differences(6)}, LS, weight=0.01)
    x = lo.MMSubspace(F, bounds={"x": (0, None)}).solve(tol=1e-10).x
    reference = by_scipy(
        lambda v: np.r_[np.exp(-A @ v[1:]) + v[0] - y, 0.1 * np.diff(v[1:])], np.r_[3, TRUTH]
    )
    assert_allclose(np.r_[x["level"], x["x"]], reference, atol=1e-5)


@pytest.mark.parametrize("preconditioner", [None, "auto"])
def test_complex_values(preconditioner, rng):
    C = rng.standard_normal((40, 6)) + 1j * rng.standard_normal((40, 6))
    matrix = pylops.MatrixMult(C, dtype=complex)
    wave = pointwise(lambda x: np.exp(1j * x), lambda x: 1j * np.exp(1j * x), 6)
    power = pointwise(lambda u: abs(u) ** 2, lambda u: 2 * u.conj(), 40, dtype=complex)
    for Op, truth in ((matrix @ wave, TRUTH), (power @ matrix, TRUTH + 1j)):
        lo.check_gradient(Op)
        F = lo.Term(Op, LS, y=Op @ truth)
        x = lo.MMSubspace(F, preconditioner=preconditioner).solve(0.7 * truth, tol=1e-10).x
        assert x.dtype == truth.dtype
        assert_allclose(x * np.sign(np.vdot(x, truth)), truth, atol=1e-6)


@pytest.mark.parametrize("preconditioner", [None, "auto"])
def test_a_relaxation_map_from_fourier_data(preconditioner, rng):
    times, echoes = np.arange(4.0)[:, None], pylops.Sum((4, 8), axis=0, dtype=complex).H

    def signal(x):
        return x["density"] * np.exp(-times * x["rate"])

    def jacobian(x):
        slopes = {"density": signal(x | {"density": 1 + 0j}), "rate": -times * signal(x)}
        return {name: pylops.Diagonal(s, dtype=complex) @ echoes for name, s in slopes.items()}

    types = {"density": complex, "rate": float}
    G = lo.Nonlinear(signal, jacobian, dims={"density": 8, "rate": 8}, dtype=types)
    fourier = pylops.signalprocessing.FFT((4, 8), dtype=complex)
    truth = {"density": 1e3 * np.exp(1j * rng.random(8)), "rate": rng.uniform(0.1, 0.6, 8)}
    F = lo.Term(fourier @ G, LS, y=fourier @ G(truth))
    lo.check_gradient(fourier @ G)
    solver = lo.MMSubspace(F, bounds={"rate": (0, None)}, preconditioner=preconditioner)
    result = solver.solve({"density": np.ones(8)}, tol=1e-8)
    assert result.converged
    for name in truth:
        assert_allclose(result.x[name], truth[name], rtol=1e-5)


@pytest.mark.parametrize("name", ["whole", "after a matrix"])
@pytest.mark.parametrize("preconditioner", [None, "auto"])
def test_a_checkpoint_goes_on(name, preconditioner, tmp_path):
    solver = lo.MMSubspace(fit(name) + SMOOTH, preconditioner=preconditioner)
    solver.solve(niter=10, checkpoint=tmp_path / "run.npz")
    resumed = solver.solve(niter=14, checkpoint=tmp_path / "run.npz")
    assert_allclose(resumed.cost, solver.solve(niter=14).cost, rtol=1e-11)
    other = lo.MMSubspace(lo.Term(2 * WHOLE, LS, y=fit().y) + SMOOTH, preconditioner=preconditioner)
    with pytest.raises(ValueError, match="comes from other"):
        other.solve(checkpoint=tmp_path / "run.npz")


def test_continuation_finds_the_steps():
    F = lo.Term(DECAY @ MATRIX, LS, y=np.exp(-A @ TRUTH))
    F += lo.Term(lo.Differences(6), lo.GemanMcClure(0.05), weight=1e-5)
    assert_allclose(lo.continuation(F, tol=1e-9).x, TRUTH, atol=0.01)


@pytest.mark.parametrize("library", ["jax.numpy", "torch"])
def test_a_library_gives_the_derivatives(library):
    xp = pytest.importorskip(library)
    if library == "jax.numpy":
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    decay = lo.Nonlinear(lambda x: xp.exp(-xp.asarray(A) @ x), dims=6)
    x = lo.MMSubspace(lo.Term(decay, LS, y=fit().y) + SMOOTH).solve(tol=1e-8).x
    assert_allclose(x, expected(), atol=1e-4)
    signal = lo.Nonlinear(
        lambda x: x["density"] * xp.exp(-x["rate"] * (1 + 2j)),
        dims={"density": 3, "rate": (2, 3)},
        dtype={"density": complex, "rate": float},
    )
    F = lo.Term(signal, LS, y=np.full((2, 3), 1j))
    lo.check_gradient(F)
    lo.check_gradient(signal)
    assert lo.MMSubspace(F).solve({"rate": np.arange(6).reshape(2, 3) / 9}).cost[-1] < 1e-8


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: lo.Nonlinear(np.exp, MATRIX, dims=6), "jacobian must be a function"),
        (lambda: lo.Nonlinear(lambda x: np.sinc(np.array(x)), dims=6), "give a jacobian"),
        (lambda: lo.Nonlinear(np.exp, np.diag, dims=6, dtype=int), "dtype must be"),
        (lambda: lo.check_gradient(lo.Nonlinear(np.exp, lambda x: A, dims=6)), r"\(6, 6\)"),
        (lambda: lo.check_gradient(lo.Nonlinear(np.exp, np.exp, dims=6)), "must be a matrix"),
        (lambda: lo.Term(WHOLE.H, LS).value(np.ones(20)), "no adjoint"),
        (lambda: lo.Term(BLIND @ pylops.Identity(9), LS), "act on them directly"),
        (lambda: lo.Term({"u": BLIND}, LS), "whole Op"),
        (lambda: SQUARE(np.full(6, 1j)), "complex128"),
        (lambda: SQUARE(np.ones(5)), r"shape \(6,\)"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()

"""The same solver on other array libraries. The strict one's second device refuses NumPy."""

import importlib
import subprocess
import sys

import array_api_strict as strict
import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from l2l0ops import _arrays
from l2l0ops._arrays import Device, to_host
from tests.expressions import stacked

SHAPE = (9, 12)
DEVICE = strict.Device("device1")


def on_device(values):
    return strict.asarray(np.asarray(values), device=DEVICE)


@pytest.fixture(params=["array_api_strict", "torch", "jax.numpy"])
def library(request):
    """A namespace, and what makes its arrays. The last two are run where they are installed."""
    if request.param == "array_api_strict":
        return None, on_device
    xp = pytest.importorskip(request.param)
    if request.param == "jax.numpy":
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    return xp, lambda values: xp.asarray(np.array(values))


def problems(put):
    rng = np.random.default_rng(0)
    y = rng.random(SHAPE)
    identity, D = pylops.Identity(SHAPE), lo.Differences(SHAPE)
    blur = lo.Blur(SHAPE, rng.random((3, 4)) / 6)
    crop = pylops.Pad((3, 6), ((3, 3), (3, 3))).H
    edges = lo.Term(D, lo.GemanMcClure(0.3), weight=0.01, group_axis=0)
    fit = lo.Term(blur, lo.LeastSquares(), y=put(y), weight=put(rng.random(SHAPE)))
    matrix = rng.standard_normal((30, y.size)) + 1j * rng.standard_normal((30, y.size))
    sparse = scipy.sparse.random(40, y.size, 0.1, random_state=0)
    return {
        "deblur": (fit + edges, {"preconditioner": "auto", "bounds": (0.2, put(y + 0.3))}),
        "cropped": (
            lo.Term(
                crop @ lo.Blur(SHAPE, np.ones((2, 2)), boundary="zero"),
                lo.Huber(1),
                y=put(y[:3, :6]),
            )
            + edges,
            {"preconditioner": "auto", "direction": lo.NonlinearCG()},
        ),
        "counts": (
            lo.Term(blur, lo.Poisson(put(np.round(9 * y))), y=-0.5)
            + lo.Term(identity, lo.Transmission(put(np.round(9 * y)), 20))
            + lo.Term(identity, lo.Box(0, 2), weight=9),
            {"direction": lo.LBFGS(2), "inner": 2},
        ),
        "complex": (
            lo.Term(matrix, lo.Amplitude(put(rng.random(30)))) + edges,
            {"direction": lo.HalfQuadratic()},
        ),
        "expression": (
            fit + lo.Term(stacked(rng, SHAPE, 0, False)[0], lo.Welsch(put(y + 1)), group_axis=0),
            {"direction": lo.MemoryGradient(3)},
        ),
        "whole": (
            lo.Term(sparse, lo.Cauchy(1), y=put(y.ravel()[:40]), groups=np.arange(40) ** 2 // 90)
            + lo.Term(identity, lo.SmoothMax(0.5))
            + lo.Term(identity, lo.LeastSquares(np.eye(y.size) + 0.1)),
            {"preconditioner": "auto"},
        ),
        "named": (
            lo.Term({"u": blur, "v": 1j * identity}, lo.LeastSquares(), y=put(y + 1j * y))
            + lo.Term({"u": D}, lo.Huber(0.1))
            + lo.Term({"v": 5 * D}, lo.LeastSquares()),
            {"preconditioner": "auto", "bounds": {"u": (0, 0.5)}},
        ),
    }


@pytest.mark.parametrize("name", problems(np.asarray))
def test_the_answer_is_numpys_and_stays_on_the_device(name, library):
    namespace, put = library
    F, options = problems(np.asarray)[name]
    expected = lo.MMSubspace(F, fused=False, **options).solve(niter=10)
    F, options = problems(put)[name]
    found = lo.MMSubspace(F, namespace=namespace, **options).solve(niter=10)
    assert_allclose(found.cost, expected.cost, rtol=1e-7)
    x, reference = (each.x["v"] if name == "named" else each.x for each in (found, expected))
    assert Device.of(x) == Device.of(put([0.0]))
    assert_allclose(to_host(x), reference, atol=1e-6)
    assert F.value(found.x) == pytest.approx(found.cost[-1])


def test_no_vector_leaves_the_device_during_an_iteration(monkeypatch):
    F, options = problems(on_device)["deblur"]
    solver = lo.MMSubspace(F, **options)
    x = solver.setup()
    for module in [each for name, each in sys.modules.items() if name.startswith("l2l0ops.")]:
        if vars(module).get("to_host") is to_host:
            monkeypatch.setattr(
                module, "to_host", lambda a: a if isinstance(a, np.ndarray) else 1 / 0
            )
    for _ in range(10):
        x = solver.step(x)
    assert solver.cost[-1] < solver.cost[0]
    with pytest.raises(ZeroDivisionError):
        _arrays.to_host(x)


@pytest.mark.parametrize("seed", range(10))
def test_any_expression_has_its_matrixs_products_on_the_device(seed, recwarn):
    rng = np.random.default_rng(seed)
    Op, matrix = stacked(rng, (4, 5), 2, opaque=True)
    x = rng.standard_normal(20)
    gradient = lo.Term(Op, lo.LeastSquares()).gradient(on_device(x))
    assert_allclose(to_host(gradient), matrix.T @ matrix @ x, atol=1e-10)
    assert all("FirstDerivative works with NumPy only" in str(each.message) for each in recwarn)


def test_an_operator_may_know_only_the_device(rng, tmp_path):
    A, y = rng.standard_normal((20, 8)).astype("f4"), rng.standard_normal(20).astype("f4")
    matrix = on_device(A)
    Op = pylops.FunctionOperator(
        lambda x: matrix @ x, lambda z: matrix.T @ z, 20, 8, dtype="float32"
    )
    solver = lo.MMSubspace(lo.Term(Op, lo.LeastSquares(), y=on_device(y)), direction=lo.LBFGS())
    solver.solve(niter=3, checkpoint=tmp_path / "run.npz")
    result = solver.solve(checkpoint=tmp_path / "run.npz")
    assert result.x.dtype == strict.float32
    assert_array_equal(result.to_xarray().x, to_host(solver.solve().x))
    assert_allclose(to_host(result.x), np.linalg.lstsq(A, y)[0], atol=1e-4)


def test_an_operator_that_leaves_the_device_is_named(rng):
    fourier = pylops.signalprocessing.FFT(8, dtype=complex)
    x = rng.standard_normal(8)
    solver = lo.MMSubspace(lo.Term(fourier, lo.LeastSquares(), y=on_device(fourier @ x)))
    with pytest.warns(UserWarning, match="works with NumPy only"):
        assert_allclose(to_host(solver.solve().x), x, atol=1e-9)
    assert "leaves the device" in solver.explain()


def test_what_numpy_can_convert_stays_numpy_unless_asked():
    F = lo.Term(np.eye(2), lo.LeastSquares(), y=strict.asarray([1.0, 2.0]))
    assert isinstance(lo.MMSubspace(F).solve().x, np.ndarray)
    assert Device.of(lo.MMSubspace(F, namespace=strict).solve().x).xp is strict


def test_the_plain_path_needs_no_compiler():
    script = """
import sys
sys.modules.update(dict.fromkeys(["l2l0ops._compile", "llvmlite", "numba"]))
import numpy as np, l2l0ops as lo
blur = lo.Blur((8, 9), np.ones((3, 3)) / 9)
F = lo.Term(blur, lo.Poisson(np.full((8, 9), 3))) + lo.Term(lo.Differences((8, 9)), lo.Welsch(1))
x = lo.MMSubspace(F, fused=False, preconditioner="auto", bounds=(0, 2)).solve().x
assert np.allclose(x, 2), x
"""
    subprocess.run([sys.executable, "-c", script], check=True)

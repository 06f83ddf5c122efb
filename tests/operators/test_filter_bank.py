"""`FilterBank` against SciPy, and its fused form against the plain one."""

import numpy as np
import pylops
import pytest
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.symbols import symbol_of

SHAPES = [
    ((70,), (3, 9)),
    ((37, 45), (7, 5, 5)),
    ((40, 3), (2, 4, 6)),
    ((3, 20, 33), (6, 3, 2)),
    ((11, 6, 18), (4, 5, 3, 1)),
]


def drawn(shape, kind=float):
    rng = np.random.default_rng(sum(shape))
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if kind is complex else values


@pytest.mark.parametrize(("dims", "shape"), SHAPES)
@pytest.mark.parametrize("kind", [float, complex])
def test_it_convolves_as_scipy_does_and_has_an_exact_adjoint(dims, shape, kind):
    filters, x = drawn(shape), drawn(dims, kind)
    bank = lo.FilterBank(dims, filters)
    kernels = filters.reshape(len(filters), *[1] * (len(dims) + 1 - filters.ndim), *shape[1:])
    expected = np.array([ndimage.convolve(x, kernel, mode="reflect") for kernel in kernels])
    np.testing.assert_allclose(bank.matvec(x.ravel()), expected.ravel(), atol=1e-12)
    z = drawn(bank.dimsd, kind).ravel()
    assert np.vdot(bank.rmatvec(z), x) == pytest.approx(np.vdot(z, expected), rel=1e-11)


@pytest.mark.parametrize("filters", [np.ones(3), np.ones((2, 3, 3, 3))])
def test_filters_of_the_wrong_shape_are_refused(filters):
    with pytest.raises(ValueError, match=r"filters must be shaped \(count, \*kernel\)"):
        lo.FilterBank((8, 8), filters)


def test_the_symbol_is_the_power_at_each_cosine():
    bank = lo.FilterBank((64, 48), drawn((3, 3, 4)))
    (symbol,) = symbol_of(LinearMap(bank), bank.dims)
    wave = np.outer(*(np.cos(np.pi * 20 * (np.arange(n) + 0.5) / n) for n in bank.dims))
    assert symbol[20, 20] == pytest.approx(np.sum((bank @ wave) ** 2) / np.sum(wave**2), rel=0.05)


def both_paths(F, **settings):
    solvers = [lo.MMSubspace(F, fused=fused, **settings) for fused in (True, False)]
    results = [solver.solve(niter=6, tol=0) for solver in solvers]
    assert "FilterBank" in solvers[0].explain()
    assert not any(
        "FilterBank" in line and "not fused" in line for line in solvers[0].explain().splitlines()
    )
    return results


@pytest.mark.parametrize(
    ("dims", "shape", "potential", "options", "kind"),
    [
        ((70,), (3, 9), lo.Huber, {}, float),
        ((37, 45), (7, 5, 5), lo.Cauchy, {"weight": np.linspace(0.1, 1, 7)[:, None, None]}, float),
        ((37, 45), (2, 4, 3), lo.Welsch, {"weight": drawn((1, 37, 45)) ** 2}, complex),
        ((2, 3, 20, 33), (6, 3, 2), lo.Hyperbolic, {"group_axis": 2}, float),
        ((11, 6, 18), (4, 5, 3, 1), lo.GemanMcClure, {}, float),
    ],
)
def test_fusing_changes_no_iterate(dims, shape, potential, options, kind):
    fit = lo.Term(pylops.Identity(dims), lo.LeastSquares(), y=drawn(dims, kind))
    F = fit + lo.Term(lo.FilterBank(dims, drawn(shape)), potential(2.5), **options)
    fused, plain = both_paths(F, inner=2, direction=lo.MemoryGradient(3))
    np.testing.assert_allclose(fused.cost, plain.cost, rtol=1e-10)
    np.testing.assert_allclose(fused.x, plain.x, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_single_precision_serves_in_any_unit_beside_a_blur(unit):
    dims, single = (24, 40), np.float32
    blur = lo.Blur(dims, np.full((3, 3), 1 / 9), dtype=single)
    fit = lo.Term(blur, lo.LeastSquares(), y=single(unit * drawn(dims)), weight=unit**-2)
    bank = lo.FilterBank(dims, drawn((5, 3, 3)), dtype=single)
    F = fit + lo.Term(bank, lo.Cauchy(unit), weight=0.01)
    fused, plain = both_paths(F, preconditioner="auto")
    assert fused.x.dtype == single
    np.testing.assert_allclose(fused.cost, plain.cost, rtol=1e-3)

import tracemalloc

import numpy as np
import pylops
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import l2l0ops as lo
from l2l0ops._compile.loops.machine import compiled
from l2l0ops.backends.compiled import sweep
from tests.states import state_at, unfused

POTENTIALS = [lo.Hyperbolic, lo.Huber, lo.Cauchy, lo.GemanMcClure, lo.Welsch, lo.Tanh, lo.Tukey]


@st.composite
def stock_terms(draw, dims):
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    axis = draw(st.integers(0, len(dims) - 1))
    kind = draw(st.sampled_from(["forward", "backward", "centered"]))
    stacked = [None, 0] + [(0, 1), 1] * (len(dims) > 1)
    plain = [None] + [0] * (len(dims) > 1)
    Op, group_axes = draw(
        st.sampled_from(
            [
                (pylops.Identity(dims), plain),
                (pylops.FirstDerivative(dims, axis=axis, sampling=0.7, kind=kind), plain),
                (pylops.SecondDerivative(dims, axis=axis, sampling=1.3, kind=kind), plain),
                (pylops.Gradient(dims, sampling=rng.uniform(1, 2, len(dims)), kind=kind), stacked),
                (lo.Differences(dims, axes=[axis]), stacked),
                (lo.Hessian(dims), stacked),
            ]
        )
    )
    group_axis = draw(st.sampled_from(group_axes))
    functions = [lo.LeastSquares(), *(potential(0.9) for potential in POTENTIALS)]
    function = draw(st.sampled_from(functions + [lo.Box(-0.2, 0.3)] * (group_axis is None)))
    summands = np.zeros(Op.dimsd).sum(axis=() if group_axis is None else group_axis).shape
    return lo.Term(
        Op,
        function,
        y=draw(st.sampled_from([None, rng.standard_normal(Op.dimsd)])),
        weight=draw(st.sampled_from([0.6, rng.random(summands)])),
        group_axis=group_axis,
        mu=draw(st.sampled_from([None, None, 3.0])),
    )


@settings(max_examples=50)
@given(st.data(), st.lists(st.integers(1, 5), max_size=3), st.sampled_from([35, 1, 2, 5, 16, 17]))
def test_fused_equals_generic(data, leading, width):
    dims = (*leading, width)
    y = np.random.default_rng(0).standard_normal(dims)
    terms = data.draw(st.lists(stock_terms(dims), min_size=1, max_size=3))
    F = lo.Term(pylops.Identity(dims), lo.LeastSquares(), y=y) + sum(terms)
    assert not unfused(F)
    rules = [lo.MemoryGradient(0), lo.MemoryGradient(1), lo.MemoryGradient(3), lo.HalfQuadratic()]
    options = {
        "direction": data.draw(st.sampled_from(rules)),
        "inner": data.draw(st.integers(1, 2)),
    }
    fused, generic = (
        lo.MMSubspace(F, fused=fused, **options).solve(2 * y, niter=4, tol=1e-5)
        for fused in (True, False)
    )
    np.testing.assert_allclose(fused.cost, generic.cost, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(fused.x, generic.x, atol=1e-6)
    assert fused.cost[-1] == pytest.approx(F.value(fused.x))


@pytest.mark.parametrize("group_axis", [None, 0, (0, 1), 2])
def test_subclasses_take_the_generic_path_with_their_own_meaning(group_axis, rng):
    class Doubled(pylops.Gradient):
        def _matvec(self, x):
            return 2 * super()._matvec(x)

        def _rmatvec(self, z):
            return 2 * super()._rmatvec(z)

    class Tripled(lo.Welsch):
        def value(self, t):
            return 3 * super().value(t)

        def derivative(self, t):
            return 3 * super().derivative(t)

    dims = (9, 70)
    data = lo.Term(pylops.Identity(dims), lo.LeastSquares(), y=rng.random(dims))
    G, doubled = pylops.Gradient(dims, kind="forward"), Doubled(dims, kind="forward")
    stock, *others = (
        data + lo.Term(Op, function, weight=weight, group_axis=group_axis)
        for Op, function, weight in [
            (G, lo.Welsch(1), 3),
            (doubled, lo.Welsch(2), 3),
            (G, Tripled(1), 1),
        ]
    )
    expected = lo.MMSubspace(stock).solve(niter=10).x
    for F in others:
        assert len(unfused(F)) == 1
        np.testing.assert_allclose(lo.MMSubspace(F).solve(niter=10).x, expected, atol=1e-10)


def mixture(dims, dtype="float64", scale=1.0, unit=1.0):
    """The recipes' terms for an image times ``scale``, with the cost times ``unit``."""
    rng = np.random.default_rng(0)
    y = (scale * rng.random(dims)).astype(dtype)
    axes, group_axis = ((1, 2), (0, 1)) if dims[0] == 3 else (None, 0)
    identity = pylops.Identity(dims, dtype=dtype)
    D, H = (Op(dims, axes=axes, dtype=dtype) for Op in (lo.Differences, lo.Hessian))
    penalty = {"weight": 0.02 * unit, "group_axis": group_axis}
    return (
        lo.Term(identity, lo.LeastSquares(), y=y, weight=rng.uniform(1, 2, dims) * unit / scale**2)
        + lo.Term(D, lo.Hyperbolic(0.2 * scale), **penalty)
        + lo.Term(D, lo.GemanMcClure(0.3 * scale), **penalty)
        + lo.Term(H, lo.Hyperbolic(0.2 * scale), **penalty)
        + lo.Term(identity, lo.Box(0.3 * scale, 0.6 * scale), weight=unit / scale**2)
    )


@pytest.mark.parametrize("keeps", [True, False])
@pytest.mark.parametrize("dims", [(12, 64), (9, 65), (30, 47), (3, 7, 50), (5, 4, 48)])
def test_the_recipes_terms_equal_generic_whether_or_not_ratios_are_kept(dims, keeps, monkeypatch):
    if not keeps:
        monkeypatch.setattr(sweep, "_MOST_KEPT_BYTES", 0)
    fused, generic = (
        lo.MMSubspace(mixture(dims), fused=fused).solve(niter=6) for fused in (True, False)
    )
    np.testing.assert_allclose(fused.cost, generic.cost, rtol=1e-13)
    np.testing.assert_allclose(fused.x, generic.x, atol=1e-12)


def test_many_directions_equal_generic():
    F, rule = (
        lo.Term(lo.Hessian(40), lo.Huber(1), y=np.cos(np.arange(40) ** 2)),
        lo.MemoryGradient(7),
    )
    fused, generic = (
        lo.MMSubspace(F, direction=rule, fused=fused).solve(niter=10).x for fused in (True, False)
    )
    np.testing.assert_allclose(fused, generic, atol=1e-7)


def test_mean_curvatures_equal_those_of_the_formulas(rng):
    F = mixture((3, 7, 50))
    state = state_at(F, rng.random(F.dims))
    for part, mean in state.mean_curvatures().items():
        z = part.residual(state.x)
        assert mean == pytest.approx(part.loss.majorant(z).bend(np.ones_like(z)).mean())


@pytest.mark.parametrize("power", [-30, -18, -9, -6, 0, 6, 9, 18, 30])
@pytest.mark.parametrize("unit_power", [0, 1, 2])
def test_single_precision_agrees_with_double_at_any_scale(power, unit_power):
    # The gradient goes as unit / scale, which single precision must at least be able to hold.
    scale, dims = 10.0**power, (20, 50)
    F = mixture(dims, "float32", scale, scale**unit_power)
    single, double = (lo.MMSubspace(each).solve(niter=8) for each in (F, mixture(dims)))
    assert single.x.dtype == np.float32
    np.testing.assert_allclose(single.x.astype(float) / scale, double.x, atol=1e-5)
    np.testing.assert_allclose(single.cost / scale**unit_power, double.cost, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_squares_beyond_single_precision_are_still_summed(scale, rng):
    y = (scale * rng.random(100)).astype(np.float32)
    F = lo.Term(pylops.Identity(100, dtype="float32"), lo.LeastSquares(), y=y)
    result = lo.MMSubspace(F).solve()
    assert result.cost[0] == pytest.approx(np.sum(y.astype(float) ** 2) / 2, rel=1e-6, abs=0)
    np.testing.assert_allclose(result.x, y, rtol=1e-6)


@pytest.mark.parametrize("potential", POTENTIALS)
def test_single_precision_formulas_are_accurate_from_tiny_to_huge(potential):
    function = potential(1.0)
    solver = lo.MMSubspace(lo.Term(pylops.Identity(1, dtype="float32"), function))
    for t in np.float32([*np.geomspace(1e-12, 1e12, 97), 1.2e19, 1.6e19, 1.84e19, 1e30]):
        result = solver.solve(np.float32([t]), niter=0)
        assert result.cost[0] == pytest.approx(function.value(t), rel=1e-6, abs=0)
        slope = function.derivative(t)
        assert result.gradient_norm[0] == pytest.approx(
            slope, rel=1e-6, abs=3e-7 * min(float(t), 6)
        )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("function", [*(each(1.0) for each in POTENTIALS), lo.Box(0, 1)], ids=repr)
def test_a_non_finite_pixel_shows_in_the_results(function, dtype):
    F = lo.Term(pylops.Identity(50, dtype=dtype), function)
    state = state_at(F)
    for place in (0, 49):
        for bad in (np.nan, np.inf, -np.inf):
            state.x[:] = 0.5
            state.x[place] = bad
            assert not np.isfinite([state.measure(), state.differentiate()]).all()


def test_changing_sizes_and_numbers_compiles_nothing():
    lo.MMSubspace(mixture((12, 64))).solve(niter=3)
    before = compiled.cache_info().misses
    lo.MMSubspace(mixture((31, 18), scale=3.0, unit=0.5)).solve(niter=3)
    assert compiled.cache_info().misses == before


@pytest.mark.parametrize("keeps", [True, False])
def test_memory_is_as_predicted(keeps, monkeypatch):
    if not keeps:
        monkeypatch.setattr(sweep, "_MOST_KEPT_BYTES", 0)
    solver = lo.MMSubspace(mixture((400, 500), "float32"))
    solver.solve(niter=3)  # Compiling takes memory too.
    tracemalloc.start()
    solver.solve(niter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.7 < peak / solver.memory_usage() < 1.05
    assert keeps or peak < 6.2 * 400 * 500 * 4

"""Exact constraints in `tune` and `invert`, and a nonlinear fit in `tune`."""

import numpy as np
import pylops
import pytest

import l2l0ops as lo

SHARE = np.repeat([0.1, 0.7, 0.4], 30)
FRACTIONS = np.stack([SHARE, (1 - SHARE) * np.repeat([0.2, 0.9], 45)], axis=-1)
FRACTIONS = np.column_stack([FRACTIONS, 1 - FRACTIONS.sum(axis=-1)])
SPECTRA = np.array([[1.0, 0.8, 0.2], [0.1, 0.6, 0.9]])  # Two bands cannot tell three materials.
MIX = np.kron(np.eye(90), SPECTRA)
Y = np.random.default_rng(0).normal(MIX @ FRACTIONS.ravel(), 0.01)
SUM = pylops.Sum(FRACTIONS.shape, axis=-1)


def tuned(constraints):
    fit = lo.Term(MIX, lo.LeastSquares(), y=Y)
    steps = lo.Term(lo.Differences(FRACTIONS.shape, axes=[0]), lo.Hyperbolic(1.0))
    return lo.tune(fit, steps, bounds=(0, None), constraints=constraints).x.reshape(-1, 3)


def inverted(constraints, **options):
    layout = {"dims": FRACTIONS.shape, "channel_axis": -1, "priors": ["tv"]}
    return lo.invert(MIX, Y, bounds=(0, None), constraints=constraints, **layout, **options)


@pytest.mark.parametrize("solve", [tuned, inverted])
def test_a_sum_of_one_is_met_and_decides_what_the_data_cannot(solve):
    x = solve([lo.Constraint(SUM, 1, 1)])
    np.testing.assert_allclose(x.sum(axis=-1), 1, atol=1e-5)
    assert x.min() >= 0
    by_pixel = np.linalg.solve([*SPECTRA, [1, 1, 1]], [*Y.reshape(-1, 2).T, np.ones(90)]).T
    assert np.std(x - FRACTIONS) < 0.5 * np.std(by_pixel - FRACTIONS)


@pytest.mark.parametrize("solve", [tuned, inverted])
def test_constraints_that_the_bounds_rule_out_are_refused(solve):
    with pytest.raises(ValueError, match="cannot be met together"):
        solve(lo.Constraint(SUM, None, -1))


def test_a_checkpoint_belongs_to_its_constraints(tmp_path, monkeypatch):
    monkeypatch.setattr("l2l0ops.solvers.checkpoint.SECONDS_BETWEEN_SAVES", 0)
    options = {"checkpoint": tmp_path / "run.npz", "parameters": {"effort": 0.25}}
    first = inverted(lo.Constraint(SUM, 1, 1), **options)
    np.testing.assert_allclose(inverted(lo.Constraint(SUM, 1, 1), **options), first, atol=1e-3)
    for other in (None, lo.Constraint(SUM, 1, 2), lo.Constraint(2 * SUM, 1, 1)):
        with pytest.raises(ValueError, match="checkpoint"):
            inverted(other, **options)


def test_a_nonlinear_fit_is_tuned_as_well_as_a_sweep_against_the_truth():
    rng = np.random.default_rng(0)
    truth = np.repeat([0.2, 1.5, 0.7], 40)
    rays = pylops.MatrixMult(rng.uniform(size=(150, 120)) ** 12 / 6)
    G = lo.Nonlinear(lambda p: np.exp(-p), lambda p: pylops.Diagonal(-np.exp(-p)), dims=150) @ rays
    fit = lo.Term(G, lo.LeastSquares(), y=rng.normal(np.exp(-(rays @ truth)), 0.005))
    steps = lo.Term(lo.Differences(120), lo.Hyperbolic(0.01))
    sweep = [lo.MMSubspace(fit + w * steps).solve(niter=200).x for w in (1e-6, 1e-5, 1e-4)]
    assert np.std(lo.tune(fit, steps).x - truth) < 1.5 * min(np.std(x - truth) for x in sweep)


def test_a_nonlinear_fit_may_name_its_unknowns():
    times = np.linspace(0, 2, 6)[:, np.newaxis]
    truth = {"size": np.repeat([1.0, 2.0], 30), "rate": np.repeat([0.5, 1.5, 1.0], 20)}

    def decay(size, rate):
        return size * np.exp(-rate * times)

    def jacobian(x):
        slopes = {"size": decay(1, x["rate"]), "rate": -times * decay(**x)}
        return {name: np.vstack([*map(np.diag, slope)]) for name, slope in slopes.items()}

    G = lo.Nonlinear(lambda x: decay(**x), jacobian, dims={"size": 60, "rate": 60})
    fit = lo.Term(G, lo.LeastSquares(), y=np.random.default_rng(0).normal(decay(**truth), 0.05))
    steps = [lo.Term({name: lo.Differences(60)}, lo.Hyperbolic(1.0)) for name in truth]
    x0 = {name: np.ones(60) for name in truth}
    alone = lo.MMSubspace(fit).solve(x0).x
    x = lo.tune(fit, steps, x0=x0).x
    for name, values in truth.items():
        assert np.std(x[name] - values) < 0.7 * np.std(alone[name] - values)

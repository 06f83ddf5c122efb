import numpy as np
import pytest
from scipy import ndimage, stats

import l2l0ops as lo
from l2l0ops import experiments
from l2l0ops.experiments import mssim, snr

MAKERS = [
    experiments.denoising,
    experiments.segmentation,
    experiments.deblurring,
    experiments.tomography,
]
POTENTIALS = {
    "hyperbolic": lambda u: np.sqrt(1 + u**2) - 1,
    "geman-mcclure": lambda u: u**2 / (2 + u**2),
    "welsch": lambda u: 1 - np.exp(-(u**2) / 2),
    "tanh": lambda u: np.tanh(u**2 / 2),
    "tukey": lambda u: 1 - np.maximum(1 - u**2 / 6, 0) ** 3,
    "truncated-quadratic": lambda u: np.minimum(u**2 / 2, 1),
}


def papers_cost(problem, penalty, x):
    """The paper's formulas, written out in NumPy."""
    values, u = problem.parameters[penalty], problem.observed
    hyperbolic = POTENTIALS["hyperbolic"]
    h, v = np.diff(x, axis=1, append=x[:, -1:]), np.diff(x, axis=0, append=x[-1:])
    outside = np.sum((x - np.clip(x, 0, 255)) ** 2) / 2

    def edges(t):
        return values["weight"] * POTENTIALS[penalty](t / values["delta"]).sum()

    if problem.name in ("denoising", "segmentation"):
        beta = 1 if problem.name == "denoising" else 0
        return np.sum((x - u) ** 2) / 2 + beta * outside + edges(h) + edges(v)
    shared = 0.01 * outside + edges(np.hypot(h, v)) + np.sum((1e-10 * x) ** 2)
    if problem.name == "tomography":
        return shared + hyperbolic((problem.operator @ x - u) / values["rho"]).sum() / 2
    squares = np.zeros_like(x)
    squares[1:-1] += np.diff(x, 2, axis=0) ** 2
    squares[:, 1:-1] += np.diff(x, 2, axis=1) ** 2
    squares[:-1, :-1] += 2 * np.diff(np.diff(x, axis=0), axis=1) ** 2
    bending = hyperbolic(np.sqrt(squares) / (values["theta"] * values["delta"])).sum()
    return shared + np.sum((ndimage.uniform_filter(x, 3) - u) ** 2) / 2 + values["rho"] * bending


@pytest.mark.parametrize("make", MAKERS)
def test_objectives_are_the_papers(make, rng):
    problem = make(size=19)
    x = np.linspace(-40, 300, 19) + rng.normal(0, 6, (19, 19))
    for penalty in problem.parameters:
        expected = papers_cost(problem, penalty, x)
        assert problem.objective(penalty).value(x) == pytest.approx(expected, rel=1e-10)


def test_sizes_and_noise_are_the_papers():
    text, grains, montage, head = (make() for make in MAKERS)
    assert text.truth.shape == head.truth.shape == (128, 128)
    assert grains.observed.shape == montage.truth.shape == (256, 256)
    assert head.observed.shape == (256, 181)
    for image in (text.truth, grains.observed, montage.truth, head.truth):
        assert 0 <= image.min() < image.max() <= 255
    assert snr(text.truth, text.observed) == pytest.approx(15)
    assert np.std(text.observed - text.truth) == pytest.approx(10, rel=1e-3)
    blurred = ndimage.uniform_filter(montage.truth, 3)
    assert np.std(montage.observed - blurred) == pytest.approx(4, rel=0.01)
    clean = head.operator @ head.truth
    assert snr(clean, head.observed) == pytest.approx(23.5)
    assert stats.kurtosis(head.observed - clean, axis=None) == pytest.approx(3, abs=0.4)  # Laplace


def test_start_and_stopping_rule():
    problem = experiments.denoising(size=32)
    ten_steps = lo.MMSubspace(problem.objective("hyperbolic")).solve(niter=10, tol=0).x
    assert not problem.start("hyperbolic").any()
    np.testing.assert_allclose(problem.start("welsch"), ten_steps)
    result = problem.solve("welsch")
    assert result.cost[0] == pytest.approx(papers_cost(problem, "welsch", ten_steps))
    assert result.gradient_norm[-1] / 32 < 1e-4 <= result.gradient_norm[:-1].min() / 32


def test_the_seed_changes_only_the_noise():
    first, again, other = (experiments.deblurring(size=16, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.observed, again.observed)
    np.testing.assert_array_equal(first.truth, other.truth)
    assert not np.allclose(first.observed, other.observed)


def test_problems_do_not_share_parameters():
    problem = experiments.segmentation(size=16)
    changed = problem.with_parameters("welsch", {"delta": 3})
    assert changed.parameters["welsch"] == {"weight": 1500, "delta": 3}
    assert problem.parameters["welsch"]["delta"] == 8
    problem.parameters["welsch"]["delta"] = 1
    assert experiments.segmentation(size=16).parameters["welsch"]["delta"] == 8


def test_bad_arguments_are_named():
    problem = experiments.segmentation(size=16)
    with pytest.raises(ValueError, match=r"penalty.*'welsch'.*'tukey'"):
        problem.solve("tukey")
    with pytest.raises(ValueError, match="'rho'"):
        problem.with_parameters("welsch", {"rho": 1})
    with pytest.raises(ValueError, match="size must be at least 16"):
        experiments.tomography(size=4)
    with pytest.raises(ValueError, match=r"estimate.*\(4, 1\)"):
        snr(np.ones(4), np.ones((4, 1)))


def test_measures_of_quality():
    truth = np.full((16, 16), 100, np.uint8)
    assert snr(truth, truth - 10) == pytest.approx(20)
    assert snr(truth, truth) == np.inf
    # For flat images only the luminance factor is left.
    c1 = (0.01 * 255) ** 2
    assert mssim(truth, truth // 2) == pytest.approx((2 * 100 * 50 + c1) / (100**2 + 50**2 + c1))


@pytest.mark.parametrize("penalty", ["hyperbolic", "geman-mcclure", "welsch", "tanh", "tukey"])
def test_denoising_parameters_are_tuned_to_the_stand_in(penalty):
    def score(problem):
        return snr(problem.truth, problem.solve(penalty).x)

    problem = experiments.denoising()
    tuned = score(problem)
    for key, value in problem.parameters[penalty].items():
        for factor in (0.5, 2):
            assert score(problem.with_parameters(penalty, {key: factor * value})) < tuned


def test_discrete_methods_agree_on_the_denoising_experiment():
    problem = experiments.denoising(size=64)
    values = problem.parameters["truncated-quadratic"]
    results = {
        method: lo.baselines.minimize(problem.observed, **values, method=method, full_output=True)
        for method in ("expansion", "qcsm", "trws", "bp")
    }
    energies = [result.cost[-1] for _, result in results.values()]
    objective = problem.objective("truncated-quadratic")
    assert [objective.value(x) for x, _ in results.values()] == pytest.approx(energies)
    bound = results["trws"][1].lower_bound
    assert bound <= min(energies) <= max(energies) < 1.05 * bound

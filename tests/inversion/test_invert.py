"""`invert` on operators of every kind, against the truth and against plain least squares."""

import numpy as np
import pylops
import pytest
import scipy.sparse
import xarray as xr
from matplotlib.figure import Figure
from scipy import ndimage

import l2l0ops as lo
from tests.benchmarks import own_problems

CONVEX = {"nonconvex_weight": 0}
STEPS = np.repeat([0.0, 3.0, 1.0, 2.0], 40)


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def measured(rows, truth=STEPS, noise=0.5):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(rows, truth.size))
    return matrix, rng.normal(matrix @ truth.ravel(), noise)


def test_data_without_noise_get_a_penalty_sharp_enough_to_be_exact():
    rng = np.random.default_rng(0)
    truth, matrix = np.repeat(rng.normal(size=8), 25), rng.normal(size=(100, 200))
    np.testing.assert_allclose(lo.invert(matrix, matrix @ truth, priors=["tv"]), truth, atol=3e-4)


def test_an_overdetermined_problem_beats_least_squares_and_reports_its_noise():
    matrix, y = measured(500)
    x, details = lo.invert(matrix, y, full_output=True)
    assert error(x, STEPS) < 0.3 * error(np.linalg.lstsq(matrix, y)[0], STEPS)
    assert details.parameters.noise == pytest.approx(0.5, rel=0.15)
    assert error(lo.invert(matrix, y, parameters=details.parameters), x) < 0.003
    assert any(trial.parameters == details.parameters for trial in details.trials)


def test_spikes_get_the_prior_on_values():
    spikes = np.where(np.arange(300) % 37 == 5, 2.0, 0.0)
    x, details = lo.invert(*measured(120, spikes), full_output=True)
    assert details.parameters.support_weight > 0
    assert error(x, spikes) < 0.08


def test_units_do_not_matter():
    matrix, y = measured(110)
    expected = lo.invert(matrix, y)
    assert error(1e12 * lo.invert(1e6 * matrix, 1e-6 * y), expected) < 1e-3
    single = lo.invert(np.float32(1e-6 * matrix), np.float32(1e6 * y))
    assert single.dtype == np.float32
    assert error(1e-12 * single, expected) < 1e-3


@pytest.mark.parametrize("phase", [1, np.exp(0.7j)], ids=["real image", "complex image"])
def test_complex_data(phase):
    truth = phase * np.outer(STEPS[::8], STEPS[::8])
    rng = np.random.default_rng(0)
    is_real = np.isrealobj(truth)
    Op = pylops.signalprocessing.FFT2D(truth.shape, real=is_real, dtype=truth.dtype)
    y = Op @ truth + rng.normal(0, 0.1, Op.dimsd) + 1j * rng.normal(0, 0.1, Op.dimsd)
    kept = rng.random(Op.dimsd) < 0.6
    kept[:5, :5] = kept[-4:, :5] = True
    x, details = lo.invert(Op, y, weights=kept, full_output=True)
    assert x.dtype == truth.dtype
    assert error(x, truth) < 0.02
    assert details.plot(Figure()).axes


def test_no_penalty_shrinks_the_middle_of_k_space(rng):
    truth = np.exp(0.5j) * (10 + np.pad(np.ones((12, 12)), 6))
    is_taken = np.r_[True, rng.random(truth.size - 1) < 0.4]
    taken = pylops.Restriction(truth.size, np.flatnonzero(is_taken), dtype=complex)
    Op = taken @ pylops.signalprocessing.FFT2D(truth.shape, dtype=complex)
    y = Op.matvec(truth.ravel()) + rng.normal(0, 0.035, (Op.shape[0], 2)) @ [1, 1j]
    assert error(lo.invert(Op, y, dims=truth.shape, parameters=CONVEX), truth) < 0.01


@pytest.mark.parametrize("is_real", [True, False], ids=["real x", "complex x"])
def test_x_keeps_its_type_if_the_data_have_the_other(is_real):
    """Here ``dims`` has the operator wrapped, which must not hide that it is not complex-linear."""
    rng = np.random.default_rng(0)
    matrix = pylops.MatrixMult(rng.normal(size=(200, 36, 2)) @ [1, 1j], dtype=complex)
    Op = matrix.toreal(forw=not is_real, adj=is_real)
    truth = np.kron(np.tri(2), np.ones((3, 3))) * (1 if is_real else 1 + 1j)
    y = Op @ truth.ravel() + rng.normal(0, 0.01, 200)
    x = lo.invert(Op, y, dims=(6, 6), priors=["tv"], bounds=(0, None) if is_real else None)
    assert x.dtype == truth.dtype
    assert np.abs(x - truth).max() < 0.01


def test_a_sparse_matrix_on_a_volume_with_channels_last():
    truth = np.zeros((8, 8, 8, 2))
    truth[2:6, 2:, 3:] = [1.0, -2.0]
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((500, truth.size), density=0.02, rng=rng)
    x = lo.invert(
        matrix,
        rng.normal(matrix @ truth.ravel(), 0.05),
        dims=truth.shape,
        channel_axis=-1,
        parameters=CONVEX,
    )
    assert error(x, truth) < 0.03


def test_the_background_supplies_what_a_wavelet_cannot_see():
    case = own_problems.impedance(0, dims=(80, 24))
    x = lo.invert(case.Op, case.y, x0=case.x0)
    assert abs(np.mean(x - case.x0)) < 0.01
    assert case.quality(x) > case.quality(case.x0) + 3


def test_a_smooth_background_does_not_fade_the_detail_that_it_lacks():
    layers = np.repeat(np.random.default_rng(0).normal(size=20), 10)
    background = ndimage.gaussian_filter1d(layers, 15)
    Op = lo.Differences(layers.shape)
    heavy = {"noise": 1, "convex_weight": 1e-6, "hessian_weight": 0, "trend_weight": 0.05}
    x = lo.invert(Op, Op @ layers, x0=background, parameters=CONVEX | heavy)
    assert abs(np.mean(x - layers)) < 0.01
    assert np.abs(np.diff(x - layers)).max() < 0.05 * np.abs(np.diff(layers)).max()
    assert error(x, layers) < 0.2 * error(background, layers)


def test_an_earlier_image_fills_what_is_not_seen_and_gives_its_labels():
    rng = np.random.default_rng(0)
    earlier = xr.DataArray(rng.normal(size=(32, 32)), {"z": np.arange(32)}, ("z", "x"))
    truth = earlier.values.copy()
    truth[4:12, 4:12] += 1
    y = rng.normal(truth, 0.05)
    y[16:] = np.nan
    with pytest.warns(UserWarning, match="512 of the 1024 samples in y"):
        x = lo.invert(pylops.Identity(truth.shape), y, x0=earlier, parameters=CONVEX)
    assert x.dims == earlier.dims
    assert np.abs(x - truth)[16:].max() < 0.05
    assert np.abs(x - truth)[4:12, 4:12].mean() < 0.1
    assert '"relative_to_x0": true' in x.attrs["l2l0ops_parameters"]


def test_missing_traces_are_filled_along_the_events():
    time = np.arange(64) + 2 * np.sin(np.arange(40) / 12)[:, None]
    gather = np.sin(time / 1.5) * np.cos(time / 7)
    kept = np.sort(np.random.default_rng(0).permutation(40)[:26])
    Op = pylops.Restriction(gather.shape, kept, axis=0)
    x, details = lo.invert(Op, gather[kept], parameters=CONVEX, full_output=True)
    assert details.parameters.stretch == (1, 3)
    assert error(x, gather) < 0.05
    assert error(lo.invert(Op, gather[kept], parameters=details.parameters), x) < 0.005


def test_counts():
    truth = 20 + 40 * np.outer(STEPS[::5], STEPS[::5] > 0.5)
    Op = lo.Blur(truth.shape, np.ones((3, 3)) / 9)
    counts = np.random.default_rng(0).poisson(Op @ truth)
    assert error(lo.invert(Op, counts, poisson=True), truth) < 0.4 * error(counts, truth)


@pytest.mark.parametrize(
    "fixed",
    [
        {"nonconvex_weight": 3.0, "noise": 0.5, "hessian_weight": 0},
        {"convex_weight": 0, "convex_delta": 0.02, "nonconvex_weight": 0},
    ],
    ids=str,
)
def test_what_the_user_fixes_stays(fixed):
    x, details = lo.invert(*measured(200), parameters=fixed, full_output=True)
    assert {name: getattr(details.parameters, name) for name in fixed} == fixed
    assert error(x, STEPS) < 0.1


def test_a_fixed_cost_of_spikes_stays():
    spikes = np.where(np.arange(300) % 37 == 5, 2.0, 0.0)
    x, details = lo.invert(
        *measured(120, spikes), parameters={"support_weight": 8}, full_output=True
    )
    assert details.parameters.support_weight == 8
    assert error(x, spikes) < 0.08


def test_exact_data_give_a_nearly_exact_answer():
    assert error(lo.invert(*measured(100, noise=0), parameters=CONVEX), STEPS) < 0.005


def test_bounds_hold_exactly_and_wrong_ones_are_named():
    matrix, y = measured(300)
    x = lo.invert(matrix, y, bounds=(0, np.maximum(STEPS, 1)), parameters=CONVEX)
    assert x.min() >= 0
    assert np.all(x <= np.maximum(STEPS, 1))
    assert error(x, STEPS) < 0.01
    with pytest.warns(lo.MisfitWarning, match="rests on its bounds"):
        lo.invert(pylops.Identity(160), np.random.default_rng(0).normal(STEPS, 0.1), bounds=(0, 1))
    with pytest.raises(TypeError, match="bounds need a real unknown"):
        lo.invert(1j * matrix, y, bounds=(0, None))


def test_a_stopped_search_goes_on_to_the_same_answer(tmp_path):
    matrix, y = measured(110)
    products = []

    def counted(x):
        products.append(None)
        if len(products) == stop:
            raise KeyboardInterrupt
        return matrix @ x

    Op = own_problems.operator(counted, lambda z: matrix.T @ z, STEPS.shape, y.shape)
    stop = 0
    expected = lo.invert(Op, y)
    stop = len(products) + len(products) // 2
    with pytest.raises(lo.Interrupted):
        lo.invert(Op, y, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(lo.invert(Op, y, checkpoint=tmp_path / "run.npz"), expected)


def test_data_that_the_operator_cannot_make_are_a_misfit():
    twice = pylops.VStack([pylops.Identity(160)] * 2)
    y = np.random.default_rng(0).normal(np.concatenate([STEPS, STEPS + 1]), 0.1)
    with pytest.warns(lo.MisfitWarning, match="something that Op cannot make"):
        lo.invert(twice, y, parameters=CONVEX)


def test_data_in_another_order_are_a_misfit():
    matrix, y = measured(500)
    with pytest.warns(lo.MisfitWarning, match="Check the order"):
        lo.invert(matrix, y[::-1], parameters=CONVEX)


def test_outliers_are_named_and_the_remedy_works():
    matrix, y = measured(400, noise=2)
    y[::50] += 2000
    with pytest.warns(lo.MisfitWarning, match="probably outliers"):
        lo.invert(matrix, y, parameters=CONVEX)
    assert error(lo.invert(matrix, y, parameters=CONVEX | {"outlier_delta": 4}), STEPS) < 0.03


def test_noise_that_a_trace_shares_is_not_fitted():
    case = own_problems.impedance(0, dims=(80, 32))
    noise = ndimage.gaussian_filter1d(np.random.default_rng(1).normal(size=(80, 32)), 1.5, axis=0)
    x = lo.invert(case.Op, case.Op @ case.truth + 0.03 * noise / noise.std(), x0=case.x0)
    assert case.quality(x) > case.quality(case.x0) + 2


def test_too_little_noise_is_named():
    with pytest.warns(lo.MisfitWarning, match="more noise than was given"):
        lo.invert(*measured(500, noise=2), parameters=CONVEX | {"noise": 0.2})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros(7)}, r"y must have shape \(110,\)"),
        ({"dims": (3, 5)}, "dims must hold the 160 elements"),
        ({"channel_axis": 0}, "an axis besides channel_axis"),
        ({"x0": np.zeros(9)}, r"x0 must have shape \(160,\)"),
        ({"poisson": True}, "must hold counts"),
        ({"weights": np.arange(110) < 9}, "too few to tune on: 9 samples"),
        ({"Op": np.zeros((110, 160))}, "do not depend on the unknown"),
        ({"bounds": (1, 0)}, "must not exceed the upper"),
        ({"spacing": (1, 2)}, "spacing must be one number or 1"),
    ],
)
def test_bad_input_is_named(change, message):
    matrix, y = measured(110)
    with pytest.raises(ValueError, match=message):
        lo.invert(**{"Op": matrix, "y": y} | change)

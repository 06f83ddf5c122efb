"""`invert` where the operator sees unevenly, the answer is sparse, or the arrays are unusual."""

import numpy as np
import pylops
import pytest
from matplotlib.figure import Figure
from skimage.data import horse
from skimage.transform import resize

import l2l0ops as lo
from tests.benchmarks import own_problems
from tests.benchmarks.quality_own_problems import Counted

TILES = np.kron(np.random.default_rng(5).uniform(1, 2, (3, 3)), np.ones((8, 8)))


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def test_gains_over_two_decades_do_not_wipe_out_the_weak_side():
    gains = np.geomspace(0.01, 1, 24) * np.ones((24, 1))
    y = np.random.default_rng(0).normal(gains * TILES, 2e-3)
    x = lo.invert(pylops.Diagonal(gains), y, priors=["tv"])
    assert error(x, TILES) < 0.5 * error(y / gains, TILES)


def test_priors_by_sensitivity_are_the_even_ones_on_the_scaled_unknown():
    gains = np.geomspace(0.1, 1, 200)
    gains /= np.sqrt(np.mean(gains**2))
    y = np.random.default_rng(0).normal(size=200)
    given = {"noise": 1, "convex_delta": 0.01, "sparsity_weight": 0.05, "support_weight": 0}
    options = {"priors": ["sparsity"], "parameters": given | {"by_sensitivity": True}}
    x = lo.invert(pylops.Diagonal(gains), y, **options)
    assert error(gains * x, lo.invert(pylops.Identity(200), y, **options)) < 0.01


def test_a_depth_that_the_data_leave_open_is_named():
    depth, east = (each.ravel() + 0.5 for each in np.indices((10, 24)))
    kernel = depth / ((east - np.linspace(0, 24, 120)[:, None]) ** 2 + depth**2)
    y = kernel @ (np.hypot(depth - 5, east - 12) < 2)
    y = np.random.default_rng(0).normal(y, 0.02 * y.max())
    with pytest.warns(lo.MisfitWarning, match="less sensitive.*by_sensitivity"):
        lo.invert(kernel, y, dims=(10, 24), bounds=(0, None), priors=["tv"])


def test_no_doubt_is_named_where_either_weighting_gives_the_same_image():
    case = own_problems.lensless(0)
    assert not lo.invert(case.Op, case.y, bounds=case.bounds, full_output=True)[1].misfits


def test_a_silhouette_is_filled_in_from_few_of_its_cosines():
    """Its background favours sparsity at first, and its edges need a far heavier l2-l0 later."""
    rng = np.random.default_rng(0)
    truth = resize(1.0 - horse(), (80, 80), anti_aliasing=False, order=1)
    truth[np.hypot(*np.ogrid[-10:70, -12:68]) < 7] = 0.5
    draw = rng.random(truth.shape) * np.hypot(*np.indices(truth.shape)) ** 2
    used = np.flatnonzero(draw < np.quantile(draw, 0.15))
    Op = pylops.Restriction(truth.size, used) @ pylops.signalprocessing.DCT(truth.shape)
    y = rng.normal(Op.matvec(truth.ravel()), 0.02)
    x, details = lo.invert(Op, y, dims=truth.shape, full_output=True)
    assert error(x, truth) < 0.05
    assert error(lo.invert(Op, y, dims=truth.shape, parameters=details.parameters), truth) < 0.05


def test_complex_spikes_come_near_least_squares_on_the_true_support():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(110, 300)) + 1j * rng.normal(size=(110, 300))
    support = np.arange(7, 300, 31)
    truth = np.zeros(300, complex)
    truth[support] = np.exp(6j * rng.random(len(support)))
    y = matrix @ truth + rng.normal(0, 0.3, 110) + 1j * rng.normal(0, 0.3, 110)
    oracle = np.zeros_like(truth)
    oracle[support] = np.linalg.lstsq(matrix[:, support], y)[0]
    assert error(lo.invert(matrix, y, priors=["sparsity"]), truth) < 1.5 * error(oracle, truth)


def test_a_volume_in_time():
    truth = np.pad(np.ones((4, 4, 4, 4)), 1)
    y = np.random.default_rng(0).normal(truth, 0.3)
    x, details = lo.invert(pylops.Identity(truth.shape), y, priors=["tv"], full_output=True)
    assert error(x, truth) < 0.6 * error(y, truth)
    assert details.plot(Figure()).axes


def test_products_are_counted_and_the_search_costs_a_few_solves():
    counter = Counted(own_problems.motion_blur(0, side=64))
    case = counter.case
    _, details = lo.invert(case.Op, case.y, full_output=True)
    assert details.products == counter.spent()
    lo.invert(case.Op, case.y, parameters=details.parameters)
    assert details.products < 6 * counter.spent()


def test_an_operator_that_takes_only_a_devices_arrays():
    xp = pytest.importorskip("array_api_strict")
    device = xp.Device("device1")
    truth = np.repeat([0.0, 2.0, 1.0], 30)
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(120, 90))

    class OnDevice:
        shape = matrix.shape
        dtype = matrix.dtype
        matvec = xp.asarray(matrix, device=device).__matmul__
        rmatvec = xp.asarray(matrix.T.copy(), device=device).__matmul__

    y = xp.asarray(rng.normal(matrix @ truth, 0.3), device=device)
    x = lo.invert(OnDevice(), y, priors=["tv"])
    assert x.device == device
    assert error(np.asarray(xp.asarray(x, device=xp.Device("CPU_DEVICE"))), truth) < 0.02

import numpy as np
import pylops
import pytest
from skimage import data, restoration

import l2l0ops as lo
from tests.benchmarks.quality_pictures import REPORTING, spoiled
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(48, 48)


def tuned_tv(image, truth):
    return min(
        rms(restoration.denoise_tv_chambolle(image, weight, eps=1e-5), truth)
        for weight in np.geomspace(3, 30, 9)
    )


def test_flat_regions_come_out_3_db_better_than_by_tuned_total_variation():
    image, details = lo.denoise(noisy(TRUTH), full_output=True)
    assert details.parameters.nonconvex_weight > 0
    assert rms(image, TRUTH) < 10 ** (-3 / 20) * tuned_tv(noisy(TRUTH), TRUTH)


def test_a_lucky_trial_of_the_experts_does_not_tear_flat_regions():
    # Here the score of the narrowest potential is half of its true error.
    truth = REPORTING["collage"][1](128)
    image = spoiled("collage", truth, 25)
    tv = restoration.denoise_tv_chambolle(image, 25, eps=1e-5)
    assert rms(lo.denoise(image), truth) < 0.9 * rms(tv, truth)


def test_faint_regions_are_not_given_up_for_fewer_edges():
    truth = REPORTING["Shepp-Logan"][1](128)
    image = truth + 40 * np.random.default_rng([2, 40, 11]).standard_normal(truth.shape)
    tv = restoration.denoise_tv_chambolle(image, 35, eps=1e-5)
    assert rms(lo.denoise(image), truth) < 0.7 * rms(tv, truth)


def test_a_photograph_comes_out_as_well_as_by_tuned_total_variation():
    truth = data.camera()[60:252:2, 150:342:2].astype(float)
    assert rms(lo.denoise(noisy(truth)), truth) < 10 ** (0.3 / 20) * tuned_tv(noisy(truth), truth)


def test_a_smooth_image_gets_the_hessian():
    truth = 100 * np.outer(*[np.sin(np.linspace(0, 7, 48))] * 2)
    image, details = lo.denoise(noisy(truth), parameters={"experts_weight": 0}, full_output=True)
    assert details.parameters.hessian_weight > 0
    assert rms(image, truth) < 0.8 * tuned_tv(noisy(truth), truth)
    assert rms(lo.denoise(noisy(truth)), truth) <= rms(image, truth)


@pytest.mark.parametrize("shape", [(400,), (1, 400), (10, 24, 24)])
def test_signals_and_volumes(shape):
    truth = flat(*(n for n in shape if n > 1)).reshape(shape)
    assert rms(lo.denoise(noisy(truth)), truth) < 2


def test_a_distant_slice_is_smoothed_into_less():
    truth = np.zeros((9, 16, 16))
    truth[4] = 20
    tv = {"noise": 10, "convex_weight": 0.015, "hessian_weight": 0, "nonconvex_weight": 0}
    near, far = (lo.denoise(truth, spacing=(dz, 0.5, 0.5), parameters=tv) for dz in (0.5, 2))
    # Each of its two faces takes slope · noise² / distance from the slice.
    assert 20 - near[4].mean() == pytest.approx(2 * 0.015 / 0.3 * 100, rel=0.05)
    assert 20 - far[4].mean() == pytest.approx(2 * 0.015 / 0.3 * 100 / 4, rel=0.05)


def test_a_faint_channel_borrows_the_edges_of_the_others():
    truth = np.stack([TRUTH, 250 - TRUTH, 0.1 * TRUTH], axis=-1)
    image = noisy(truth)
    together = lo.denoise(image, channel_axis=-1)
    assert rms(together[..., 2], truth[..., 2]) < 0.5 * rms(lo.denoise(image[..., 2]), TRUTH / 10)
    first = lo.denoise(np.moveaxis(image, -1, 0), channel_axis=0)
    assert np.array_equal(np.moveaxis(first, 0, -1), together)


def test_one_quiet_channel_does_not_leave_the_others_noisy():
    truth = np.stack([TRUTH] * 3, axis=-1)
    assert rms(lo.denoise(noisy(truth, np.array([2, 10, 20])), channel_axis=2), truth) < 5


def test_weights_tell_where_the_noise_is_and_their_scale_is_free():
    deviation = np.where(np.indices((48, 48))[1] < 24, 3.0, 20.0)
    image = noisy(TRUTH, deviation)
    weighted = lo.denoise(image, weights=deviation**-2)
    assert rms(weighted, TRUTH) < 0.6 * rms(lo.denoise(image), TRUTH)
    assert rms(lo.denoise(image, weights=2**20 * deviation**-2), weighted) < 1e-3


@pytest.mark.filterwarnings("ignore:.* masked as outliers")
@pytest.mark.parametrize(("share", "limit"), [(0.02, 4), (0.1, 6)])
def test_salt_and_pepper_is_removed(share, limit, rng):
    image, hit = noisy(TRUTH), rng.random(TRUTH.shape) < share
    image[hit] = rng.choice([-50, 300], hit.sum())
    restored, details = lo.denoise(image, full_output=True)
    assert details.parameters.noise == pytest.approx(10, rel=0.2)
    assert rms(restored, TRUTH) < limit
    assert np.array_equal(lo.denoise(image, parameters=details.parameters), restored)


def test_wild_outliers_do_not_pass_for_the_range_of_the_image(rng):
    image = np.where(rng.random(TRUTH.shape) < 0.01, 1e9, noisy(TRUTH))
    with pytest.warns(UserWarning, match=f"^{np.sum(image == 1e9)} of the 2304 samples"):
        assert rms(lo.denoise(image), TRUTH) < 4


def test_thin_lines_and_a_few_points_are_detail():
    truth = 100 * np.eye(48)
    truth[5, 30] = truth[40, 10] = 100
    image, details = lo.denoise(noisy(truth, 5), full_output=True)
    assert details.parameters.outlier_delta == np.inf
    assert image[truth > 0].min() > 70


@pytest.mark.parametrize("photons", [0.02, 1])
def test_counts(photons, rng):
    truth = photons * TRUTH
    counts = rng.poisson(truth)
    image = lo.denoise(counts, poisson=True)
    assert rms(image, truth) < 0.35 * rms(counts, truth)
    assert image.mean() == pytest.approx(truth.mean(), rel=0.05)


def test_negative_counts_are_refused():
    with pytest.raises(ValueError, match=r"counts, which are not negative, got -1\.0"):
        lo.denoise([3, -1, 2], poisson=True)


def test_a_checkerboard_of_noise_is_seen():
    board = 5.0 * (-1) ** np.indices((16, 16)).sum(axis=0)
    assert np.ptp(lo.denoise(board, parameters={"noise": 5})) < 0.5


def test_the_objective_can_be_extended():
    image, details = lo.denoise(noisy(TRUTH), full_output=True)
    assert details.objective.value(image) == pytest.approx(details.result.cost[-1])
    capped = details.objective + lo.Term(pylops.Identity(image.shape), lo.Box(0, 180), weight=10)
    x = lo.MMSubspace(capped).solve(image, niter=300).x
    assert image.max() > 200
    assert x.max() < 181
    assert rms(x, np.minimum(TRUTH, 180)) < 3

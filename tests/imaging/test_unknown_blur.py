"""A blur that is not known, or not what the user says."""

import numpy as np
import pytest
from scipy import ndimage

import l2l0ops as lo
from tests.benchmarks.conditions import disc, drawing, gaussian, streak
from tests.benchmarks.safety import drawn, restored
from tests.recipes.pictures import noisy, rms

TRUTH = drawing(np.random.default_rng(0), 80)


@pytest.mark.parametrize(
    ("true", "given"),
    [(gaussian(1.5, 1.5), gaussian(2.3, 2.3)), (streak(7, 0.5), disc(3.5))],
    ids=["too wide", "wrong shape"],
)
def test_a_wrong_psf_is_reported_and_does_no_harm(true, given):
    blurred = noisy(ndimage.convolve(TRUTH, true), 1.5)
    with pytest.warns(lo.MisfitWarning, match="psf does not fit.* used instead"):
        sharp, details = lo.deblur(blurred, given, full_output=True)
    assert rms(sharp, TRUTH) < rms(blurred, TRUTH)
    assert np.array_equal(lo.deblur(blurred, given, parameters=details.parameters), sharp)


@pytest.mark.parametrize("seed", [1148, 1112], ids=["a noisy bead", "a fitted Gaussian"])
def test_the_error_of_a_psf_does_not_draw_the_weight_down(seed):
    case = drawn(seed)
    assert case.error(restored(case)[0]) < case.error(case.image)


def test_the_softness_of_lines_is_not_undone_with_their_blur(rng):
    lines = np.zeros((64, 64))
    lines[rng.integers(0, 64, 4)] = lines[:, rng.integers(0, 64, 4)] = 400
    truth = 20 + ndimage.gaussian_filter(lines, 1.2)
    blurred = noisy(ndimage.gaussian_filter(truth, 1.2), 1)
    sharp, details = lo.deblur(blurred, "gaussian", full_output=True)
    assert details.parameters.kept_blur > 0
    assert rms(sharp, truth) < rms(blurred, truth)
    assert np.array_equal(lo.deblur(blurred, "gaussian", parameters=details.parameters), sharp)


def test_bright_stars_keep_their_exact_psf(rng):
    truth = 10 + 3000 * rng.random((64, 64)) * (rng.random((64, 64)) < 0.003)
    psf = gaussian(1.5, 1.5)
    blurred = noisy(ndimage.convolve(truth, psf), 0.3)
    sharp, details = lo.deblur(blurred, psf, full_output=True)
    assert details.misfits == ()
    assert rms(sharp, truth) < 0.8 * rms(blurred, truth)


def test_the_width_along_each_axis_is_found():
    blurred = noisy(ndimage.convolve(TRUTH, gaussian(1.2, 2.2)), 1.5)
    sharp, details = lo.deblur(blurred, "gaussian", full_output=True)
    assert details.parameters.psf_width == pytest.approx((1.2, 2.2), rel=0.15)
    assert rms(sharp, TRUTH) < 0.6 * rms(blurred, TRUTH)


def test_one_wave_shows_no_blur_and_tests_no_psf():
    truth = 100 + 40 * np.sin(0.7 * np.arange(600))
    blurred = noisy(ndimage.gaussian_filter(truth, 1.4), 2)
    with pytest.warns(lo.MisfitWarning, match="cannot test the psf"):
        lo.deblur(blurred, gaussian(2.1), parameters={"effort": 0.25})
    with pytest.warns(lo.MisfitWarning, match="too little detail"):
        assert lo.deblur(blurred, "gaussian", parameters={"effort": 0.25}).std() < truth.std()


def test_noise_alone_shows_no_blur():
    with pytest.warns(lo.MisfitWarning, match="too little detail"):
        assert lo.deblur(noisy(np.zeros((32, 32))), "gaussian").std() < 3


def test_other_names_are_refused():
    with pytest.raises(ValueError, match="psf must be an array or 'gaussian', got 'airy'"):
        lo.deblur(TRUTH, "airy")

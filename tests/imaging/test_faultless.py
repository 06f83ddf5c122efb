"""Good data that a correction might damage, and what users measure in a result."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.imaging.psf import prepared_psf
from tests.benchmarks import faultless_images as drawn
from tests.benchmarks.conditions import correlated, gaussian
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(40, 40)
RADIUS = np.hypot(*np.indices((64, 64)) - 31.5)
HASTY = {"effort": 0.25}


@pytest.mark.parametrize("seed", [1003, 1006, 1027, 1034, 1049, 1054])
def test_a_faultless_image_gets_no_correction(seed):
    details = drawn.faultless(seed).restored(**HASTY)[1]
    assert not drawn.corrections(details)
    assert not details.misfits


@pytest.mark.parametrize("seed", [1008, 1035, 1052])
def test_one_defect_costs_little(seed):
    case = drawn.faultless(seed)
    errors = [
        each.error(each.restored(**HASTY)[0]) for each in (case, drawn.with_a_defect(case, seed))
    ]
    assert errors[1] < drawn.MENDED * errors[0]


def test_points_of_one_pixel_on_nothing_else_are_kept_and_the_doubt_is_named():
    truth = 200.0 * (np.arange(600) % 37 == 9)
    with pytest.warns(lo.MisfitWarning, match=r"Spikes of one pixel \(16\).*outlier_delta"):
        assert lo.denoise(noisy(truth, 1)).sum() == pytest.approx(truth.sum(), rel=0.05)


def test_grain_is_kept_and_the_doubt_is_named(rng):
    truth = flat(64, 64) + 8 * correlated(rng, (64, 64), 1.1)
    with pytest.warns(lo.MisfitWarning, match="grain may be texture or correlated noise"):
        assert rms(lo.denoise(noisy(truth, 1, seed=1), parameters=HASTY), truth) < 1.5


@pytest.mark.parametrize("kind", ["grain", "two phases", "tone"])
def test_so_is_an_even_texture_with_no_noise_on_it(kind, rng):
    grain = correlated(rng, (64, 64), 1.2)
    phases = ndimage.gaussian_filter(1.0 * (grain > 0), 0.6)
    truth = {"grain": grain, "two phases": phases, "tone": np.sin(0.7 * np.arange(1500))}[kind]
    with pytest.warns(lo.MisfitWarning, match="grain may be texture or correlated noise"):
        assert rms(lo.denoise(truth, parameters=HASTY), truth) < 0.1 * truth.std()


def test_a_deep_dip_is_a_measurement():
    signal = noisy(np.full(400, 50.0), 0.3)
    signal[199:202] -= 8, 80, 11
    assert lo.denoise(signal)[200] == pytest.approx(-30, abs=2)


@pytest.mark.parametrize("share", [0.2, 0.7, 1])
def test_a_psf_of_two_spots_stays_where_it_is(share):
    spot = np.pad(gaussian(1, 1), 6)
    psf = (spot + share * np.roll(spot, 6, 0)) / (1 + share)
    with pytest.warns(UserWarning, match="result is shifted") if share == 1 else nullcontext():
        assert prepared_psf(psf, TRUTH, (0, 1), recenter=True) == pytest.approx(psf)


def test_few_photons_keep_their_total(rng):
    counts = rng.poisson(TRUTH / 500)
    assert lo.denoise(counts, poisson=True).sum() == pytest.approx(counts.sum(), rel=1e-3)


def test_a_dense_speck_does_not_hide_a_faint_step():
    truth = 15.0 * (RADIUS < 26) + 900 * (RADIUS < 6)
    regions = lo.segment(noisy(truth, 0.7))
    assert regions[32, 14] - regions[2, 2] == pytest.approx(15, rel=0.05)


def test_an_enlarged_image_is_denoised():
    truth, image = (
        ndimage.zoom(each, 2.5, order=0) for each in (flat(36, 36), noisy(flat(36, 36)))
    )
    clean, details = lo.denoise(image, full_output=True)
    assert not details.findings
    assert rms(clean, truth) < 4


def test_noise_is_measured_where_it_is_not_clipped():
    image = np.maximum(noisy(90.0 * (RADIUS < 14), 6), 0)
    found = lo.denoise(image, parameters=HASTY, full_output=True)[1].parameters
    assert found.noise == pytest.approx(6, rel=0.15)
    assert found.outlier_delta == math.inf


def test_exact_samples_do_not_set_the_scale_for_the_rest(rng):
    deviation = np.where(rng.random(TRUTH.shape) < 0.01, 1e-3, 10)
    assert rms(lo.denoise(noisy(TRUTH, deviation), weights=deviation**-2), TRUTH) < 2.5

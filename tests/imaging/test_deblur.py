import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import l2l0ops as lo
from l2l0ops.imaging import problem as restoration
from tests.benchmarks.conditions import cells
from tests.benchmarks.quality_pictures import gaussian_psf, motion_psf, psnr
from tests.benchmarks.quality_rivals import richardson_lucy, wiener
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(40, 40)
CAMERA = data.camera()[::3, ::3].astype(float)
TV = {"convex_weight": 0.005, "hessian_weight": 0, "nonconvex_weight": 0}


@pytest.mark.parametrize("truth", [TRUTH, CAMERA[20:84, 50:114]], ids=["flat", "photograph"])
def test_it_beats_tuned_classical_filters(truth):
    psf = gaussian_psf(1.2)
    blurred = noisy(ndimage.convolve(truth, psf), 3)
    rivals = wiener(blurred, truth, psf), richardson_lucy(blurred, truth, psf)
    assert psnr(lo.deblur(blurred, psf), truth) > max(rivals)


@pytest.mark.parametrize(
    ("boundary", "mode"),
    [("reflect", "reflect"), ("periodic", "wrap"), ("zero", "constant"), ("unknown", "nearest")],
)
def test_a_lopsided_psf_of_even_size_and_any_sum(boundary, mode):
    psf = np.array([[6.0, 3, 0, 0], [0, 2, 1, 1]])
    blurred = noisy(ndimage.convolve(TRUTH, psf / psf.sum(), mode=mode), 0.5)
    image = lo.deblur(blurred, psf, boundary=boundary, parameters=TV)
    assert rms(image[2:-2, 2:-2], TRUTH[2:-2, 2:-2]) < 0.1 * rms(blurred, TRUTH)


def test_a_scene_that_goes_on_beyond_the_frame():
    psf, frame = motion_psf(9), np.s_[30:78, 55:103]
    blurred = noisy(ndimage.convolve(CAMERA, psf)[frame], 1)
    image, details = lo.deblur(blurred, psf, parameters=TV, full_output=True)
    mirrored = lo.deblur(blurred, psf, boundary="reflect", parameters=TV)
    assert image.shape == details.start.shape == details.convex.shape == blurred.shape
    assert rms(image, CAMERA[frame]) < 0.6 * rms(mirrored, CAMERA[frame])


def test_the_cuts_of_a_searched_part_are_not_the_border(monkeypatch):
    truth, psf = CAMERA[10:106, 40:136], motion_psf(7)
    blurred = noisy(ndimage.convolve(truth, psf, mode="constant"), 1)
    monkeypatch.setattr(restoration, "_SEARCHED_PIXELS", 48**2)
    assert rms(lo.deblur(blurred, psf, boundary="zero"), truth) < 0.4 * rms(blurred, truth)


@pytest.mark.parametrize(
    ("truth", "psf", "options"),
    [
        (flat(200), np.ones(7), {}),
        (flat(8, 16, 16), np.ones((1, 3, 3)), {"spacing": (2, 1, 1)}),
        (np.stack([flat(24, 24), -flat(24, 24)]), np.ones((3, 3)), {"channel_axis": 0}),
    ],
    ids=["signal", "volume", "channels"],
)
def test_other_shapes(truth, psf, options):
    kernel = psf.reshape((1,) * (truth.ndim - psf.ndim) + psf.shape) / psf.sum()
    blurred = noisy(ndimage.convolve(truth, kernel), 2)
    assert rms(lo.deblur(blurred, psf, **options), truth) < 0.4 * rms(blurred, truth)


def test_counts(rng):
    psf = gaussian_psf(1)
    counts = rng.poisson(ndimage.convolve(TRUTH, psf))
    assert rms(lo.deblur(counts, psf, poisson=True), TRUTH) < 0.6 * rms(counts, TRUTH)


def test_one_hot_pixel_does_not_ring():
    blurred = noisy(ndimage.convolve(TRUTH, gaussian_psf(1)), 2)
    sound = lo.deblur(blurred, gaussian_psf(1), parameters=TV)
    blurred[5, 5] = 6e4
    with pytest.warns(UserWarning, match="^1 of the 1600 samples .* outliers"):
        image = lo.deblur(blurred, gaussian_psf(1), parameters=TV)
    assert rms(image, TRUTH) < 1.3 * rms(sound, TRUTH)


def test_an_image_with_no_noise():
    blurred = ndimage.convolve(TRUTH, gaussian_psf(1))
    assert rms(lo.deblur(blurred, gaussian_psf(1)), TRUTH) < 0.3 * rms(blurred, TRUTH)


@pytest.mark.parametrize(
    ("psf", "options", "message"),
    [
        (np.ones(3), {}, r"psf must have 2 axes, got shape \(3,\)"),
        ([[1, -1]], {}, "psf must have a positive sum"),
        ([[1, np.nan]], {}, "psf must be finite"),
        ([[1]], {"boundary": "mirror"}, "boundary must be one of 'unknown'"),
    ],
)
def test_refusals(psf, options, message):
    with pytest.raises(ValueError, match=message):
        lo.deblur(TRUTH, psf, **options)


@pytest.mark.parametrize("isotropic", [True, False])
def test_counts_in_channels_keep_their_light(isotropic, rng):
    truth = 30 * np.stack([cells(rng, (32, 32)) for _ in range(2)])
    counts = rng.poisson(ndimage.convolve(truth, gaussian_psf(1)[np.newaxis]))
    given = TV | {"convex_weight": 0.1, "nonconvex_weight": 0.2, "nonconvex_delta": 3}
    given |= {"isotropic": isotropic, "start_weight": 0.1, "brightness_power": 1}
    sharp = lo.deblur(counts, gaussian_psf(1), channel_axis=0, poisson=True, parameters=given)
    assert sharp.sum() == pytest.approx(counts.sum(), rel=0.02)

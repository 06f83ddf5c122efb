"""Samples that are not measurements, and real features that look like them."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import l2l0ops as lo
from l2l0ops.imaging.unmeasured import find_unmeasured
from l2l0ops.imaging.window import searched_part
from tests.benchmarks.quality_pictures import gaussian_psf
from tests.benchmarks.safety import drawn, restored
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(40, 40)
PSF = gaussian_psf(1.3)
TV = {"convex_weight": 0.005, "hessian_weight": 0, "nonconvex_weight": 0}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_clipped_highlight_or_shadow_does_not_ring(sign):
    truth = TRUTH.copy()
    truth[30:37, 5:13] = 500
    image = np.minimum(noisy(ndimage.convolve(truth, PSF), 2), 255)
    is_clipped = image == 255
    with pytest.warns(UserWarning, match=f"^{is_clipped.sum()} of the 1600 .* are clipped"):
        sharp = sign * lo.deblur(sign * image, PSF)
    assert rms(sharp[~is_clipped], truth[~is_clipped]) < 0.5 * rms(
        image[~is_clipped], truth[~is_clipped]
    )
    assert sharp[32:35, 7:11].min() > 400


def test_noise_that_is_clipped_at_black_does_not_lift_the_background():
    truth = TRUTH - 50
    image = np.maximum(noisy(truth, 15), 0)
    clean, details = lo.denoise(image, full_output=True)
    assert details.findings == {"clipped_samples": np.sum(image == 0)}
    assert image[truth == 0].mean() > 5
    assert abs(clean[truth == 0].mean()) < 2


@pytest.mark.parametrize("value", [0, 120, -9999, np.finfo("f4").min, np.finfo("f4").max])
def test_fill_is_kept_and_is_as_harmless_as_a_mask(value):
    image = noisy(ndimage.convolve(TRUTH, PSF), 2).astype("f4")
    is_fill = np.indices(image.shape).sum(axis=0) < 14
    masked = lo.deblur(image, PSF, weights=~is_fill, parameters=TV)
    with pytest.warns(UserWarning, match="^105 of the 1600 .* one constant value"):
        filled = lo.deblur(np.where(is_fill, np.float32(value), image), PSF, parameters=TV)
    assert (filled[is_fill] == value).all()
    assert rms(filled[~is_fill], masked[~is_fill]) < 0.1


@pytest.mark.parametrize(
    "image",
    [
        TRUTH,
        ndimage.convolve(TRUTH, PSF),
        ndimage.convolve(TRUTH, PSF).round(),
        noisy(TRUTH, 3).round(),
        np.random.default_rng(0).poisson(TRUTH / 100).astype(float),
    ],
    ids=["drawing", "blurred", "rounded", "noisy", "few photons"],
)
def test_ordinary_ties_are_measurements(image):
    assert not np.any(find_unmeasured(image, 2, poisson=False))


def test_spots_stay_where_hot_pixels_go(rng):
    points = np.zeros((64, 64))
    points[6::13, 6::13] = 3000
    truth = 100 + ndimage.gaussian_filter(points, 0.7)
    image = noisy(truth)
    image[12::13, 12::13] += rng.uniform(500, 1500, (4, 4))
    with pytest.warns(UserWarning, match="^1[6-9] of the 4096 samples .* outliers"):
        clean = lo.denoise(image)
    assert clean[points > 0].min() > 0.9 * truth.max()
    assert clean[12::13, 12::13].max() < 120


def test_a_cluster_of_hot_pixels_is_no_spot():
    image = noisy(ndimage.convolve(TRUTH, PSF), 2)
    clean = lo.deblur(image, PSF, parameters=TV)
    image[[20, 21, 21], [30, 30, 31]] += [900, 1500, 1200]
    with pytest.warns(UserWarning, match="^3 of the .* outliers"):
        assert rms(lo.deblur(image, PSF, parameters=TV), clean) < 2


def test_hot_pixels_under_a_camera_gain_do_not_erase_a_bright_object():
    case = drawn(2080)
    assert case.error(restored(case)[0]) < case.error(case.image)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_single_precision_in_any_unit(scale):
    image = noisy(ndimage.convolve(TRUTH, PSF), 2).astype("f4")
    scaled = lo.deblur(np.float32(scale) * image, PSF, parameters=TV)
    assert scaled.dtype == np.float32
    assert rms(scaled / scale, lo.deblur(image, PSF, parameters=TV)) < 0.5


def test_the_search_looks_where_the_object_is():
    field = np.full((900, 1100), 100.0)
    field[700:828, 90:218] = data.camera()[100:228, 200:328]
    rows, columns = searched_part(noisy(field)[np.newaxis], 2**17)
    ends = [rows.start, rows.stop, columns.start, columns.stop]
    assert ends == pytest.approx([700, 828, 90, 218], abs=16)

"""Stein's estimate against the error that it estimates."""

import numpy as np
import pylops
import pytest
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.imaging.model import ImageModel
from l2l0ops.imaging.risk import ImageRisk
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(128, 128)
IDENTITY = pylops.Identity(TRUTH.shape)


def scored(model, noise, restore):
    risk = ImageRisk(model, noise)
    solutions = [restore(each) for each in risk.models]
    return risk.losses(None, solutions).mean(), solutions[0]


def smoothing(width):
    return lambda model: ndimage.gaussian_filter(model.y, width)


@pytest.mark.parametrize("width", [0, 0.6, 2])
@pytest.mark.parametrize("poisson", [False, True])
def test_a_linear_filter(width, poisson, rng):
    y = rng.poisson(TRUTH).astype(float) if poisson else noisy(TRUTH)
    score, x = scored(ImageModel(IDENTITY, y, None, (1, 1), poisson), 10, smoothing(width))
    assert score == pytest.approx(rms(x, TRUTH) ** 2, abs=4)  # The noise's variance is 100.


@pytest.mark.parametrize("name", ["denoise", "segment"])
def test_a_recipe(name):
    given = {"noise": 10, "convex_weight": 0.01, "hessian_weight": 0}
    given |= {"nonconvex_weight": 0} if name == "denoise" else {}
    model = ImageModel(IDENTITY, noisy(TRUTH), None, (1, 1))
    score, x = scored(model, 10, lambda each: getattr(lo, name)(each.y, parameters=given))
    assert score == pytest.approx(rms(x, TRUTH) ** 2, abs=4)


def test_masked_samples_do_not_count(rng):
    known = rng.random(TRUTH.shape) < 0.7
    model = ImageModel(IDENTITY, noisy(TRUTH), known.astype(float), (1, 1))
    score, x = scored(model, 10, lambda each: np.where(known, (each.y + TRUTH) / 2, 1e6))
    assert score == pytest.approx(rms(x[known], TRUTH[known]) ** 2, abs=4)


def test_under_blur_it_follows_the_error_of_the_image():
    blur = lo.Blur(TRUTH.shape, np.outer([1, 4, 1], [1, 4, 1]) / 36)
    model = ImageModel(blur, noisy(blur @ TRUTH, 2), None, (1, 1))
    for width in 0, 1:
        score, x = scored(model, 2, smoothing(width))
        assert score == pytest.approx(rms(x, TRUTH) ** 2, rel=0.15)
        assert rms(blur @ x, blur @ TRUTH) ** 2 < 0.75 * score

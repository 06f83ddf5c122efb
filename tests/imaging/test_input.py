"""What all three recipes for images promise about their input."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(24, 30)
IMAGE = noisy(TRUTH, 8).round()
TV = lo.Parameters(convex_weight=0.02, hessian_weight=0, nonconvex_weight=0)
RECIPES = {
    "denoise": lo.denoise,
    "segment": lo.segment,
    "deblur": partial(lo.deblur, psf=[[0.05, 0.9, 0.05]]),
}


@pytest.fixture(params=RECIPES)
def recipe(request):
    return RECIPES[request.param]


def test_a_run_repeats_and_so_do_its_parameters_with_no_search(recipe):
    image, details = recipe(IMAGE, full_output=True)
    assert_array_equal(recipe(IMAGE), image)
    again, repeated = recipe(IMAGE, parameters=details.parameters, full_output=True)
    assert_array_equal(again, image)
    assert repeated.trials == ()
    assert repeated.parameters == details.parameters


def test_scale_and_offset_change_nothing_else(recipe):
    image, details = recipe(IMAGE, full_output=True)
    for scale, offset in (1e-6, 0), (1e6, 0), (1, -1e6):
        other, its = recipe(scale * IMAGE + offset, full_output=True)
        assert_allclose((other - offset) / scale, image, atol=0.05)
        assert its.parameters.noise == pytest.approx(scale * details.parameters.noise)
        assert its.parameters.nonconvex_weight == pytest.approx(details.parameters.nonconvex_weight)


@pytest.mark.parametrize(
    ("dtype", "result"),
    [("u1", "f4"), (">u2", "f4"), ("<i2", "f4"), ("f2", "f4"), (">f4", "f4"), ("i8", "f8")],
)
def test_any_real_type(dtype, result):
    image = lo.denoise(IMAGE.astype(dtype), parameters=TV)
    assert image.dtype == result
    assert_allclose(image, lo.denoise(IMAGE, parameters=TV), atol=0.05)


def test_inputs_are_only_read_and_may_be_views(recipe):
    view, weights = np.asfortranarray(IMAGE), np.ones(IMAGE.shape)
    weights[3, 4] = 0
    image = recipe(view, weights=weights, parameters=TV)
    assert_array_equal(view, IMAGE)
    assert weights.sum() == IMAGE.size - 1
    assert_array_equal(image, recipe(IMAGE, weights=weights, parameters=TV))
    constant = np.ones((8, 8))
    assert not np.shares_memory(recipe(constant), constant)
    assert constant.flags.writeable
    assert image.flags.writeable


def test_nan_and_infinity_are_counted_and_masked(recipe):
    image = IMAGE.copy()
    image[1], image[20, 3], image[21, 3] = np.nan, np.inf, -np.inf
    with pytest.warns(UserWarning, match="32 of the 720 samples") as caught:
        restored = recipe(image)
    assert [warning.filename for warning in caught] == [__file__]
    assert rms(restored, TRUTH) < 5
    # With no weight they raise no warning, and their values do not matter.
    known = np.isfinite(image)
    assert_array_equal(recipe(image, weights=known), restored)
    assert_array_equal(recipe(np.where(known, image, 1e12), weights=known), restored)


def test_a_masked_array():
    hidden = np.eye(*IMAGE.shape, dtype=bool)
    with pytest.warns(UserWarning, match="24 of the 720"):
        image = lo.denoise(np.ma.array(IMAGE + 1e4 * hidden, mask=hidden), parameters=TV)
    assert_array_equal(image, lo.denoise(IMAGE, weights=~hidden, parameters=TV))


@pytest.mark.parametrize("value", [0.0, 7.0, -1e9])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (20, 20)])
def test_a_constant_stays(recipe, shape, value):
    assert_allclose(recipe(np.full(shape, value)), value, rtol=1e-9)


@pytest.mark.parametrize("recipe", [lo.denoise, lo.segment])
def test_an_image_with_no_noise_stays(recipe):
    assert_allclose(recipe(TRUTH), TRUTH, atol=0.1)


def test_a_tiny_image_keeps_its_mean_and_its_step(recipe):
    tiny = np.array([[0, 1, 0, 99], [1, 0, 1, 100], [0, 1, 100, 101]])
    image = recipe(tiny)
    assert image.mean() == pytest.approx(tiny.mean(), rel=0.05)
    assert_array_equal(image > 50, tiny > 50)


def test_labels_stay_and_carry_the_parameters(recipe):
    coords = {"y": ("y", np.arange(24) / 2, {"units": "mm"}), "day": 3}
    source = xr.DataArray(IMAGE, coords, ("y", "x"), "film", {"units": "K"})
    image, details = recipe(source, full_output=True)
    xr.testing.assert_identical(image.coords.to_dataset(), source.coords.to_dataset())
    assert (image.dims, image.name, image.attrs["units"]) == (("y", "x"), "film", "K")
    assert source.attrs == {"units": "K"}
    again, repeated = recipe(source, parameters=image, full_output=True)
    xr.testing.assert_identical(again, image)
    assert (repeated.parameters, repeated.trials) == (details.parameters, ())


def test_coordinates_give_the_spacing_only_if_they_share_a_unit():
    def labelled(unit):
        y, x = ("y", 3 * np.arange(24), {"units": unit}), ("x", -np.arange(30), {"units": "mm"})
        return xr.DataArray(IMAGE, {"y": y, "x": x}, ("y", "x"))

    tv = partial(lo.denoise, parameters=TV)
    assert_array_equal(tv(labelled("mm")), tv(IMAGE, spacing=(3, 1)))
    assert_array_equal(tv(labelled("s")), tv(IMAGE))


def test_labelled_weights_are_matched_by_name(rng):
    weights = rng.uniform(0.2, 2, (24, 24))
    source, turned = xr.DataArray(IMAGE[:, :24], dims=("y", "x")), ("x", "y")
    image = lo.denoise(source, weights=xr.DataArray(weights.T, dims=turned), parameters=TV)
    assert_array_equal(image, lo.denoise(source.values, weights=weights, parameters=TV))


def test_colour_without_channel_axis_is_queried():
    with pytest.warns(UserWarning, match="channel_axis=-1") as caught:
        lo.denoise(np.zeros((8, 8, 3)))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((0, 3)), {}, "image is empty"),
        (np.zeros((2, 2, 2, 2)), {}, "1 to 3 axes"),
        (IMAGE + 1j, {}, "real numbers"),
        ("picture.png", {}, "got 'picture.png'"),
        (xr.Dataset({"a": ("x", [1])}), {}, "Dataset"),
        (IMAGE * np.nan, {}, "no finite sample"),
        (IMAGE, {"weights": 0}, "no finite sample with a weight"),
        (IMAGE, {"weights": -IMAGE}, "weights must not be negative"),
        (IMAGE, {"weights": IMAGE.T}, r"weights.*\(30, 24\)"),
        (IMAGE, {"channel_axis": 2}, "channel_axis must be one of the 2 axes"),
        (IMAGE, {"spacing": (1, 1, 1)}, "spacing must be one number or 2"),
        (IMAGE, {"spacing": (1, 0)}, "spacing must be positive"),
        (IMAGE, {"parameters": {"lambda": 1}}, "got 'lambda'"),
    ],
)
def test_refusals(recipe, image, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        recipe(image, **options)

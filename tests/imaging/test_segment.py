import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import data, measure

import l2l0ops as lo
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(48, 48)


def agreement(labels, truth):
    """The share of pixels that are right, if the regions are as many as the true ones."""
    regions = measure.label(truth.astype(int), connectivity=1)
    assert_array_equal(np.unique(labels), np.arange(regions.max()))
    return sum(np.bincount(labels[regions == k]).max() for k in np.unique(regions)) / labels.size


@pytest.mark.parametrize(
    ("shape", "spacing"), [((2000,), 1), ((48, 48), 1), ((10, 24, 24), (2.5, 1, 1))]
)
def test_the_true_regions_are_found(shape, spacing):
    truth = flat(*shape)
    image, details = lo.segment(noisy(truth), spacing=spacing, full_output=True)
    assert details.result.converged
    assert details.labels.dtype.kind == "i"
    assert agreement(details.labels, truth) > 0.998
    assert rms(image, truth) < 2


def test_edges_mark_the_pixel_before_each_border():
    truth = np.zeros((12, 12))
    truth[4:8, 5:] = 1
    expected = np.zeros((12, 12), bool)
    expected[[3, 7], 5:] = expected[4:8, 4] = True
    assert_array_equal(lo.segment(truth, full_output=True)[1].edges, expected, strict=True)


def test_a_soft_edge_leaves_no_slivers():
    labels = lo.segment(noisy(ndimage.gaussian_filter(TRUTH, 0.7), 3), full_output=True)[1].labels
    assert agreement(labels, TRUTH) > 0.97


def test_a_thin_line_is_a_region():
    truth = np.full((24, 24), 50.0)
    truth[10] = 200
    assert agreement(lo.segment(noisy(truth, 5), full_output=True)[1].labels, truth) == 1


def test_colours_of_equal_brightness_and_their_coordinates():
    coords = {"y": np.arange(48.0), "channel": ["a", "b"]}
    image = xr.DataArray(noisy(np.stack([TRUTH, -TRUTH])), coords, ("channel", "y", "x"))
    details = lo.segment(image, full_output=True)[1]
    assert details.labels.dims == details.edges.dims == ("y", "x")
    assert list(details.labels.coords) == ["y"]
    assert agreement(details.labels.values, TRUTH) > 0.998


@pytest.mark.parametrize("poisson", [False, True])
def test_more_noise_means_fewer_regions(poisson):
    fine, coarse = (
        lo.segment(data.coins()[15:90, :130], poisson=poisson, parameters=given, full_output=True)
        for given in ({"noise": 8}, {"noise": 35})
    )
    assert 3 <= coarse[1].labels.max() + 1 < (fine[1].labels.max() + 1) / 4

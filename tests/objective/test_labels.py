"""Labelled arrays mean the same in any order of axes and coordinates."""

import pickle
from dataclasses import replace

import numpy as np
import pylops
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import l2l0ops as lo

SIDE = 6
IDENTITY = pylops.Identity((SIDE, SIDE))


def labelled(values):
    coords = {"y": ("y", 0.5 * np.arange(SIDE), {"units": "mm"}), "x": np.arange(SIDE)}
    return xr.DataArray(values, coords, ("y", "x"))


def shuffled(array):
    return array.T.isel(y=slice(None, None, -1))


@pytest.fixture
def image(rng):
    return labelled(rng.random((SIDE, SIDE)))


@pytest.mark.parametrize(
    "objective",
    [
        lambda y, w: lo.Term(IDENTITY, lo.LeastSquares(), y=y, weight=w),
        lambda y, w: lo.Term(IDENTITY, lo.LeastSquares(w), y=y),
        lambda y, w: lo.Term(IDENTITY, lo.Box(None, w), y=y),
        lambda y, w: replace(3 * lo.Term(IDENTITY, lo.LeastSquares(), y=y), weight=w),
        lambda y, w: lo.Term(IDENTITY, lo.Huber(1), y=y) + lo.Term(IDENTITY, lo.Huber(1), y=w),
        lambda y, w: (
            lo.Term(lo.Differences(y.shape), lo.Huber(0.1), weight=w, group_axis=0)
            + lo.Term(IDENTITY, lo.Huber(1), y=y)
        ),
    ],
)
def test_arrays_are_matched_by_their_labels(objective, image, rng):
    other, x = labelled(rng.random(image.shape)), 3 * rng.random(image.shape)
    expected = objective(image.values, other.values).value(x)
    assert objective(image, shuffled(other)).value(x) == pytest.approx(expected)


def test_a_weight_may_lack_axes(image):
    term = lo.Term(IDENTITY, lo.LeastSquares(), y=image, weight=image.y + 1)
    expected = np.sum((image.y + 1) * image**2) / 2
    assert term.value(np.zeros(image.shape)) == pytest.approx(expected)


def test_the_start_and_the_bounds_are_matched_too(image):
    F = lo.Term(IDENTITY, lo.LeastSquares(), y=image)
    assert_allclose(lo.MMSubspace(F).solve(shuffled(image), niter=0).x, image)
    assert_allclose(lo.MMSubspace(F, bounds=(None, shuffled(image / 2))).solve().x, image / 2)


def test_other_coordinates_are_refused(image):
    with pytest.raises(ValueError, match="different coordinates along 'x'"):
        lo.Term(IDENTITY, lo.Huber(1), y=image, weight=image.assign_coords(x=image.x + 0.5))


def test_the_result_takes_the_labels_of_data_on_its_own_axes(image):
    blur = lo.Blur(image.shape, np.ones((1, 1)))
    term = pickle.loads(pickle.dumps(lo.Term(blur, lo.LeastSquares(), y=image)))
    found = lo.MMSubspace(2 * term).solve().to_xarray().x
    assert found.dims == ("y", "x")
    assert found.y.attrs == {"units": "mm"}
    assert_allclose(found, image)
    assert_allclose(found.x_coordinate, image.x)


def test_a_transform_lends_no_labels_but_a_start_does(image):
    fourier = pylops.signalprocessing.FFT2D(image.shape, dtype=complex)
    spectrum = xr.DataArray(fourier @ image.values, dims=("ky", "kx"))
    solver = lo.MMSubspace(lo.Term(fourier, lo.LeastSquares(), y=spectrum))
    assert solver.solve().to_xarray().x.dims == ("dim_0", "dim_1")
    start = image.rename(x="column")
    assert solver.solve(start).to_xarray().x.dims == ("y", "column")


def test_a_number_times_a_term_scales_its_cost(rng):
    x = rng.random((SIDE, SIDE))
    term = lo.Term(IDENTITY, lo.Huber(0.3), weight=x, mu=2.0)
    assert (np.float64(2.5) * term).value(x) == pytest.approx(2.5 * term.value(x))
    assert ((term + term) * 4).value(x) == pytest.approx(8 * term.value(x))
    assert (3 * term).mu == 6
    with pytest.raises(ValueError, match="must not be negative"):
        _ = -1 * term

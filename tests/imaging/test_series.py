"""Frames of a series, and bounds."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import l2l0ops as lo
from tests.benchmarks.conditions import gaussian
from tests.recipes.pictures import flat, noisy, rms

TV = {"noise": 10, "convex_weight": 0.04, "hessian_weight": 0, "nonconvex_weight": 0}
# Something flashes in one frame.
TRUTH = np.stack([flat(24, 28)] * 5)
TRUTH[2, :4, :6] += 45
SERIES = xr.DataArray(noisy(TRUTH), dims=("time", "y", "x"))


def test_frames_do_not_affect_each_other_unless_asked_to():
    alone = np.stack([lo.denoise(frame, parameters=TV) for frame in SERIES.values])
    assert rms(lo.denoise(SERIES, parameters=TV), alone) < 0.1
    volume = lo.denoise(SERIES.values, parameters=TV)
    assert rms(volume, alone) > 1
    for request in {"frame_axis": ()}, {"spacing": (1, 1, 1)}:
        assert np.array_equal(lo.denoise(SERIES, parameters=TV, **request), volume)


def test_one_choice_serves_all_frames():
    clean = lo.denoise(SERIES)
    assert rms(clean, TRUTH) < 3
    assert rms(lo.denoise(SERIES[3], parameters=clean), clean[3].values) < 0.5


def test_time_position_and_channels_in_any_order():
    values = noisy(np.broadcast_to(TRUTH[:3, None, None], (3, 2, 2, 24, 28)))
    image = xr.DataArray(values, dims=("time", "position", "channel", "y", "x"))
    mixed = image.transpose("y", "position", "x", "channel", "time")
    clean = lo.denoise(mixed, parameters=TV)
    one = lo.denoise(values[2, 1], channel_axis=0, parameters=TV)
    assert clean.dims == mixed.dims
    assert rms(clean.transpose(*image.dims)[2, 1], one) < 0.1
    lazy = lo.denoise(mixed.chunk(time=1), parameters=TV)
    assert rms(lazy.compute(), clean.values) < 0.1


def test_a_series_is_deblurred_and_segmented_by_frame():
    psf = gaussian(1, 1)
    blurred = noisy(ndimage.convolve(TRUTH, psf[np.newaxis]), 2)
    sharp = lo.deblur(blurred, psf, frame_axis=0, parameters=TV | {"noise": 2})
    assert rms(sharp, TRUTH) < 0.7 * rms(blurred, TRUTH)
    labels = lo.segment(SERIES.copy(data=noisy(TRUTH, 2)), full_output=True)[1].labels
    assert (labels.max(["y", "x"]) + 1).values.tolist() == [4, 4, 5, 4, 4]


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.filterwarnings("ignore:.*rests on its bounds:l2l0ops.MisfitWarning")
def test_bounds_are_exact_in_each_channel_and_pixel(is_lazy):
    image = xr.DataArray(noisy(np.stack([flat(24, 24)] * 2, -1)), dims=("y", "x", "channel"))
    image *= [1, 7]
    upper = xr.DataArray(np.repeat([120, 900], 12), dims="y")
    clean = lo.denoise(image.chunk(y=12) if is_lazy else image, bounds=(60, upper)).compute()
    assert clean.min() == 60
    assert (clean - upper).max() == 0
    expected = np.clip(flat(24, 24)[..., None] * [1, 7], 60, upper.values[:, None, None])
    assert rms(clean / [1, 7], expected / [1, 7]) < 4


def test_counts_stay_non_negative(rng):
    points = np.zeros((32, 32))
    points[4::8, 4::8] = 500
    counts = rng.poisson(ndimage.convolve(points, gaussian(1.5, 1.5)))
    sharp = lo.deblur(counts, gaussian(1.5, 1.5), poisson=True)
    assert sharp.min() == 0
    assert rms(sharp, points) < 0.9 * rms(counts, points)

"""The views are made by Fresnel propagation of the wave, which the filter only approximates."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

from l2l0ops.slabs.scans import with_phase
from l2l0ops.tomography.preprocessing import retrieve_phase

SETTINGS = {"energy": 20.0, "propagation_distance": 10.0, "cell_width": 0.001}
RATIO = 100


def ball_and_view():
    radius = np.hypot(*np.indices((96, 128)) - np.reshape([47.5, 63.5], (2, 1, 1)))
    absorption = ndimage.gaussian_filter(0.002 * np.sqrt(np.maximum(25**2 - radius**2, 0)), 1)
    wave = np.exp(-absorption / 2 * (1 + 1j * RATIO))
    squared = np.add.outer(np.fft.fftfreq(96, 0.001) ** 2, np.fft.fftfreq(128, 0.001) ** 2)
    arrived = np.fft.ifft2(np.fft.fft2(wave) * np.exp(-1j * np.pi * 6.2e-8 * 10 * squared))
    return absorption, -np.log(np.abs(arrived) ** 2)


def labelled(view, **attrs):
    return xr.DataArray(view[None], dims=("angle", "row", "column"), attrs=attrs)


def test_the_fringes_become_the_thickness():
    absorption, view = ball_and_view()
    assert np.abs(view - absorption).max() > 0.3 * absorption.max()
    assert_allclose(retrieve_phase(labelled(view, **SETTINGS), RATIO)[0], absorption, atol=1e-3)


def test_a_cone_beam_is_a_magnified_parallel_one():
    view = ball_and_view()[1]
    cone = {"beam": "cone", "source_origin": 15.0, "origin_detector": 30.0, "cell_width": 0.003}
    expected = retrieve_phase(labelled(view, **SETTINGS), RATIO)
    assert_allclose(retrieve_phase(labelled(view, **cone), RATIO, energy=20), expected, atol=1e-9)


def test_blocks_of_rows_give_the_same():
    sinogram = labelled(ball_and_view()[1], **SETTINGS)
    lazy = with_phase(sinogram.chunk(row=8), RATIO, None, None)
    assert_allclose(lazy, retrieve_phase(sinogram, RATIO), atol=1e-4)


def test_a_missing_setting_is_named():
    with pytest.raises(ValueError, match="--propagation-distance"):
        retrieve_phase(np.zeros((2, 8)), RATIO, energy=20, cell_width=1)

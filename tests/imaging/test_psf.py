"""A measured point-spread function against the formula that made it."""

import numpy as np
import pytest
import xarray as xr

from l2l0ops.imaging.psf import prepared_psf
from tests.benchmarks.quality_pictures import motion_psf

IMAGE = np.zeros((30, 30))


def spot(size, widths, offset=(0, 0)):
    y, x = np.indices((size, size)) - size // 2 - np.reshape(offset, (2, 1, 1))
    values = np.exp(-0.5 * ((y / widths[0]) ** 2 + (x / widths[1]) ** 2))
    return values / values.sum()


def moments(psf):
    """The offset and the deviation along each axis."""
    places = np.indices(psf.shape) - np.reshape(psf.shape, (2, 1, 1)) // 2
    mean = (places * psf).sum(axis=(1, 2))
    return mean, np.sqrt((places**2 * psf).sum(axis=(1, 2)) - mean**2)


def prepared(psf, image=IMAGE, recenter=True):
    return prepared_psf(psf, image, (0, 1), recenter=recenter)


def labelled(values, step, unit, dims="yx"):
    return xr.DataArray(values, [(d, step * np.arange(len(values)), {"units": unit}) for d in dims])


@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_bead_loses_its_background(is_noisy, rng):
    bead = 400 + 4e4 * spot(31, (1.5, 2))
    psf = prepared(rng.poisson(bead) if is_noisy else bead)
    assert moments(psf)[1] == pytest.approx([1.5, 2], rel=0.06)


@pytest.mark.parametrize(
    "psf",
    [
        spot(7, (2, 2)),
        spot(21, (2, 1)),
        np.ones((5, 5)),
        np.ones((4, 4)),
        motion_psf(9),
        (1 + np.hypot(*(np.indices((21, 21)) - 10)) ** 2 / 4) ** (-1.5),
    ],
    ids=["cut short", "Gaussian", "box", "even box", "motion", "long tail"],
)
def test_a_formula_is_left_alone(psf):
    assert np.array_equal(prepared(psf), psf / psf.sum())


def test_a_spot_that_is_off_centre_is_moved_unless_that_is_meant():
    psf = spot(21, (1.5, 1.5), (2.4, -1))
    with pytest.warns(UserWarning, match=r"psf is off centre by \(\+2.4, -1.0\)"):
        offset, widths = moments(prepared(psf))
    assert offset == pytest.approx([0, 0], abs=0.05)
    assert widths == pytest.approx([1.5, 1.5], rel=0.02)
    assert moments(prepared(psf, recenter=False))[0] == pytest.approx([2.4, -1], abs=1e-3)


@pytest.mark.parametrize(("step", "unit", "ratio"), [(80, "nm", 0.4), (0.3, "µm", 1.5)])
def test_pixel_size_and_dimension_names(step, unit, ratio):
    psf = labelled(spot(41, (3, 5)), step, unit, dims="xy")
    offset, widths = moments(prepared(psf, labelled(IMAGE, 0.2, "um")))
    assert offset == pytest.approx([0, 0], abs=1e-6)
    assert widths == pytest.approx([5 * ratio, 3 * ratio], rel=0.04)


def test_units_that_cannot_be_compared():
    with pytest.raises(ValueError, match="give both in one unit"):
        prepared(labelled(spot(9, (1, 1)), 1, "arcsec"), labelled(IMAGE, 1, "mm"))

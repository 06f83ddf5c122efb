"""`reconstruct` keeps bounds exactly, in any layout and in slabs, and still fits the scan."""

import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo

ANGLES = np.linspace(0, np.pi, 12, endpoint=False)
BEAM = lo.ParallelBeam(ANGLES, columns=32)
RADIUS = np.hypot(*(np.indices((32, 32)) - 15.5))
DISC = 0.05 * (RADIUS < 10)
SINOGRAM = np.random.default_rng(0).normal(lo.Projector(lo.Grid((32, 32)), BEAM) @ DISC, 0.02)


def test_numbers():
    image = lo.reconstruct(SINOGRAM, ANGLES, center=15.5, bounds=(0, 0.05))
    assert image.min() >= 0
    assert image.astype(float).max() <= 0.05
    assert np.std(image - DISC) < 0.004


def test_an_array_with_channels_on_a_grid_that_needs_a_margin():
    upper = np.stack([np.where(RADIUS < 10, level, 0.0) for level in (0.05, 0.1)], axis=-1)
    upper = upper[8:-8, 8:-8]
    both = np.stack([SINOGRAM, 2 * SINOGRAM], axis=-1)
    options = {"geometry": BEAM, "grid": lo.Grid((16, 16)), "channel_axis": -1}
    image = lo.reconstruct(both, bounds=(0, upper), **options)
    assert np.all(image <= upper)
    assert np.abs(image - upper).mean() < 0.005


def test_slabs():
    dims = ("angle", "row", "column")
    rows = xr.DataArray(np.repeat(SINOGRAM[:, None], 4, axis=1), {"angle": ANGLES}, dims)
    lazy = lo.reconstruct(rows.chunk(row=2), center=15.5, bounds=(None, 0.049))
    assert lazy.chunks
    assert 0.048 < lazy.values.max() <= 0.049


@pytest.mark.parametrize(
    ("bounds", "message"),
    [((1, 0), "must not exceed"), ((np.zeros((5, 5)), None), r"must have shape \(32, 32\)")],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        lo.reconstruct(SINOGRAM, ANGLES, center=15.5, bounds=bounds)

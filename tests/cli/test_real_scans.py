"""Measured scans go from their files to images with no flag but the choice of views."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.cli import main
from tests.recipes.real_scans import (
    HTC,
    TOOTH,
    TOOTH_CENTER,
    held_out_error,
    matthews_correlation,
    with_dead_samples,
)

pytest.importorskip("astra")
pytestmark = pytest.mark.real_scans


def reconstructed(path, views, folder):
    assert main(["reconstruct", str(path), "--views", views, "-o", str(folder / "out.nc")]) == 0
    return xr.load_dataset(folder / "out.nc").image


def test_tooth_from_every_sixth_view(real_scans, tmp_path):
    path = real_scans / TOOTH
    image = reconstructed(path, "::6", tmp_path)
    assert (image.dims, image.shape) == (("z", "y", "x"), (2, 640, 640))
    assert image.center == pytest.approx(TOOTH_CENTER, abs=1)
    error = held_out_error(image, path, 6)
    assert error <= 0.0181

    # A speck differs from all eight neighbours, in one direction, by a fifth of the enamel.
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
    for sign in (1, -1):
        values = sign * image.values[0]
        above = values - ndimage.maximum_filter(values, footprint=ring)
        assert above.max() < 0.2 * image.quantile(0.99)

    with pytest.warns(UserWarning, match="masked"):
        damaged = lo.reconstruct(with_dead_samples(path, slice(None, None, 6), 0.002))
    assert held_out_error(damaged, path, 6) <= 1.05 * error


def test_htc_from_every_24th_view(real_scans, tmp_path):
    image = reconstructed(real_scans / HTC, "::24", tmp_path)
    assert image.units == "1/mm"
    assert held_out_error(image, real_scans / HTC, 24) <= 0.0086


@pytest.mark.filterwarnings("default:the ends of the detector")
def test_htc_from_the_first_90_degrees(real_scans, tmp_path, capsys):
    """Its air rises gently towards the disc, and from this arc could be a light holder."""
    image = reconstructed(real_scans / HTC, ":181", tmp_path)
    assert "--open-beam" in capsys.readouterr().err
    assert matthews_correlation(image, real_scans) >= 0.96

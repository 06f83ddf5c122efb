import numpy as np
import pytest
import xarray as xr

from l2l0ops.tomography.preprocessing import line_integrals

from .scans import clean_scan

EXACT = clean_scan()
BEAM = 2e4 * (1 - 0.3 * np.linspace(-1, 1, 160) ** 2)


def frames():
    rng = np.random.default_rng(0)
    counts = 100.0 + rng.poisson(BEAM * np.exp(-EXACT))
    return counts, 100.0 + rng.poisson(BEAM, (6, 160)), rng.normal(100, 2, (5, 160))


def normalised(counts, flats, darks, **coords):
    parts = {"projections": ("angle", counts), "flats": ("flat", flats), "darks": ("dark", darks)}
    scan = {name: ((dim, "row", "column"), each[:, None]) for name, (dim, each) in parts.items()}
    return line_integrals(xr.Dataset(scan, coords))


def error(sinogram):
    return np.sqrt(np.nanmean((sinogram.values[:, 0] - EXACT) ** 2))


def test_faultless_frames_are_all_used():
    sinogram = normalised(*frames())
    assert "corrections" not in sinogram.attrs
    assert error(sinogram) < 0.014


@pytest.mark.parametrize("fault", ["without the beam", "shadow", "beam on", "exchanged"])
def test_false_frames_are_left_out(fault):
    counts, flats, darks = frames()
    if fault == "without the beam":
        flats[:4] = 100
    elif fault == "shadow":
        flats[:2] = counts[:2]
    elif fault == "beam on":
        darks[:3] = flats[:3]
    else:
        flats, darks = darks, flats
    sinogram = normalised(counts, flats, darks)
    assert fault in sinogram.attrs["corrections"]
    assert error(sinogram) < 0.015


def test_saturated_samples_are_masked():
    counts, flats, darks = frames()
    counts[:, 70:74] *= 20
    flats[:, 70:74] *= 20
    with pytest.warns(UserWarning, match="dead"):
        sinogram = normalised(counts.clip(max=65535), flats.clip(max=65535), darks)
    assert "saturated" in sinogram.attrs["corrections"]
    assert np.isnan(sinogram.values[:, 0, 70:74]).all()
    assert error(sinogram) < 0.014


def test_flats_are_interpolated_in_time():
    counts, flats, darks = frames()
    times = np.array([0, 1, 2, 63, 64, 65])

    def drifted(values, when):
        return 100 + (values - 100) * (1 + 0.3 * np.outer(when / 65, np.sin(np.arange(160) / 9)))

    drifting = (drifted(counts, np.arange(3, 63)), drifted(flats, times), darks)
    when = {"frame_number": ("angle", np.arange(3, 63)), "flat_number": ("flat", times)}
    assert error(normalised(*drifting, **when)) < 0.015
    assert error(normalised(*drifting)) > 0.04

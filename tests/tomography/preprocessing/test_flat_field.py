import h5py
import numpy as np
import pytest
import xarray as xr

from l2l0ops.tomography.preprocessing import line_integrals, normalize
from tests.tomography.preprocessing.scans import clean_scan, half_turn, labelled


@pytest.fixture
def truth():
    return np.stack([clean_scan(20, seed=seed) for seed in range(3)], axis=1)


@pytest.fixture
def scan(rng, truth):
    beam = rng.uniform(2e4, 3e4, truth.shape[1:])
    counts = rng.poisson(beam * np.exp(-truth) + 100).astype(np.uint16)
    variables = {
        "projections": labelled(counts, half_turn(20)),
        "flats": (("flat", "row", "column"), rng.poisson(beam + 100, (8, 3, 160)).astype("u2")),
        "darks": (("dark", "row", "column"), rng.poisson(100, (8, 3, 160)).astype("u2")),
    }
    return xr.Dataset(variables, attrs={"quantity": "counts", "center": 77.3, "assumptions": "a"})


def test_counts_become_labelled_line_integrals(scan, truth):
    sinogram = line_integrals(scan.transpose("column", "flat", "angle", ...))
    assert (sinogram.dims, sinogram.dtype) == (("angle", "row", "column"), np.float32)
    assert sinogram.attrs == {"quantity": "line_integrals", "center": 77.3, "assumptions": "a"}
    np.testing.assert_array_equal(sinogram.angle, scan.angle)
    assert np.sqrt(np.mean((sinogram.values - truth) ** 2)) < 0.015
    assert scan.attrs["quantity"] == "counts"


@pytest.mark.parametrize("dropped", [[], ["flats"]])
@pytest.mark.filterwarnings("ignore:there are no flats")
def test_blocks_of_rows_give_the_same_result(scan, dropped):
    scan = scan.drop_vars(dropped)
    blocks = [line_integrals(scan.isel(row=rows)) for rows in (slice(0, 1), slice(1, 3))]
    xr.testing.assert_identical(xr.concat(blocks, "row"), line_integrals(scan))


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "i4", "f8"])
def test_samples_at_or_below_the_dark_are_counted(dtype):
    counts = np.array([[550, 100, 90, 1000]], dtype)
    with pytest.warns(UserWarning, match="2 of 4 samples are dead"):
        sinogram = normalize(counts, np.full(4, 1000, dtype), np.full(4, 100, dtype))
    np.testing.assert_allclose(sinogram, [[np.log(2), np.nan, np.nan, 0]], atol=1e-7)


def test_an_unlit_cell_is_dead_in_every_view(scan):
    scan["flats"][:, 1, 5] = 104
    with pytest.warns(UserWarning, match="20 of 9600"):
        assert line_integrals(scan)[:, 1, 5].isnull().all()


@pytest.mark.parametrize("frames", [2, 3, 10])
def test_zingers_in_flats_and_darks_are_left_out(rng, frames):
    flats, darks = rng.normal(1000, 2, (frames, 50)), rng.normal(100, 1, (frames, 50))
    flats[0, 7] = darks[1, 9] = 60000
    np.testing.assert_allclose(normalize(np.full((1, 50), 550), flats, darks), np.log(2), atol=0.01)


def test_flats_from_before_and_after_are_averaged(rng):
    flats = rng.normal(0, 1, (9, 50)) + np.repeat([900, 1200], [6, 3])[:, None]
    np.testing.assert_allclose(normalize(np.full((1, 50), 1000), flats), 0, atol=0.002)


def test_without_flats_the_open_beam_is_estimated_and_noted(rng, truth):
    counts = rng.poisson(5000 * np.exp(-truth))
    counts[3, 1, 4] = 60000
    sinogram = line_integrals(xr.Dataset({"projections": labelled(counts, half_turn(20))}))
    assert abs(np.median(sinogram.values - truth)) < 0.003
    assert "no flats" in sinogram.attrs["assumptions"]
    with pytest.warns(UserWarning, match="3 of 3 rows show no even air"):
        normalize(counts[..., 45:115])


def test_transmission_and_logarithms():
    values = labelled(np.array([[0.5, 0, -0.01]]), [0.0])
    scan = xr.Dataset({"projections": values}, attrs={"quantity": "transmission"})
    with pytest.warns(UserWarning, match="2 of 3"):
        np.testing.assert_allclose(line_integrals(scan)[0, 0], [np.log(2), np.nan, np.nan])
    passed = line_integrals(scan.assign_attrs(quantity="line_integrals"))
    np.testing.assert_allclose(passed, values)
    with pytest.raises(ValueError, match=r"quantity .* got None"):
        line_integrals(scan.drop_attrs())


def test_bad_arguments_are_named(scan):
    with pytest.raises(ValueError, match=r"flats .* 3 rows and 160 columns.*\(160, 3\)"):
        normalize(scan.projections, np.ones((160, 3)))
    with pytest.raises(TypeError, match=r"scan must be an xarray\.Dataset"):
        line_integrals(scan.projections)
    with pytest.raises(ValueError, match="scan must hold projections"):
        line_integrals(scan.drop_vars("projections"))


def test_tooth_agrees_with_the_plain_formula(real_scans, tooth):
    with h5py.File(real_scans / "tooth.h5") as file:
        flat, dark = (file[f"exchange/data_{name}"][:].mean(axis=0) for name in ("white", "dark"))
        expected = -np.log((file["exchange/data"][:] - dark) / (flat - dark))
    np.testing.assert_allclose(tooth, expected, atol=1e-3)

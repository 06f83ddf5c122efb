"""Air is levelled, and a wide or light object is not taken for it."""

import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops.tomography.preprocessing.air import with_open_beam
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded
from tests.recipes.faulty_scans import exact_scan, half_turn, measured, noisy, phantom

EXACT, TRUTH = exact_scan()
QUICK = {"convex_weight": 0.01, "hessian_weight": 0, "nonconvex_weight": 0}


def error(scan, exact=EXACT):
    return np.sqrt(np.nanmean((scan.values.squeeze() - exact) ** 2))


@pytest.mark.parametrize(
    "air",
    [0.7, -0.3, np.linspace(0, 0.2, 60)[:, None], noisy(np.zeros((60, 1)), 0.05, seed=1)],
    ids=["bright flats", "dim flats", "drift", "flicker"],
)
def test_the_air_is_levelled_in_each_view(air):
    scan = measured(noisy(EXACT) + air)
    assert error(scan) < 0.006
    assert "air read" in scan.corrections[0]


def test_an_object_that_covers_the_detector_is_not_taken_for_air():
    cut = noisy(EXACT)[:, 30:66]
    assert error(measured(cut, center=17.5), EXACT[:, 30:66]) < 0.006


@pytest.mark.parametrize(("open_beam", "left"), [("flats", 0.4), (0.3, 0.1), (slice(8), 0)])
def test_the_open_beam_can_be_set(open_beam, left):
    assert error(measured(noisy(EXACT) + 0.4, open_beam=open_beam), EXACT + left) < 0.006


@pytest.mark.parametrize("has_flats", [True, False])
def test_an_open_beam_in_counts(has_flats):
    dims = ("angle", "row", "column")
    scan = xr.Dataset({"projections": (dims, 100 + 5000 * np.exp(-EXACT[:, None]))})
    scan["darks"] = (("dark", *dims[1:]), np.full((1, 1, 96), 100))
    if has_flats:
        scan["flats"] = (("flat", *dims[1:]), np.full((1, 1, 96), 9000))
    scan, level = with_open_beam(scan, 5100.0)
    assert error(measured(flat_fielded(scan), open_beam=level)) < 1e-5


@pytest.mark.parametrize("beam", [1, 3e4])
def test_a_missing_logarithm_is_a_misfit(beam):
    with pytest.warns(lo.MisfitWarning, match="logarithm"):
        lo.reconstruct(beam * noisy(np.exp(-EXACT)), half_turn(60), parameters=QUICK)


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_the_unit_does_not_matter(unit):
    assert error(measured(unit * (noisy(EXACT) + 0.4)), unit * EXACT) < unit * 0.006


def test_a_beam_that_is_brighter_on_one_side_is_levelled():
    assert error(measured(noisy(EXACT) + np.linspace(0.2, 0.3, 96))) < 0.007


def test_flicker_goes_where_no_air_shows():
    cut = noisy(EXACT)[:, 30:66] + noisy(np.zeros((60, 1)), 0.2, seed=1)
    assert error(measured(cut, center=17.5), EXACT[:, 30:66]) < 0.1


@pytest.mark.parametrize("radius", [45, 47, 60, 100])
def test_a_light_holder_is_kept(radius):
    holder = 0.1 * np.sqrt(np.maximum(1 - ((np.arange(96) - 47.5) / radius) ** 2, 0))
    assert not measured(noisy(EXACT + holder)).corrections


def test_a_tilted_plate_is_kept_and_the_doubt_is_named():
    tilts = np.radians(np.linspace(-60, 60, 60))
    sinogram = phantom(48).sinogram(lo.ParallelBeam(tilts, columns=96)) + 4 / np.cos(tilts)[:, None]
    scan = measured(noisy(sinogram, 0.05), tilts, 47.5)
    assert not scan.corrections
    assert "open_beam" in scan.doubts[0]


def test_a_flat_part_of_the_object_over_one_end_is_no_slope_of_the_beam():
    shank = EXACT + 0.15 * (np.arange(96) < 48)
    assert error(measured(noisy(shank) + 0.4, center=47.5, rings=False, align=False), shank) < 0.006

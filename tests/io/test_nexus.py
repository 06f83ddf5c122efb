"""NXtomo as the ESRF's own library writes it, and Data Exchange's record of the acquisition."""

import h5py
import numpy as np
import pint
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from nxtomo import NXtomo

from l2l0ops.cli import main
from l2l0ops.io import open_scan, read_scan
from l2l0ops.slabs.laziness import crosses_slices
from l2l0ops.slabs.scans import lazy_line_integrals
from tests.io import scan_files
from tests.io.balls import counts, error, shadows, solved

UNITS = pint.get_application_registry()
CIRCLE = np.arange(48) * 7.5
HELIX = np.arange(144) * 7.5
RISE = np.linspace(-1.6, 1.6, 144)
QUICK = ["--no-report", "--set", "convex_weight=1", "--set", "nonconvex_weight=0"]
JITTER = np.random.default_rng(0).uniform(-0.25, 0.25, (2, 48))
JITTER -= (JITTER.max(axis=1, keepdims=True) + JITTER.min(axis=1, keepdims=True)) / 2


def write(path, degrees, views, *, entry="entry", change=None, **translations):
    """The camera's pixel is ten times the voxel, as behind an objective."""
    tomo = NXtomo()
    detector = tomo.instrument.detector
    detector.data = counts(np.concatenate([0 * views[:1], views, 0 * views[:1]]))
    detector.image_key_control = [1, *[0] * len(views), 1]
    detector.x_pixel_size = detector.y_pixel_size = 1 * UNITS.mm
    tomo.sample.x_pixel_size = tomo.sample.y_pixel_size = 100 * UNITS.um
    tomo.sample.rotation_angle = np.pad(degrees, 1) * UNITS.degree
    for axis, positions in translations.items():
        padded = np.pad(positions / 1000, 1, constant_values=0.05)  # Out of the beam, for flats.
        setattr(tomo.sample, f"{axis}_translation", padded * UNITS.m)
    if change:
        change(tomo)
    tomo.save(str(path), data_path=entry)
    return path


def moved(across=0.0, axial=0.0):
    return np.stack(np.broadcast_arrays(across, 0.0, axial), axis=-1)


@pytest.fixture(scope="module")
def circular(tmp_path_factory):
    views = shadows(CIRCLE, 28, 32, 0.1, shift=(1.3, 0))
    found = error(solved(read_scan(write(tmp_path_factory.mktemp("n") / "a.nx", CIRCLE, views))))
    assert found < 0.1
    return found


@pytest.mark.parametrize(("axis", "sign"), [("y", -1), ("z", 1)])
def test_a_helix_is_as_good_as_a_circle(tmp_path, circular, axis, sign):
    views = shadows(HELIX, 12, 32, 0.1, shift=(1.3, 0), place=moved(axial=RISE))
    scan = read_scan(write(tmp_path / "a.nx", HELIX, views, **{axis: 7 + sign * RISE}))
    image = solved(scan)
    assert np.ptp(image.z.values) > 2.4
    assert error(image) < 1.15 * circular
    assert ("reversed" in image.attrs.get("corrections", "")) == (sign == 1)
    assert "no object" not in image.attrs.get("corrections", "")
    assert crosses_slices(scan)


@pytest.mark.parametrize("drift", [False, True])
def test_a_shifted_scan_is_as_good_as_a_still_one(tmp_path, circular, drift):
    across = np.linspace(-0.25, 0.25, 48) if drift else JITTER[0]
    views = shadows(CIRCLE, 28, 32, 0.1, shift=(1.3, 0), place=moved(across, JITTER[1]))
    # The drift is also stored with the wrong sign, which only the centroids can show.
    path = write(tmp_path / "a.nx", CIRCLE, views, x=across if drift else -across, y=-JITTER[1])
    assert error(solved(read_scan(path))) < 1.15 * circular


def test_movements_survive_selection_and_netcdf(tmp_path):
    path = write(tmp_path / "a.nx", CIRCLE, np.ones((48, 2, 8)), x=JITTER[0], y=1e-3 * JITTER[1])
    scan = read_scan(path, views=slice(1, None, 5))
    assert_allclose(scan.sample_across, -JITTER[0, 1::5])
    assert "sample_axial" not in scan.coords
    assert scan.flat_number.values.tolist() == [0, 49]
    scan.to_netcdf(tmp_path / "a.nc")
    assert_array_equal(read_scan(tmp_path / "a.nc").sample_across, scan.sample_across)


def test_the_voxel_of_a_cone_beam_is_the_samples(tmp_path):
    def laboratory(tomo):
        tomo.instrument.source.distance = -20 * UNITS.mm
        tomo.instrument.detector.distance = 60 * UNITS.mm
        tomo.energy = 30 * UNITS.keV

    scan = read_scan(write(tmp_path / "a.nx", CIRCLE, np.ones((48, 2, 8)), change=laboratory))
    assert scan.beam == "cone"
    assert_allclose([scan.cell_width, scan.source_origin, scan.energy], [0.4, 20, 30])


@pytest.mark.parametrize(("flip", "axis"), [("lr", 2), ("ud", 1)])
def test_flips_are_undone(tmp_path, flip, axis):
    def flipped(tomo):
        getattr(tomo.instrument.detector, f"set_transformation_from_{flip}_flipped")(True)

    views = shadows(CIRCLE, 6, 32, 0.1)
    path = write(tmp_path / "a.nx", CIRCLE, np.flip(views, axis), change=flipped)
    scan = open_scan(path, center=10)
    assert_array_equal(scan.projections, counts(views))
    assert scan.center == (21 if flip == "lr" else 10)


@pytest.mark.parametrize(("stated", "used"), [(14.1, "14.10"), (-1.4, "14.10"), (17.0, "14.")])
def test_a_stated_axis_stands_unless_the_views_overrule_it(tmp_path, capsys, stated, used):
    def centred(tomo):
        tomo.instrument.detector.x_rotation_axis_pixel_position = stated

    views = shadows(CIRCLE, 1, 32, 0.1, shift=(1.3, 0))
    path = write(tmp_path / "a.nx", CIRCLE, views, change=centred)
    assert main(["reconstruct", str(path), "-o", str(tmp_path / "o.nc"), *QUICK]) == 0
    said = capsys.readouterr().out
    assert f"Rotation centre: column {used}" in said
    assert ("overrule" in said) == (stated == 17)


def test_one_of_several_entries_is_named(tmp_path):
    for number in (1, 2):
        write(tmp_path / "a.nx", CIRCLE, np.ones((48, number, 8)), entry=f"entry000{number}")
    with pytest.raises(ValueError, match=r"2 scans .*'a\.nx::entry0001'"):
        read_scan(tmp_path / "a.nx")
    assert read_scan(tmp_path / "a.nx::entry0002").sizes["row"] == 2


def with_fields(path, views, degrees=CIRCLE, attrs=(), **fields):
    with h5py.File(write(path, degrees, views), "a") as file:
        for name, values in fields.items():
            file[f"entry/{name.replace('__', '/')}"] = values
            file[f"entry/{name.replace('__', '/')}"].attrs.update(attrs)
    return path


def test_masked_cells_do_not_reach_the_image(tmp_path, circular):
    views = shadows(CIRCLE, 28, 32, 0.1, shift=(1.3, 0))
    views[:, :, 9:11] += 1
    mask = np.zeros((28, 32), "u4")
    mask[:, 9:11] = [1 << 1, 1 << 8]
    mask[:, 20] = 1 << 31  # A virtual pixel, which is still good.
    path = with_fields(tmp_path / "a.nx", views, instrument__detector__pixel_mask=mask)
    scan = read_scan(path)
    assert np.flatnonzero(np.isnan(scan.projections[5, 3])).tolist() == [9, 10]
    with pytest.warns(UserWarning, match="2688 of the .* are masked"):
        assert error(solved(scan)) < 1.3 * circular


def test_frames_are_scaled_to_one_exposure(tmp_path):
    views = np.full((48, 2, 8), 0.5)
    views[7] += np.log(2)
    times = np.r_[0.5, [2] * 7, 1, [2] * 40, 0.5]
    scan = read_scan(with_fields(tmp_path / "a.nx", views, instrument__detector__count_time=times))
    assert_allclose(scan.projections / scan.flats[0], np.exp(-0.5) / 4, rtol=1e-4)


@pytest.mark.parametrize("rows", [1, 12])
def test_the_views_give_the_unit_of_a_translation_that_has_none(tmp_path, rows):
    views = shadows(CIRCLE, rows, 32, 0.1, place=moved(JITTER[0]))
    path = with_fields(tmp_path / "a.nx", views, sample__x_translation=np.pad(1000 * JITTER[0], 1))
    assert_allclose(open_scan(path).sample_across, JITTER[0])


def exchange(path, removed=(), **acquisition):
    scan_files.data_exchange(path)
    with h5py.File(path, "a") as file:
        for name in removed:
            del file[f"exchange/{name}"]
        for name, value in acquisition.items():
            file[f"process/acquisition/{name.replace('__', '/')}"] = [value]
    return path


def test_exchange_levels_stand_in_for_frames(tmp_path):
    levels = {"dark_fields__dark_field_value": 90, "flat_fields__flat_field_value": 31000}
    scan = read_scan(exchange(tmp_path / "a.h5", ["data_dark", "data_white"], **levels))
    assert_array_equal(scan.darks, np.full((1, 5, 30), 90))
    assert_array_equal(scan.flats, np.full((1, 5, 30), 31000))
    assert_array_equal(read_scan(exchange(tmp_path / "b.h5", **levels)).darks, scan_files.DARKS)


def test_exchange_without_theta(tmp_path):
    planned = exchange(tmp_path / "a.h5", ["theta"], rotation__start=5, rotation__step=-2.5)
    assert_allclose(np.degrees(read_scan(planned).angle), 5 - 2.5 * np.arange(12))
    with pytest.warns(UserWarning, match=r"default, 0\.\.180"):
        scan = read_scan(exchange(tmp_path / "b.h5", ["theta"]))
    assert_allclose(scan.angle, np.linspace(0, np.pi, 12))


def test_exchange_helix(tmp_path):
    path = exchange(tmp_path / "a.h5", scan_type="Helical", pixels_y_per_360_deg=48.0)
    assert_allclose(np.diff(read_scan(path, motion="stated").row_shift), 2)
    with pytest.raises(ValueError, match=r"is helical.*--helix-pitch"):
        read_scan(exchange(tmp_path / "b.h5", scan_type="Helical"))


def test_a_stage_that_tilts_the_axis(tmp_path):
    attrs = {"transformation_type": "rotation", "units": "deg", "vector": [1, 0, 0]}
    views = shadows(CIRCLE, 28, 32, 0.1, lean=np.deg2rad([25, 0, 0]))
    path = with_fields(tmp_path / "a.nx", views, attrs=attrs, sample__transformations__chi=25)
    scan = open_scan(path)
    assert_allclose(scan.axis_tilt, np.deg2rad(25))
    assert "confirm the sign of axis_tilt" in scan.assumptions


def test_a_motor_in_a_chain_that_lifts_the_sample(tmp_path):
    attrs = {"transformation_type": "translation", "units": "mm", "vector": [0, -1, 0]}
    heights = np.pad(5 + JITTER[1], 1)
    views = np.ones((48, 2, 8))
    path = with_fields(tmp_path / "a.nx", views, attrs=attrs, sample__transformations__y=heights)
    assert_allclose(open_scan(path, motion="stated").sample_axial, JITTER[1])


def test_a_fading_beam_is_followed_in_slabs_too(tmp_path):
    def fading(tomo):
        frames = tomo.instrument.detector.data
        tomo.instrument.detector.data = frames * np.linspace(1, 0.7, len(frames))[:, None, None]

    views = shadows(CIRCLE, 16, 32, 0.1)
    scan = open_scan(write(tmp_path / "a.nx", CIRCLE, views, change=fading))
    assert_allclose(lazy_line_integrals(scan.chunk(row=8)), views, atol=1e-3)


def test_fbp_refuses_a_parallel_helix(tmp_path, capsys):
    views = shadows(HELIX, 12, 32, 0.1, place=moved(axial=RISE))
    path = write(tmp_path / "a.nx", HELIX, views, y=-RISE)
    assert main(["fbp", str(path), "-o", str(tmp_path / "o.nc")]) == 1
    assert "climbs by 32 rows" in capsys.readouterr().err


def test_exchange_flats_from_before_and_after(tmp_path):
    with h5py.File(exchange(tmp_path / "a.h5", ["data_white"]), "a") as file:
        file["exchange/data_white_pre"] = scan_files.FLATS[:2]
        file["exchange/data_white_post"] = scan_files.FLATS[2:]
    scan = read_scan(tmp_path / "a.h5", rows=slice(1, 3))
    assert_array_equal(scan.flats, scan_files.FLATS[:, 1:3])
    assert scan.flat_number.values.tolist() == [-1, -1, 12]

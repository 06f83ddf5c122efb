"""MRC, FITS, EDF, DICOM, raw values and OME-Zarr, each written by its own library."""

import json
import pickle

import dask.array
import mrcfile
import numpy as np
import pydicom
import pytest
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from l2l0ops import io
from l2l0ops.cli import main
from l2l0ops.io import _plugins, open_image, read_image, read_scan, write_image
from tests.io.balls import counts, error, shadows, solved
from tests.io.image_files import (
    STEPS,
    VOLUME,
    as_dicom,
    as_edf,
    as_fits,
    as_mrc,
    as_ome_zarr,
    as_raw,
    dicom_slice,
)

WRITERS = {
    "a.mrc": (as_mrc, "zyx"),
    "a.fits": (as_fits, "zyx"),
    "a.fits.fz": (lambda path: as_fits(path, unit=fits.CompImageHDU), "zyx"),
    "a.edf": (as_edf, "yx"),
    "dicom": (as_dicom, "zyx"),
    "a.raw": (as_raw, "x"),
    "a.ome.zarr": (as_ome_zarr, "zyx"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_volume_keeps_its_values_order_and_size(tmp_path, name):
    write, sized = WRITERS[name]
    path = write(tmp_path / name)
    image = read_image(path)
    assert image.dims == ("z", "y", "x")
    assert_array_equal(image.values, VOLUME, strict=True)
    assert_allclose([np.diff(image[dim])[0] for dim in sized], [STEPS[d] for d in sized], 1e-6)
    parcel = pickle.dumps(open_image(path))
    assert VOLUME[2].tobytes() not in parcel
    assert_array_equal(pickle.loads(parcel)[1::2, 2:5, ::3], VOLUME[1::2, 2:5, ::3])


DEGREES = np.arange(40) * 4.5
VIEWS = shadows(DEGREES, 24, 28, 0.1)


@pytest.mark.parametrize(
    ("suffix", "write"),
    [("mrc", as_mrc), ("fits", as_fits), ("edf", as_edf), ("raw", lambda p, v: v.tofile(p))],
)
def test_a_folder_of_frames(tmp_path, suffix, write):
    frames = counts(VIEWS[::4])
    for index, frame in enumerate(frames):
        write(tmp_path / f"p_{index}.{suffix}", frame)
    write(tmp_path / f"ob_1.{suffix}", counts(0 * VIEWS[0]))
    (tmp_path / "preview.png").touch()
    scan = read_scan(f"{tmp_path}{'::uint16,24x28' * (suffix == 'raw')}", angles="0:180")
    assert_array_equal(scan.projections, frames)
    assert scan.flats.shape == (1, 24, 28)


def test_edf_headers_give_the_angles(tmp_path):
    for index, angle in enumerate([0, 90, 45, 135]):
        motors = {"motor_mne": "sx srot", "motor_pos": f"1.5 {angle}"}
        as_edf(tmp_path / f"p{index:04}.edf", counts(VIEWS[index]), **motors)
    assert_allclose(np.degrees(read_scan(tmp_path).angle), [0, 90, 45, 135])


@pytest.mark.parametrize("axis", [0, 86])
def test_a_tilt_series_needs_no_options(tmp_path, axis):
    """The balls are a million times smaller. At 86 degrees the axis lies nearly along -x."""
    views = shadows(DEGREES - 88, 26, 28, 0.1, lean=(0, np.deg2rad(4 * bool(axis)), 0))
    stack = np.flip(views, 1).swapaxes(1, 2) if axis else views
    as_mrc(tmp_path / "a.st", stack.astype("f4"), 1.5, f"  Tilt axis angle = {axis}, binning = 1")
    np.savetxt(tmp_path / "a.rawtlt", DEGREES - 88, "%7.2f")
    image = solved(read_scan(tmp_path))
    scale = 0.1 / 1.5e-7
    assert error((image / scale).assign_coords({d: image[d] * scale for d in "zyx"})) < 0.11


def test_mrc_bytes_and_axes_as_the_header_says(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", np.full((2, 3, 4), -56, "i1")) as file:
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    assert read_image(tmp_path / "a.mrc").sizes == {"z": 4, "y": 2, "x": 3}
    assert read_image(tmp_path / "a.mrc").max() == -56
    with (tmp_path / "a.mrc").open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD")
    assert read_image(tmp_path / "a.mrc").max() == 200


def test_fits_scaling_blanks_and_extensions(tmp_path):
    scaled = fits.ImageHDU(np.array([[1, 2], [3, -9]], "i2"), name="SCI")
    scaled.header.update(BSCALE=0.5, BZERO=10, BLANK=-9)
    fits.HDUList([fits.PrimaryHDU(VOLUME), scaled]).writeto(tmp_path / "a.fits")
    with pytest.raises(ValueError, match=r"2 images \(PRIMARY, SCI\)"):
        read_image(tmp_path / "a.fits")
    assert_array_equal(read_image(tmp_path / "a.fits::SCI"), [[10.5, 11], [11.5, np.nan]])


def test_dicom_series_are_chosen_rescaled_and_checked(tmp_path):
    as_dicom(tmp_path, SeriesDescription="soft", RescaleSlope=2, RescaleIntercept=-1024)
    as_dicom(tmp_path, heights=[0, 1, 2, 4, 5], SeriesDescription="bone", SeriesInstanceUID="1.5")
    with pytest.raises(ValueError, match=r"2 series \(bone, soft\)"):
        read_image(tmp_path)
    image = read_image(f"{tmp_path}::soft")
    assert_array_equal(image, 2.0 * VOLUME - 1024)
    assert image.units == "HU"
    assert_allclose(read_image(f"{tmp_path}::bone").z, 0.004 * np.array([0, 1, 2, 4, 5]))
    with pytest.raises(ValueError, match="share a position"):
        read_image(as_dicom(tmp_path / "echoes", heights=[0, 0, 1, 1, 2]))


def test_a_dicom_file_of_several_frames(tmp_path):
    measures = pydicom.Dataset()
    measures.update({"PixelSpacing": [0.3, 0.2], "SpacingBetweenSlices": 0.5})
    shared = pydicom.Dataset()
    shared.PixelMeasuresSequence = [measures]
    path = dicom_slice(tmp_path / "a.dcm", VOLUME, SharedFunctionalGroupsSequence=[shared])
    image = read_image(path)
    assert_array_equal(image, VOLUME)
    assert_allclose([image[dim][1] for dim in "zyx"], [0.5, 0.3, 0.2])


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("", "need their layout"),
        ("::uint16,5x6x7", "add offset=6"),
        ("::uint16,5x6x7,bug", "need their layout"),
        ("::float64,99999x99999x99999", "correct the type or the shape"),
    ],
)
def test_a_wrong_layout_is_never_read(tmp_path, part, message):
    as_raw(tmp_path / "a.raw")
    with pytest.raises(ValueError, match=message):
        read_image(f"{tmp_path / 'a.raw'}{part}")


def labelled(values=VOLUME, dims=("z", "y", "x")):
    """Its y falls, as a reconstruction's does."""
    steps = STEPS | {"y": -STEPS["y"]}
    sizes = dict(zip(dims, values.shape, strict=True))
    coords = {d: (d, 1 + steps[d] * np.arange(sizes[d]), {"units": "mm"}) for d in steps}
    return xr.DataArray(values, coords, dims, attrs={"units": "1/mm"})


@pytest.mark.parametrize("name", ["o.mrc", "slices", "o.ome.zarr"])
def test_what_is_written_comes_back(tmp_path, name):
    write_image(tmp_path / name, labelled().chunk(z=2))
    xr.testing.assert_allclose(read_image(tmp_path / name), labelled())


def test_mrc_is_valid_and_in_angstroms(tmp_path):
    write_image(tmp_path / "o.mrc", labelled(VOLUME / 7))
    assert mrcfile.validate(tmp_path / "o.mrc")
    with mrcfile.open(tmp_path / "o.mrc") as file:
        assert_allclose(file.voxel_size.item(), (2e4, 3e4, 4e4))
        assert_allclose(file.data, VOLUME / 7, rtol=1e-6)


def test_slices_replace_only_slices(tmp_path):
    folder = tmp_path / "slices"
    write_image(folder, VOLUME.astype("i4"))
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="--force"):
        write_image(folder, VOLUME)
    write_image(folder, VOLUME[:2], force=True)
    assert_array_equal(tifffile.imread(sorted(folder.glob("*.tif"))), VOLUME[:2])
    assert (folder / "notes.txt").exists()
    (folder / "mine.tif").touch()
    with pytest.raises(OSError, match=r"it holds mine\.tif"):
        write_image(folder, VOLUME, force=True)


@pytest.mark.parametrize("channels", [0, 2])
def test_a_store_describes_itself_to_viewers(tmp_path, channels):
    values = np.stack([VOLUME, VOLUME // 2], axis=-1) if channels else VOLUME
    write_image(
        tmp_path / "o.ome.zarr", labelled(values, ("z", "y", "x", "channel")[: values.ndim])
    )
    ome = json.loads((tmp_path / "o.ome.zarr/zarr.json").read_text())["attributes"]["ome"]
    (scales,) = ome["multiscales"]
    (level,) = scales["datasets"]
    assert [axis.get("unit") for axis in scales["axes"]][-3:] == ["micrometer"] * 3
    assert_allclose(level["coordinateTransformations"][0]["scale"][-3:], [4, 3, 2])
    shown = zarr.open_array(tmp_path / "o.ome.zarr" / level["path"], mode="r")
    assert shown.metadata.dimension_names == tuple(axis["name"] for axis in scales["axes"])
    assert_array_equal(shown, np.moveaxis(values, -1, 0) if channels else values)
    assert_array_equal(read_image(tmp_path / "o.ome.zarr"), values)


def test_a_reader_from_another_package(tmp_path, monkeypatch, capsys):
    (tmp_path / "a.mine").touch()
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    points = "[l2l0ops.readers]\nmine = my_reader:register\n"
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text(points)
    (tmp_path / "my_reader.py").write_text("def register(): hook()")
    monkeypatch.syspath_prepend(tmp_path)
    frames = (("angle", "row", "column"), dask.array.from_array(VIEWS))
    scan = xr.Dataset({"projections": frames}, {"angle": DEGREES}, {"cell_width": 0.1})

    def hook():
        io.register_reader("Mine", lambda path: path.suffix == ".mine", lambda path: scan)

    monkeypatch.setattr(__import__("my_reader"), "hook", hook, raising=False)
    monkeypatch.setattr(_plugins, "_PLUGINS", {})
    _plugins._load_installed.cache_clear()
    assert main(["info", str(tmp_path / "a.mine")]) == 0
    assert "a scan (Mine)" in capsys.readouterr().out
    part = read_scan(tmp_path / "a.mine", views=slice(1, 3))
    assert_array_equal(part.projections, VIEWS[1:3])
    assert_allclose([*np.degrees(part.angle), part.cell_width], [4.5, 9, 0.1])

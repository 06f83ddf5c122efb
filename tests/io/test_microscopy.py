"""ImageJ and OME files, read as their definitions say."""

import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from l2l0ops.io import check_writable, read_image, read_scan, write_image, write_preview

PLANES = np.arange(6 * 5 * 7, dtype="u2").reshape(6, 5, 7) * 300


def imagej(path, lines, values=PLANES):
    """Save as ImageJ itself does, which tifffile's own option for it does not."""
    text = f"ImageJ=1.54f\nimages=6\nunit=micron\n{lines}\n"
    tifffile.imwrite(path, values, description=text, metadata=None, resolution=(4, 4))
    return path


def test_a_step_of_one_is_left_out(tmp_path):
    image = read_image(imagej(tmp_path / "a.tif", "slices=6"))
    assert_allclose([image[dim][1] for dim in "zyx"], [1e-3, 0.25e-3, 0.25e-3])


def test_a_step_that_we_did_not_know_is_not_made_up(tmp_path):
    write_image(
        tmp_path / "b.tif", read_image(imagej(tmp_path / "a.tif", "slices=6")).drop_vars("z")
    )
    assert set(read_image(tmp_path / "b.tif").coords) == {"y", "x"}


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("cf=0\nc0=-32768.0\nc1=1.0", (PLANES.astype(int) - 32768).astype("i2")),
        ("cf=0\nc0=-1024\nc1=0.5", (PLANES / 2 - 1024).astype("f4")),
        ("cf=1\nc0=1\nc1=0\nc2=2", (1 + 2.0 * PLANES * PLANES).astype("f4")),
    ],
)
def test_the_calibration_is_applied(tmp_path, lines, expected):
    path = imagej(tmp_path / "a.tif", f"slices=6\n{lines}")
    assert_array_equal(read_image(path).values, expected, strict=True)
    scan = read_scan(path, angles="0:180", quantity="line_integrals")
    assert_array_equal(scan.projections, expected)


def test_another_calibration_is_named_in_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="calibration function 7 is not applied"):
        read_image(imagej(tmp_path / "a.tif", "slices=6\ncf=7\nc0=1\nc1=2\nc2=3\nc3=4"))


@pytest.mark.parametrize("mode", ["grayscale", "color", "composite"])
def test_channels_stay_channels_however_they_are_shown(tmp_path, mode):
    image = read_image(imagej(tmp_path / "a.tif", f"channels=6\nmode={mode}"))
    assert_array_equal(image.transpose("channel", "y", "x"), PLANES)


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr"])
@pytest.mark.parametrize("lines", ["frames=6", "frames=3\nslices=2\nhyperstack=true"])
def test_time_stays_time(tmp_path, suffix, lines):
    image = read_image(imagej(tmp_path / "a.tif", f"{lines}\nfinterval=2\ntunit=min"))
    assert image.dims[0] == "time"
    assert (image.time[1], image.time.units) == (120, "s")
    write_image(tmp_path / f"b{suffix}", image)
    write_preview(tmp_path / "b.png", image)
    xr.testing.assert_allclose(read_image(tmp_path / f"b{suffix}"), image)


def test_ome_units_are_xml(tmp_path):
    sizes = {"PhysicalSizeX": 2, "PhysicalSizeXUnit": "µm", "PhysicalSizeY": 3, "TimeIncrement": 4}
    tifffile.imwrite(tmp_path / "a.ome.tif", PLANES, metadata={"axes": "TYX", **sizes})
    text = tifffile.tiffcomment(tmp_path / "a.ome.tif").replace("µ", "&#181;").replace('"', "'")
    tifffile.tiffcomment(tmp_path / "a.ome.tif", text)
    image = read_image(tmp_path / "a.ome.tif")
    assert_allclose([image.x[1], image.y[1], image.time[1]], [2e-3, 3e-3, 4])


def test_ome_images_are_chosen_and_never_stacked(tmp_path):
    path = tmp_path / "plate.ome.tif"
    with tifffile.TiffWriter(path) as file:
        for index, well in enumerate(["A1", "B2"]):
            file.write(PLANES[index], metadata={"Name": well, "PhysicalSizeX": index + 1})
    with pytest.raises(ValueError, match=r"2 images \(A1, B2\).*'plate.ome.tif::A1'"):
        read_image(path)
    for part in ("B2", "1"):
        image = read_image(f"{path}::{part}")
        assert_array_equal(image, PLANES[1])
        assert_allclose(image.x[1], 2e-3)
    with pytest.raises(ValueError, match="the input"):
        check_writable(path, inputs=[f"{path}::A1"], force=True)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_an_attribute_named_complete_is_the_users(tmp_path, name):
    write_image(
        tmp_path / name, xr.DataArray(PLANES[0], dims=("y", "x"), attrs={"complete": False})
    )
    assert read_image(tmp_path / name).attrs["complete"] is False

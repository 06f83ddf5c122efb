"""Sums, exposures, scales, makers' tags and compressions."""

import bz2
import gzip
import lzma
import subprocess
import sys

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from fabio.cbfimage import CbfImage
from numpy.testing import assert_allclose, assert_array_equal

from l2l0ops.io import open_image, read_image, read_scan
from tests.io import scan_files
from tests.io.image_files import VOLUME, as_edf, as_fits, as_mrc


@pytest.mark.parametrize("header", [{"no_summed": "20"}, {}])
def test_an_esrf_folder(tmp_path, header):
    """Two frames for alignment follow the scan, and the mean dark lies beside the sum."""
    for n in range(6):
        as_edf(tmp_path / f"s_{n:04}.edf", VOLUME[n % 5])
    as_edf(tmp_path / "refHST0000.edf", VOLUME[4] + 1)
    as_edf(tmp_path / "darkend0000.edf", np.full((6, 7), 2000, "u2"), **header)
    as_edf(tmp_path / "dark.edf", np.full((6, 7), 100, "u2"))
    info = f"TOMO_N= 4\nScanRange= 180\nPixelSize= 0.7\nDARK_N= {1 if header else 20}\n"
    (tmp_path / "s_.info").write_text(info)
    scan = read_scan(tmp_path)
    assert_array_equal(scan.projections, VOLUME[:4])
    assert_allclose(scan.darks, 100)
    assert_allclose([*np.degrees(scan.angle), scan.cell_width], [0, 45, 90, 135, 7e-4])


@pytest.mark.parametrize(("mode", "gain"), [("Different", 4), ("Same", 1)])
def test_data_exchanges_flats_are_scaled_for_their_exposure(tmp_path, mode, gain):
    scan_files.data_exchange(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["process/acquisition/flat_fields/different_flat_exposure"] = [mode]
        file["process/acquisition/flat_fields/flat_exposure_time"] = [0.05]
        file["measurement/instrument/detector/exposure_time"] = [0.2]
    dark = scan_files.DARKS.mean(axis=0)
    flats = read_scan(tmp_path / "a.h5").flats
    assert_allclose(flats - dark, gain * (scan_files.FLATS - dark), rtol=1e-5)


@pytest.mark.parametrize(
    "attrs", [{"scale_factor": 0.5, "add_offset": -4}, {"scaling_factor": 0.5, "offset": -8}]
)
def test_an_hdf5_arrays_scale_is_applied(tmp_path, attrs):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["image"] = VOLUME
        file["image"].attrs.update(attrs)
    assert_array_equal(read_image(tmp_path / "a.h5"), VOLUME / 2 - 4)


def test_a_filter_that_is_not_installed_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"compression": 40000, "allow_unknown_filter": True}
        file.create_dataset("image", (4, 4), "u2", **options)
    with pytest.raises(ValueError, match=r"filter 40000 .* install hdf5plugin"):
        read_image(tmp_path / "a.h5")


def test_edfs_offset_is_added(tmp_path):
    assert_array_equal(read_image(as_edf(tmp_path / "a.edf", DataValueOffset="-5")), VOLUME - 5.0)


def test_only_hdf5_needs_h5py(tmp_path):
    scan_files.data_exchange(tmp_path / "a.h5")
    code = """if True:
        import sys
        sys.modules["h5py"] = None
        from l2l0ops import io
        io.write_image("a.mrc", [[1, 2], [3, 4]])
        print(io.read_image("a.mrc").sum().item())
        io.read_scan("a.h5")
    """
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "10\n"
    assert "need h5py: pip install" in done.stderr


def test_a_fits_cube_in_time(tmp_path):
    header = fits.Header({"CTYPE3": "TIME", "CDELT3": 0.25})
    fits.PrimaryHDU(VOLUME, header).writeto(tmp_path / "a.fits")
    assert read_image(tmp_path / "a.fits").time[2] == 0.5


def text_tag(code, text):
    return (code, "s", 0, text, True)


@pytest.mark.parametrize(
    ("dpi", "tags", "size"),
    [
        (93, [], None),
        (127, [], 0.2),
        (64, [text_tag(34682, "[Scan]\r\nPixelWidth=2e-009\r\nPixelHeight=2e-009\r\n")], 2e-6),
        (64, [text_tag(34682, "[User]\r\nDate=1\r\n")], None),
        (1, [text_tag(34118, f"0\r\n0\r\n0\r\n{7 * 2e-9 / 1024}\r\n")], 2e-6),
        (96, [(50431, "B", None, b"\1\0PixelSizeX=2e-09\nPixelSizeY=2e-09\n", True)], 2e-6),
        (
            72,
            [text_tag(65003, "nm"), text_tag(65004, "nm"), (65009, "d", 1, 2), (65010, "d", 1, 2)],
            2e-6,
        ),
    ],
    ids=["screen", "panel", "FEI", "FEI without a scan", "Zeiss", "Tescan", "Gatan"],
)
def test_a_tiffs_pixel_is_its_makers_and_not_a_screens(tmp_path, dpi, tags, size):
    options = {"resolution": (dpi, dpi), "resolutionunit": "INCH", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[0], extratags=tags, **options)
    image = read_image(tmp_path / "a.tif")
    assert (image.x.values[1] if "x" in image.coords else None) == pytest.approx(size)


def as_npy(path):
    np.save(path, np.asfortranarray(VOLUME))
    return path


@pytest.mark.parametrize(
    ("name", "write", "codec"),
    [
        ("a.map.gz", as_mrc, gzip),
        ("a.mrc.bz2", as_mrc, bz2),
        ("a.fits.gz", as_fits, gzip),
        ("a.edf.gz", as_edf, gzip),
        ("a.npy.xz", as_npy, lzma),
    ],
)
def test_a_file_that_was_compressed_whole(tmp_path, name, write, codec):
    content = codec.compress(write((tmp_path / name).with_suffix("")).read_bytes())
    (tmp_path / name).write_bytes(content)
    assert_array_equal(open_image(tmp_path / name)[1::2, 2:5], VOLUME[1::2, 2:5])
    (tmp_path / name).write_bytes(content[:-60])
    with pytest.raises(ValueError, match="truncated"):
        read_image(tmp_path / name)


GREY = (VOLUME[3] // 256).astype("u1")


@pytest.mark.parametrize(
    ("encode", "values"),
    [
        (imagecodecs.jpeg2k_encode, VOLUME[4]),
        (lambda v: imagecodecs.webp_encode(np.dstack([v] * 3), lossless=True), GREY),
        (imagecodecs.gif_encode, GREY),
    ],
    ids=["JPEG 2000", "WebP", "GIF"],
)
def test_other_pictures(tmp_path, encode, values):
    (tmp_path / "a").write_bytes(encode(values))
    assert_array_equal(read_image(tmp_path / "a").values, values, strict=True)


def test_cbf(tmp_path):
    CbfImage(data=VOLUME[2].astype("i4")).write(str(tmp_path / "a.cbf"))
    assert_array_equal(read_image(tmp_path / "a.cbf"), VOLUME[2])

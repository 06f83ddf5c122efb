import re
import sys

import h5netcdf
import h5py
import numpy as np
import psutil
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from l2l0ops import _memory
from l2l0ops.io import open_scan, read_image, read_scan
from tests.io import image_files, scanner_files
from tests.io.scan_files import COUNTS, WRITERS, save


def outcome(read, path, **options):
    """Return what was read, or None after checking that the refusal is one line on the file."""
    try:
        return read(path, **options)
    except (ValueError, OSError, MemoryError) as error:
        message = str(error)
    assert message.startswith(f"{path}: ")
    assert "\n" not in message
    assert "; " in message  # What to do follows.
    return None


def truncations(path):
    whole = path.read_bytes()
    for size in (0, 5, 20, *np.linspace(100, len(whole) - 1, 9, dtype=int)):
        path.write_bytes(whole[:size])
        yield size


@pytest.mark.parametrize("name", [n for n in WRITERS if "." in n and not n.endswith(".zarr")])
def test_a_truncated_scan_is_refused_unless_nothing_was_lost(tmp_path, capfd, caplog, name):
    saved = save(tmp_path, name)
    whole = read_scan(saved.path, **saved.options)
    for size in truncations(saved.path):
        scan = outcome(read_scan, saved.path, **saved.options)
        assert scan is None or scan.equals(whole), size
    assert (capfd.readouterr(), caplog.text) == (("", ""), "")


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_a_truncated_picture_is_refused_unless_nothing_was_lost(tmp_path, capfd, caplog, rng, name):
    Image.fromarray(rng.integers(0, 255, (40, 40, 3), "u1")).save(tmp_path / name)
    whole = read_image(tmp_path / name)
    for size in truncations(tmp_path / name):
        image = outcome(read_image, tmp_path / name)
        assert image is None or image.equals(whole), size
    assert (capfd.readouterr(), caplog.text) == (("", ""), "")


@pytest.mark.parametrize("read", [read_scan, read_image])
def test_what_is_no_data_at_all(tmp_path, read):
    with pytest.raises(ValueError, match="holds no TIFF files"):
        read(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent\.h5: No such file"):
        read(tmp_path / "absent.h5")
    for content, message in (("", "is empty"), ("<html>404", "not in a known format.*<html>")):
        (tmp_path / "a.h5").write_text(content)
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "a.h5")
    with pytest.raises(TypeError, match="path must be a file name, got ndarray"):
        read(COUNTS)


@pytest.mark.parametrize("name", ["exchange.h5", "scan.nc", "scan.npz", "subfolders"])
def test_a_scan_is_not_taken_for_an_image(tmp_path, name):
    with pytest.raises(ValueError, match="holds a scan, not an image"):
        read_image(save(tmp_path, name).path)


@pytest.mark.parametrize("name", ["linked.nxs", "virtual.nx"])
def test_a_lost_link_target_is_named(tmp_path, name):
    path = save(tmp_path, name).path
    (tmp_path / "frames.h5").write_bytes((tmp_path / "frames.h5").read_bytes()[:999])
    with pytest.raises(ValueError, match=r"frames\.h5, which is damaged"):
        read_scan(path)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ValueError, match=r"frames\.h5, which is missing"):
        read_scan(path)


def test_lost_angles_are_named_and_can_be_replaced(tmp_path):
    path = save(tmp_path, "nxtomo.nx").path
    with h5py.File(path, "a") as file:
        del file["entry/sample/rotation_angle"]
        file["entry/sample/rotation_angle"] = h5py.ExternalLink("motor.h5", "theta")
    with pytest.raises(ValueError, match=r"motor\.h5, which is missing.*--angles"):
        read_scan(path)
    assert_array_equal(read_scan(path, angles="0:180").projections, COUNTS)


def declare(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", shape, "u2", chunks=(1, 1, 64), fillvalue=9)


def test_a_scan_larger_than_memory_is_refused_whole_but_read_in_part(tmp_path):
    declare(tmp_path / "a.h5", (10**5,) * 3)
    options = {"angles": "0:180", "quantity": "counts"}
    with pytest.raises(MemoryError, match=r"a\.h5: .* needs about 1\.78 PiB.*--rows or --views"):
        read_scan(tmp_path / "a.h5", **options)
    with pytest.raises(MemoryError, match=r"50000 views .* needs about 1\.78 PiB"):
        read_scan(tmp_path / "a.h5", views=slice(0, None, 2), **options)
    assert open_scan(tmp_path / "a.h5", **options).projections[7, 8, 9] == 9
    part = read_scan(tmp_path / "a.h5", views=slice(2), rows=slice(1), **options)
    assert part.projections.shape == (2, 1, 10**5)


def test_an_absurd_header_is_refused_with_its_size(tmp_path):
    declare(tmp_path / "a.h5", (10**12, 64, 64))
    with pytest.raises(MemoryError, match=r"7\.28 PiB"):
        open_scan(tmp_path / "a.h5", angles="0:180")
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match=r"takes 7\.28 TiB, but it holds 128 bytes"):
        read_image(tmp_path / "a.npy")
    tifffile.imwrite(tmp_path / "a.tif", COUNTS[0], compression="zlib", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6)
    with pytest.raises(MemoryError, match=r"a\.tif: .*TiB"):
        read_image(tmp_path / "a.tif")


def test_absurd_metadata_is_refused_before_it_is_read(tmp_path):
    declare(tmp_path / "a.h5", (100, 8, 10**7))
    with pytest.raises(ValueError, match="10,000,000 columns, past the limit"):
        open_scan(tmp_path / "a.h5", angles="0:180")
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"angle": 10, "column": 30, "n": 10**11}
        file.create_variable("sinogram", ("angle", "column"), "f4")
        file.create_variable("theta", ("n",), "f8", chunks=(64,))
    with pytest.raises(MemoryError, match=r"theta declares .* 745 GiB"):
        open_scan(tmp_path / "a.nc")


def test_a_picture_is_measured_before_it_is_decoded(tmp_path, monkeypatch):
    Image.new("L", (2000, 1000)).save(tmp_path / "a.png")
    monkeypatch.setattr(_memory, "available_memory", lambda: 2**20)
    with pytest.raises(MemoryError, match="decoding 1000 x 2000 pixels"):
        read_image(tmp_path / "a.png")


OTHERS = {
    "nikon": (scanner_files.nikon, read_scan),
    "skyscan": (scanner_files.level_skyscan, read_scan),
    "phoenix": (scanner_files.phoenix, read_scan),
    "zeiss": (scanner_files.zeiss, read_scan),
    "a.mrc": (image_files.as_mrc, read_image),
    "a.fits": (image_files.as_fits, read_image),
    "a.edf": (image_files.as_edf, read_image),
    "a.dcm": (lambda path: image_files.dicom_slice(path, image_files.VOLUME), read_image),
}


@pytest.fixture
def capped_memory():
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_AS)
    cap = psutil.Process().memory_info().vms + 2**30
    resource.setrlimit(resource.RLIMIT_AS, (cap, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.usefixtures("capped_memory")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", OTHERS)
def test_a_damaged_or_oversized_header_gets_one_line(tmp_path, capfd, rng, name):
    write, read = OTHERS[name]
    path = write(tmp_path / name)
    content = path.read_bytes()
    numbers = list(re.finditer(rb"(?<==) *\d+", content[:3000]))
    places = 4 * rng.integers(min(len(content), 1000) // 4, size=12)
    changes = [(match.span(), b"9" * max(len(match[0]), 9)) for match in numbers]
    changes += [((at, at + 4), b"\xff\xff\xff\x7f") for at in (0, 4, 8, 44, 92, *places)]
    refused = 0
    for (start, stop), replacement in changes:
        path.write_bytes(content[:start] + replacement + content[stop:])
        refused += outcome(read, path) is None
    assert refused
    path.write_bytes(content)
    whole = read(path)
    for size in truncations(path) if read is read_image or name == "zeiss" else ():
        part = outcome(read, path)
        assert part is None or part.equals(whole), size
    assert capfd.readouterr() == ("", "")

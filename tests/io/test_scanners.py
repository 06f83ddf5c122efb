"""From a laboratory scanner's folder to an image, with no options."""

import os
import pickle
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from l2l0ops.cli import main
from l2l0ops.io import check_writable, open_image, open_scan, read_image, read_scan
from l2l0ops.io._errors import ContentError
from l2l0ops.io._header import parse_header
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Settings
from tests.io import scanner_files as files
from tests.io.balls import error, solved

OLD_NIKON = "CentreOfRotationTop=0.38\nCentreOfRotationBottom=0.42"
SCANNERS = {
    "nikon": files.nikon,
    "nikon, off the central ray": partial(files.nikon, offset=0.3, roll=0.8, wobble=4),
    "nikon, leaning": partial(files.nikon, roll=-5, tilt=6),
    "nikon, older": partial(files.nikon, offset=0.1, roll=0.2, lines=OLD_NIKON),
    "skyscan": files.skyscan,
    "skyscan, clockwise": partial(files.skyscan, direction="CW"),
    "phoenix": partial(files.phoenix, wobble=4),
    "zeiss": files.zeiss,
}


@pytest.mark.parametrize("name", SCANNERS)
def test_the_folder_gives_the_balls_in_millimetres(tmp_path, name):
    header = SCANNERS[name](tmp_path)
    scan = read_scan(tmp_path)
    assert scan.equals(pickle.loads(pickle.dumps(open_scan(header))))
    image = solved(scan)
    assert_allclose(np.diff(image.x), 0.1, rtol=0.01)
    assert error(image) < 0.11
    assert error(image.assign_coords(y=-image.y)) > 0.3
    assert "demand" not in image.attrs.get("corrections", "")
    assert "overrule" not in image.attrs.get("corrections", "")


def test_the_command_bins_a_dithered_scan_as_well_as_a_still_one(tmp_path):
    quick = ["--bin", "2", "--noise", "0.002", "--no-report", "--set", "convex_weight=1"]
    quick += ["--set", "nonconvex_weight=0"]
    errors = []
    for dither in (2, 0):
        folder = files.zeiss(tmp_path / str(dither), dither=dither).parent
        assert main(["reconstruct", str(folder), "-o", f"{folder}.nc", *quick]) == 0
        errors.append(error(read_image(f"{folder}.nc")))
    assert errors[0] < 1.1 * errors[1] < 0.3


@pytest.mark.parametrize("write", [files.nikon, files.level_skyscan, files.phoenix])
def test_a_header_survives_editors(tmp_path, write):
    header = write(tmp_path)
    whole = open_scan(header)
    text = header.read_text("cp1252")
    commas = "".join(line.replace(".", ",") for line in text.splitlines(keepends=True))
    for changed, encoding in [
        (text.upper(), "utf-16"),
        (text.lower().replace("\n", "\r"), "utf-8-sig"),
        (commas.replace("=", "\u00a0= "), "utf-8"),
        (text.replace("(um)", "(µm)"), "cp1252"),
    ]:
        header.write_bytes(changed.encode(encoding))
        assert open_scan(header).identical(whole)
    header.write_bytes(text.encode("utf-16-le"))
    with pytest.raises(ValueError, match="UTF-16 text without a byte-order mark"):
        open_scan(header)


@given(
    values=st.dictionaries(st.from_regex("[a-z]{1,8}", fullmatch=True), st.floats(-1e9, 1e9)),
    case=st.sampled_from([str.lower, str.upper]),
    mark=st.sampled_from(".,"),
    space=st.sampled_from(["", " ", "\t"]),
)
def test_a_header_gives_its_numbers_back(values, case, mark, space):
    lines = [f"{space}{key}{space}={space}{value!r}" for key, value in values.items()]
    text = "\n".join(["[Other]", *(f"{key}=1" for key in values), "[Own]", *lines])
    section = parse_header(case(text).replace(".", mark))["Own"]
    assert {key: section.number(key) for key in values} == values


@given(st.text("[]=\n;.,-+e1aK "))
def test_any_text_gives_a_finite_number_or_names_the_key(text):
    try:
        outcome = parse_header(f"[a]\nK={text}")["a"].number("K")
    except ContentError as fault:
        outcome = str(fault)
    assert "K" in outcome if isinstance(outcome, str) else np.isfinite(outcome)


def test_nikons_detector_offsets_move_the_panel(tmp_path):
    """It moves to higher columns and upwards."""
    scan = open_scan(files.nikon(tmp_path, lines="DetectorOffsetX=1.2\nDetectorOffsetY=0.8"))
    assert_allclose([scan.center, scan.center_row], [15.5 - 3, 13.5 + 2])


def test_a_lost_frame_moves_no_angle(tmp_path):
    whole = read_scan(files.nikon(tmp_path))
    (tmp_path / "two balls_1_0003.tif").unlink()
    with pytest.warns(UserWarning, match="1 of the 40 projections are missing"):
        scan = read_scan(tmp_path)
    assert scan.equals(whole.drop_isel(angle=2))


def test_given_angles_span_all_the_files(tmp_path):
    files.nikon(tmp_path)
    assert_allclose(np.diff(read_scan(tmp_path, angles="0..360").angle), np.deg2rad(9))
    assert read_scan(tmp_path, angles=files.DEGREES).sizes["angle"] == 40
    with pytest.warns(UserWarning, match="xtekct is not read"):
        read_scan(tmp_path / "*.tif", angles="0..360")
    assert read_image(tmp_path).sizes["z"] == 41


def test_frames_that_were_binned_later(tmp_path):
    header = files.phoenix(tmp_path)
    for file in tmp_path.glob("*.tif"):
        tifffile.imwrite(file, tifffile.imread(file)[::2, ::2])
    with pytest.warns(UserWarning, match="taken as binned by 2"):
        scan = read_scan(header)
    assert_allclose([scan.cell_width, scan.center, scan.center_row], [0.8, 6.9, 7.0])


def test_unconnected_scans_are_named_and_their_frames_protected(tmp_path):
    logs = [files.skyscan(tmp_path, prefix=f"ball~0{n}") for n in (0, 1)]
    with pytest.raises(ValueError, match=r"2 scanner headers \(ball~00.log, ball~01.log\)"):
        open_scan(tmp_path)
    assert open_scan(logs[1]).sizes["angle"] == 40
    with pytest.raises(ValueError, match="part of, the input"):
        check_writable(tmp_path / "ball~0100000003.tif", inputs=[logs[1]], force=True)


def test_a_zeiss_volume_in_scattered_sectors(tmp_path, rng):
    volume = rng.random((3, 50, 61), "f4")
    streams = {f"ImageData1/Image{n + 1}": plane for n, plane in enumerate(volume)}
    whole = {"NoOfImages": 3, "ImageHeight": 50, "ImageWidth": 61, "DataType": 10}
    streams |= {f"ImageInfo/{name}": np.int32(value) for name, value in whole.items()}
    streams["ImageInfo/PixelSize"] = np.float32(2)
    image = read_image(files.compound_file(tmp_path / "a.txm", streams))
    assert_array_equal(image, volume)
    assert_allclose(image.z[1], 0.002)
    part = np.s_[1:, 7:45:3, 5::2]
    assert_array_equal(open_image(tmp_path / "a.txm")[part], volume[part])


@pytest.fixture
def data():
    if "L2L0OPS_DATA" not in os.environ:
        pytest.skip("set L2L0OPS_DATA to the folder of real scans")
    return Path(os.environ["L2L0OPS_DATA"])


@pytest.mark.filterwarnings("ignore:.*projections are missing")
@pytest.mark.parametrize(
    ("maker", "name", "shape", "voxel", "step"),
    [
        ("nikon", "Lego_alignment test_1_{:04}.tif", (1000, 1000), 0.02, -0.2275),
        ("skyscan", "DRP_P21_3~00{:08}.tif", (896, 1075), 0.019797722, 0.4),
        ("ge", "scan{:05}.tif", (2024, 2014), 0.01029065, 360 / 1300),
    ],
)
def test_real_headers(tmp_path, data, maker, name, shape, voxel, step):
    for file in (data / "headers" / maker).iterdir():
        shutil.copyfile(file, tmp_path / file.name)
    with pytest.raises(ValueError, match="has no projections beside it; put the"):
        open_scan(tmp_path)
    for number in (1, 2, 300):
        tifffile.imwrite(tmp_path / name.format(number), shape=shape, dtype="u2")
    scan = open_scan(tmp_path)
    magnification = 1 + scan.origin_detector / scan.source_origin
    assert_allclose(scan.cell_width / magnification, voxel, rtol=1e-5)
    assert_allclose(np.degrees(np.diff(scan.angle)[0]), step, rtol=1e-4)


def test_a_real_zeiss_scan(data):
    scan = read_scan(data / "txrm_test_chip_tomo.txrm")
    assert (scan.projections.shape, scan.beam) == ((7, 256, 256), "parallel")
    assert scan.projections[0, 0, :3].values.tolist() == [10, 11, 16]
    assert_allclose([scan.cell_width, scan.column_shift[1]], [0.15579e-3, -0.94369], rtol=1e-4)


def test_an_emptied_header_is_named(tmp_path):
    files.phoenix(tmp_path).write_text("")
    with pytest.raises(ValueError, match=r"ball7\.pca: is empty"):
        read_scan(tmp_path, angles="0:360")


def test_a_renamed_header_finds_its_frames(tmp_path):
    header = files.phoenix(tmp_path)
    whole = open_scan(header)
    assert open_scan(header.rename(tmp_path / "other.pca")).equals(whole)


def test_a_rolled_scan_goes_in_slabs(tmp_path):
    files.nikon(tmp_path, offset=0.1, roll=0.9)
    image = solved(open_scan(tmp_path).chunk(row=14))
    assert image.chunks
    assert error(image.compute(scheduler="synchronous")) < 0.11


def test_a_rolled_axis_is_checked_in_rows_far_from_the_source(tmp_path):
    files.nikon(tmp_path, offset=0.02, roll=8)
    sinogram = flat_fielded(read_scan(tmp_path, rows=slice(18, 24)))
    scan = prepare(read_measurement(sinogram), Settings())
    assert_allclose(scan.attrs["center"], 15.7)

"""Each geometry that a header can state is read with its true sign and size."""

from functools import partial

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from l2l0ops.cli import main
from l2l0ops.io import check_writable, open_scan, read_scan
from tests.io import scanner_files as files
from tests.io.balls import error, solved

TURNS = (files.HELIX - files.HELIX.mean()) / 360
DRIFT = np.linspace(-1, 1, files.VIEWS)[:, None] ** [3, 1] * [1.5, 1.0]
LEAN = np.deg2rad([6, -3, 0])


def drifting(folder):
    """The table counts the other way from our shifts."""
    files.skyscan(folder, shift=DRIFT + np.array([1.2, 1.5]))
    rows = "".join(f"ball{n}.tif, {-y:.3f}, {-x:.3f}\n" for n, (x, y) in enumerate(DRIFT))
    (folder / "ball~00_TS.csv").write_text("Shifts in pixels\nFile, Y, X\n" + rows)


# How each scan is written, and its true labels.
SCANS = {
    "Nikon helix": (
        partial(files.nikon_helix, pitch=-0.9, stated=0.9, drift=0.1),
        {"sample_axial": -0.9 * TURNS, "sample_across": np.linspace(-0.05, 0.05, len(TURNS))},
    ),
    "SkyScan spiral": (
        partial(files.skyscan_spiral, pitch=0.83),
        {"sample_axial": 0.83 * TURNS, "center_row": 5.0},
    ),
    "SkyScan connected": (
        partial(files.skyscan_connected, heights=[-0.5, 0.5], sign=-1),
        {"sample_axial": np.repeat([-0.5, 0.5], files.VIEWS), "center_row": 5.0},
    ),
    "SkyScan thermal shifts": (
        drifting,
        {"column_shift": DRIFT[:, 0], "row_shift": DRIFT[:, 1], "center_row": 12.0},
    ),
    "phoenix helix": (partial(files.phoenix_helix, pitch=0.9), {"sample_axial": 0.9 * TURNS}),
    "phoenix leaning": (
        partial(files.phoenix, lean=LEAN, lines="Tilt=6\nDetectorRot=3"),
        {"axis_tilt": LEAN[0], "axis_roll": LEAN[1]},
    ),
}


@pytest.mark.parametrize("name", SCANS)
def test_the_header_and_the_views_give_the_true_geometry(tmp_path, name):
    write, truth = SCANS[name]
    write(tmp_path)
    scan = read_scan(tmp_path)
    for label, value in truth.items():
        assert_allclose(getattr(scan, label), value, rtol=0.005, atol=1e-3)
    assert "the views" in scan.assumptions
    assert error(solved(scan)) < 0.11


def test_one_row_is_read_with_what_all_the_rows_decide(tmp_path):
    files.skyscan(tmp_path, shift=(1.2, -1.5))  # Optical Axis counts from the first row.
    assert open_scan(tmp_path, rows=slice(10, 12)).center_row == 15 - 10


def test_nikons_vertical_offset_places_the_image(tmp_path):
    files.nikon(tmp_path, lines="ObjectOffsetY=0.3")
    assert error(solved(read_scan(tmp_path)), lift=0.3) < 0.11


@pytest.mark.parametrize(
    ("write", "message", "options", "label", "travel"),
    [
        (
            partial(files.skyscan_spiral, pitch=1),
            "--helix-pitch",
            {"helix_pitch": 2},
            "sample_axial",
            2 * np.ptp(TURNS),
        ),
        (
            partial(files.phoenix_helix, pitch=1),
            "--motion",
            {"motion": "reversed"},
            "sample_axial",
            np.ptp(TURNS),
        ),
        (partial(files.phoenix, lines="Tilt=6"), "--tilt", {"tilt": -6}, "axis_tilt", None),
    ],
)
def test_what_the_views_cannot_decide_is_refused(tmp_path, write, message, options, label, travel):
    write(tmp_path)
    for file in tmp_path.glob("*.tif"):
        tifffile.imwrite(file, np.full_like(tifffile.imread(file), 40000))
    with pytest.raises(ValueError, match=f"views cannot tell.*{message}"):
        open_scan(tmp_path)
    value = np.asarray(getattr(open_scan(tmp_path, **options), label))
    if travel is None:
        assert_allclose(value, np.deg2rad(-6))
    else:
        assert_allclose(value[-1] - value[0], travel * (-1 if "motion" in options else 1), 1e-4)


def test_shifts_that_cannot_be_read_are_refused(tmp_path, capsys):
    files.skyscan(tmp_path)
    (tmp_path / "ball~00_TS.csv").write_text("0.1, 0.2\n0.3, 0.1\n0.3, 0.2")
    assert main(["info", str(tmp_path)]) == 1
    assert "for each of 40 views; pass --motion none" in capsys.readouterr().err
    assert main(["info", str(tmp_path), "--motion", "none", "--center-row", "12"]) == 0


def test_a_part_of_a_connected_scan_is_read_alone_and_all_are_protected(tmp_path):
    last = files.skyscan_connected(tmp_path, [-0.5, 0.5])
    options = {"motion": "stated", "center_row": 5}
    assert open_scan(last, **options).sizes["angle"] == files.VIEWS
    assert open_scan(tmp_path / "ball.log", **options).sizes["angle"] == 2 * files.VIEWS
    with pytest.raises(ValueError, match="part of, the input"):
        check_writable(tmp_path / "ball~0100000003.tif", inputs=[tmp_path / "ball.log"], force=True)

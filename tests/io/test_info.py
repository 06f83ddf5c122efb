import argparse
import gzip
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from l2l0ops.cli import info, main
from l2l0ops.cli.scan_options import add_scan_options, scan_from_options, scan_inputs
from l2l0ops.io import read_scan, write_image
from tests.io import scanner_files
from tests.io.scan_files import COUNTS, LOGS, save


@pytest.fixture
def run_info(capsys):
    def run(*words):
        parser = argparse.ArgumentParser()
        info.add_parser(parser.add_subparsers())
        args = parser.parse_args(["info", *map(str, words)])
        args.run(args)
        return re.sub(" +", " ", capsys.readouterr().out)

    return run


def parse(*words):
    parser = argparse.ArgumentParser()
    parser.add_argument("scan")
    add_scan_options(parser)
    return parser.parse_args(list(map(str, words)))


@pytest.mark.parametrize("name", ["exchange.h5", "scan.nc", "scan.mat", "folder [1] $é"])
def test_info_on_a_scan(tmp_path, run_info, name):
    text = run_info(save(tmp_path, name).path)
    assert name in text
    assert "projections 12 x 5 x 30 (angle, row, column), uint16" in text
    assert "angles 0 to 165 degrees, in steps of 15" in text
    assert f"values {COUNTS.min()} to {COUNTS.max()}" in text
    assert "assumed the beam is taken as parallel" in text


def test_a_bare_stack_is_an_image_until_it_has_angles(tmp_path, run_info):
    path = save(tmp_path, "stack.tif").path
    assert "image 12 x 5 x 30 (z, y, x)" in run_info(path)
    assert "cell_width 0.2 mm" in run_info(path, "--angles=-90:90", "--cell-width", 0.2)


def test_info_on_an_image(tmp_path, run_info):
    coords = {dim: (dim, [0, 250], {"units": "um"}) for dim in "yx"}
    image = xr.DataArray([[1, np.nan], [2, 3]], coords, attrs={"title": "$5 é\x1b[2J"})
    write_image(tmp_path / "a.nc", image)
    text = run_info(tmp_path / "a.nc")
    assert "pixel size y 0.25 mm, x 0.25 mm" in text
    assert "values 1 to 3; 1 NaN or infinite" in text
    assert "title $5 é\\x1b[2J" in text


def test_info_samples_a_volume_larger_than_memory(tmp_path, run_info):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        volume = file.create_dataset("image", (10**6,) * 3, "f4", chunks=(1, 64, 64), fillvalue=2)
        volume[0, 500_000, 500_000] = 7
    text = run_info(tmp_path / "a.h5")
    assert "3.47 EiB, more than the free memory" in text
    assert "values 2 to 7 (in a sample of 5 x 512 x 512)" in text


def test_flags_reach_the_reader(tmp_path):
    saved = save(tmp_path, "stack.tif")
    flags = ["--views", "::6", "--rows", "-1", "--angles", "0:360", "--center", "0"]
    args = parse(saved.path, *flags, "--flats", saved.options["flats"])
    scan = scan_from_options(args)
    assert_array_equal(scan.projections, COUNTS[::6, -1:])
    assert (scan.angle[1], scan.center, scan.sizes["flat"]) == (np.pi, 0, 3)
    assert {str(saved.path), str(saved.options["flats"])} <= set(scan_inputs(args))


ENDS = st.none() | st.integers(-99, 99)


@given(parts=st.tuples(ENDS, ENDS, st.none() | st.integers(1, 99)))
def test_slices_mean_what_they_do_in_python(parts):
    text = ":".join("" if part is None else str(part) for part in parts)
    assert parse("scan", f"--views={text}").views == slice(*parts)


@pytest.mark.parametrize("text", ["", "a:b", "1:2:3:4", "::0", "1.5"])
def test_bad_slices(capsys, text):
    with pytest.raises(SystemExit):
        parse("scan", f"--rows={text}")
    assert "--rows: expected an index, or a slice" in capsys.readouterr().err


def test_the_flags_load_without_numpy():
    code = "import sys, l2l0ops.cli.info; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def notes_of(path, **options):
    return read_scan(path, **options).assumptions


def test_notes_give_way_to_what_settles_them(tmp_path):
    scanner_files.phoenix(tmp_path / "ge")
    assert "FreeRay" in notes_of(tmp_path / "ge")
    assert "FreeRay" not in notes_of(tmp_path / "ge", quantity="line_integrals")

    np.save(tmp_path / "a.npy", LOGS)
    scan = read_scan(tmp_path / "a.npy", angles="0:180")
    stale = ["taken as parallel", "in detector pixels", "one step short"]
    assert all(words in scan.assumptions for words in stale)
    cone = {"source_origin": 9, "origin_detector": 3, "cell_width": 1}
    scan.to_netcdf(tmp_path / "a.nc")
    scan.assign_attrs(beam="cone", **cone).to_netcdf(tmp_path / "b.nc")
    for name, options in (("a.nc", cone), ("b.nc", {})):
        notes = notes_of(tmp_path / name, angles="0..180", **options)
        assert not any(words in notes for words in stale)


@pytest.mark.parametrize(
    ("name", "content", "step"),
    [
        ("a.czi", b"ZISRAWFILE", "Bio-Formats"),
        ("a.dm4", b"\0\0\0\4", "dm2mrc"),
        ("a.tif.gz", gzip.compress(b"II*\0"), "unpack it first"),
        ("a.vol", b"\1\2\3\4", "a.vol::uint16,100x512x512"),
        ("a.rawtlt", b"-60\n-58\n", "name the MRC stack"),
        ("a.xyz", b"hello", "Save it as TIFF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_info_gives_a_next_step(tmp_path, capsys, name, content, step):
    (tmp_path / name).write_bytes(content)
    assert main(["info", str(tmp_path / name)]) == 1
    assert step in capsys.readouterr().err
    assert main(["info", str(tmp_path)]) == 1
    assert "; " in capsys.readouterr().err

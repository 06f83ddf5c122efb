import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from l2l0ops.cli import main, strengths
from l2l0ops.cli.centers import sheet
from tests.io.scan_files import WRITERS, save
from tests.recipes.faulty_scans import exact_scan, noisy, percent

BARE = ("--no-report", "--no-checkpoint")


def run(scan, output, *flags):
    return main(["reconstruct", str(scan), "-o", str(output), *map(str, flags)])


def image_in(path):
    return xr.load_dataset(path).image


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A scan under an awkward name, and the folder of its run."""
    folder = tmp_path_factory.mktemp("é $x_{ y")
    scan = save(folder, "exchange.h5").path.rename(folder / "dent $^_{é}$ 1.h5")
    assert run(scan, folder / "out $é.nc") == 0
    return scan, folder / "out $é.nc"


def test_a_run_leaves_an_image_a_preview_and_a_report(first):
    scan, output = first
    names = {path.name for path in output.parent.iterdir()}
    assert names == {
        scan.name,
        "out $é.nc",
        "out $é.png",
        "out $é.report.png",
        "out $é.methods.txt",
    }
    assert "Chouzenoux" in output.with_suffix(".methods.txt").read_text(encoding="utf-8")
    assert Image.open(output.with_suffix(".png")).size == (30, 30)
    image = image_in(output)
    assert (image.dims, image.source) == (("z", "y", "x"), scan.name)
    assert image.center == pytest.approx(14.5, abs=0.2)
    # The scan is of a disc whose attenuation per cell is 1.8/14.5 in the first row.
    inside = image.isel(z=0).sel(x=slice(1, 6), y=slice(4, -1))
    assert_allclose(inside, 1.8 / 14.5, rtol=0.08)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_image(first, name, tmp_path):
    saved, flags = save(tmp_path, name), []
    for option, value in saved.options.items():
        if isinstance(value, np.ndarray):
            np.save(tmp_path / f"{option}-flag.npy", value)
            value = tmp_path / f"{option}-flag.npy"
        flags.append(f"--{option.replace('_', '-')}={value}")
    assert run(saved.path, tmp_path / "image.npy", *flags, "--parameters", first[1], *BARE) == 0
    assert_allclose(np.load(tmp_path / "image.npy"), image_in(first[1]), atol=1e-5)


def test_views_that_are_left_out_have_no_effect(tmp_path):
    scan = save(tmp_path, "exchange.h5").path
    assert run(scan, tmp_path / "a.nc", "--views", "::2", *BARE) == 0
    with h5py.File(scan, "r+") as file:
        file["exchange/data"][1::2] = 7
    assert run(scan, tmp_path / "b.nc", "--views", "::2", *BARE) == 0
    assert_array_equal(image_in(tmp_path / "a.nc"), image_in(tmp_path / "b.nc"))


def test_lengths_give_attenuation_per_millimetre_in_a_calibrated_tiff(first, tmp_path):
    assert run(first[0], tmp_path / "mm.tif", "--cell-width", 0.25, *BARE) == 0
    with tifffile.TiffFile(tmp_path / "mm.tif") as file:
        assert file.pages[0].resolution == (4, 4)
        assert_allclose(file.asarray(), 4 * image_in(first[1]), atol=0.01)


def test_binning_keeps_the_attenuation_per_millimetre(first, tmp_path):
    flags = ("--cell-width", 1, "--bin", 2, "--rows", "0:2", "--beam-hardening", 0, *BARE)
    assert run(first[0], tmp_path / "b.nc", *flags, "--transmission-weights", "--keep-rings") == 0
    image = image_in(tmp_path / "b.nc")
    assert (image.shape, image.bin, image.weights) == ((15, 15), 2, "transmission")
    assert float(image.mean()) == pytest.approx(float(image_in(first[1])[:2].mean()), rel=0.03)


@pytest.mark.parametrize(
    ("output", "flags", "message"),
    [
        ("out $é.nc", (), "--force"),
        ("out $é.tif", (), "out $é.png"),
        ("missing/new.nc", (), "missing"),
        ("new.txt", (), ".nc"),
        ("new.nc", ("--center", 40), "center"),
        ("new.nc", ("--set", "weight=1"), "weight"),
        ("new.nc", ("--noise", -1), "noise"),
        ("new.nc", ("--bin", 0), "--bin"),
        ("new.nc", ("--views", "50:"), "views"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_no_file(first, output, flags, message, capsys):
    folder = first[1].parent
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert run(first[0], folder / output, *flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("l2l0ops: error:")
    assert message in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_input_is_never_replaced(tmp_path, capsys):
    scan = save(tmp_path, "scan.nc").path
    before = scan.read_bytes()
    assert run(scan, scan, "--force") == 1
    assert "input" in capsys.readouterr().err
    assert scan.read_bytes() == before


def test_the_printed_centre_is_a_column_of_the_file(tmp_path, capsys):
    np.save(tmp_path / "scan.npy", noisy(exact_scan(center=50.3)[0]))
    flags = ("--angles", "0:180", "--quantity", "line_integrals", "--bin", 2, "--columns", "6:94")
    assert run(tmp_path / "scan.npy", tmp_path / "a.nc", *flags, *BARE) == 0
    printed = capsys.readouterr().out.split("centre: column ")[1].split()[0]
    assert float(printed) == pytest.approx(50.3, abs=0.2)
    pasted = ("--center", printed, "--parameters", tmp_path / "a.nc", "--region", "4:30,10:")
    assert run(tmp_path / "scan.npy", tmp_path / "b.nc", *flags, *pasted, *BARE) == 0
    whole = image_in(tmp_path / "a.nc")
    part = image_in(tmp_path / "b.nc")
    assert_allclose(part.x, whole.x[10:])
    assert_allclose(part.y, whole.y[4:30])
    assert percent(part, whole.values[4:30, 10:]) < 2


@pytest.mark.parametrize(
    "flag", ["--columns=20:99", "--region=0:99,0:9", "--open-beam=40:50", "--energy=20"]
)
def test_a_flag_that_cannot_apply_is_named(first, flag, tmp_path, capsys):
    assert run(first[0], tmp_path / "a.nc", flag, *BARE) != 0
    assert flag[2:].split("=")[0] in capsys.readouterr().err


def test_a_list_of_strengths_draws_ever_smoother_slices_and_no_image(first, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(strengths, "sheet", lambda *given: drawn.append(given) or sheet(*given))
    assert run(first[0], tmp_path / "out.nc", "--strength", "0.1,1,30") == 0
    assert [path.name for path in tmp_path.iterdir()] == ["out.strengths.png"]
    ((slices, captions, _),) = drawn
    assert captions == ["--strength 0.1", "--strength 1", "--strength 30"]
    assert slices.shape == (3, 30, 30)
    assert (np.diff(np.abs(np.diff(slices)).sum(axis=(1, 2))) < 0).all()

import shlex
import signal
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.cli import main
from l2l0ops.tuning.parameters import as_parameters
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(32, 40)
IMAGE = noisy(TRUTH, 8).round().astype(np.uint8)
TV = "--set convex_weight=0.02 --set hessian-weight=0 --set nonconvex_weight=0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iio.imwrite("in.png", IMAGE)


def run(command):
    assert main([*shlex.split(command), "--no-report"]) == 0


def files():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("command", ["denoise", "segment", "deblur --gaussian 0.2"])
def test_a_list_of_strengths_gives_only_a_sheet(command):
    run(f"{command} -o out.tif in.png --strength 0.25,4 --set effort=0.25")
    assert files() == ["in.png", "out.strengths.png"]


def test_a_png_with_an_awkward_name(capsys):
    Path("in.png").rename("café $a^$ 雪.png")
    assert main(["denoise", "café $a^$ 雪.png", "-o", "é $b.1.png"]) == 0
    assert files() == ["café $a^$ 雪.png", "é $b.1.methods.txt", "é $b.1.png", "é $b.1.report.png"]
    image = iio.imread("é $b.1.png")
    assert image.dtype == np.uint8
    assert_allclose(image, lo.denoise(IMAGE), atol=0.51)
    assert iio.imread("é $b.1.report.png").std() > 10
    assert "nonconvex_weight" in capsys.readouterr().out


@pytest.mark.parametrize("alpha", [[], [np.full(TRUTH.shape, 255)]], ids=["RGB", "RGBA"])
def test_colour(alpha):
    truth = np.dstack([TRUTH, 250 - TRUTH, TRUTH / 2 + 20])
    iio.imwrite("rgb.png", np.dstack([noisy(truth, 6).round(), *alpha]).astype(np.uint8))
    run("denoise rgb.png -o out.png")
    assert rms(iio.imread("out.png")[..., :3], truth) < 2


def test_a_tiff_volume_with_its_spacing():
    volume = noisy(20 * flat(6, 16, 16), 100).astype(np.uint16)
    metadata = {"axes": "ZYX", "spacing": 1.5, "unit": "um"}
    tifffile.imwrite("in.tif", volume, imagej=True, resolution=(2, 2), metadata=metadata)
    run(f"denoise in.tif -o out.tif {TV}")
    given = {"convex_weight": 0.02, "hessian_weight": 0, "nonconvex_weight": 0}
    expected = lo.denoise(volume, spacing=(3, 1, 1), parameters=given)
    assert_allclose(tifffile.imread("out.tif"), expected, atol=0.5)
    assert_allclose(lo.io.read_image("out.tif").z, lo.io.read_image("in.tif").z)


@pytest.mark.parametrize("suffix", ["nc", "tif", "png"])
def test_an_output_gives_its_parameters_to_the_next_run(suffix, capsys):
    run(f"denoise in.png -o first.{suffix}")
    assert "trials" in capsys.readouterr().out
    run(f"denoise in.png -o second.{suffix} --parameters first.{suffix}")
    assert "without a search" in capsys.readouterr().out
    assert_array_equal(lo.io.read_image(f"first.{suffix}"), lo.io.read_image(f"second.{suffix}"))


def test_weights_and_counts():
    known = np.ones(TRUTH.shape, np.uint8)
    known[27:30] = 0
    iio.imwrite("mask.png", 255 * known)
    np.save("counts.npy", np.random.default_rng(0).poisson(TRUTH) * known)
    run("denoise counts.npy --poisson --weights mask.png -o out.npy")
    assert rms(np.load("out.npy"), TRUTH) < 4


@pytest.mark.parametrize("blur", ["--gaussian 0 1.5", "--psf psf.tif --boundary reflect"])
def test_deblur(blur):
    tifffile.imwrite("psf.tif", ndimage.gaussian_filter(np.eye(1, 15, 7), (0, 1.5)))
    blurred = noisy(ndimage.gaussian_filter(TRUTH, (0, 1.5)), 1)
    tifffile.imwrite("in.tif", blurred)
    run(f"deblur in.tif {blur} -o out.tif")
    assert rms(tifffile.imread("out.tif"), TRUTH) < 0.3 * rms(blurred, TRUTH)


def test_the_width_of_a_gaussian_is_found_and_recorded():
    tifffile.imwrite("in.tif", noisy(ndimage.gaussian_filter(flat(64, 64), 1.5), 1))
    run("deblur in.tif --gaussian auto -o out.nc")
    found = as_parameters(lo.io.read_image("out.nc"))
    assert_allclose(found.psf_width, 1.5, rtol=0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("flag", "shift"), [("", 2), ("--no-recenter", 0)])
def test_a_psf_that_is_off_centre_shifts_the_image_only_on_request(flag, shift):
    psf = ndimage.gaussian_filter(np.eye(1, 15, 9), (0, 1))
    tifffile.imwrite("psf.tif", psf)
    tifffile.imwrite("in.tif", noisy(ndimage.convolve(TRUTH, psf, mode="nearest"), 1))
    run(f"deblur in.tif --psf psf.tif {flag} -o out.tif")
    result = tifffile.imread("out.tif")
    errors = [rms(result, np.roll(TRUTH, step, axis=1)) for step in range(4)]
    assert np.argmin(errors) == shift


def test_frames_are_coupled_only_on_request():
    series = noisy(np.stack([TRUTH] * 6), 8).astype(np.float32)
    tifffile.imwrite("in.tif", series, imagej=True, metadata={"axes": "TYX"})
    run(f"denoise in.tif -o apart.npy --noise 8 {TV}")
    run(f"denoise in.tif -o coupled.npy --noise 8 --couple-frames {TV}")
    flicker = {name: np.load(f"{name}.npy").std(axis=0).mean() for name in ("apart", "coupled")}
    assert flicker["coupled"] < 0.7 * flicker["apart"]


@pytest.mark.filterwarnings("ignore::l2l0ops.MisfitWarning")
def test_bounds_hold_exactly():
    low, high = np.quantile(IMAGE, [0.2, 0.9])
    run(f"denoise in.png -o out.npy --bounds {low}:{high} {TV}")
    result = np.load("out.npy")
    assert (result.min(), result.max()) == (low, high)


def test_segment_writes_its_maps(capsys):
    run("segment in.png -o out.png")
    run("segment in.png -o all.nc")
    assert capsys.readouterr().out.count("Found 4 regions") == 2
    details = lo.segment(IMAGE, full_output=True)[1]
    dataset = xr.load_dataset("all.nc")
    for name in "labels", "edges":
        assert_array_equal(tifffile.imread(f"out.{name}.tif"), getattr(details, name))
        assert_array_equal(dataset[name], getattr(details, name))


@pytest.mark.filterwarnings("default::UserWarning")
def test_nan_is_counted_in_one_line(capsys):
    np.save("holes.npy", np.where(np.eye(*IMAGE.shape), np.nan, IMAGE))
    run(f"denoise holes.npy -o out.npy {TV}")
    assert "l2l0ops: warning: 32 of the 1280 samples" in capsys.readouterr().err
    assert np.isfinite(np.load("out.npy")).all()


def test_ctrl_c_keeps_an_image_and_the_same_command_goes_on(monkeypatch, capsys):
    setup = lo.MMSubspace.setup

    def interrupted(*args, **options):
        signal.raise_signal(signal.SIGINT)
        return setup(*args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(lo.MMSubspace, "setup", interrupted)
        assert main(["denoise", "in.png", "-o", "out.npy"]) == 130
    assert files() == ["in.png", "out.npy.checkpoint.npz", "out.partial.npy"]
    run("denoise in.png -o out.npy")
    assert "Going on" in capsys.readouterr().err
    assert files() == ["in.png", "out.npy"]
    assert_array_equal(np.load("out.npy"), lo.denoise(IMAGE))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("denoise missing.png -o out.png", "missing.png"),
        ("denoise in.png -o in.png --force", "the input"),
        ("denoise in.png -o taken.png", "--force"),
        ("segment in.png -o taken.tif", "taken.labels.tif"),
        ("denoise in.png -o out.jpg", "must end in"),
        ("denoise in.png -o nowhere/out.png", "nowhere"),
        ("denoise in.png -o out.png --noise -1", "noise must be positive"),
        ("denoise in.png -o out.png --set lambda=1", "got 'lambda'"),
        ("denoise in.png -o out.png --parameters in.png", "no attribute"),
        ("denoise in.png -o out.png --spacing 1 1 1", "spacing must be one number or 2"),
        ("deblur in.png -o out.png --gaussian 1 1 1", "needs 1 or 2 values"),
        ("deblur in.png -o out.png --gaussian -1", "must not be negative"),
        ("deblur in.png -o out.png --gaussian auto 1", "stands alone"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(command, message, capsys):
    for name in "taken.png", "taken.labels.tif":
        Path(name).write_text("mine")
    before = {name: Path(name).read_bytes() for name in files()}
    assert main(command.split()) == 1
    assert message in capsys.readouterr().err
    assert {name: Path(name).read_bytes() for name in files()} == before


def test_one_spacing_serves_every_axis():
    run(f"denoise in.png -o plain.npy {TV}")
    run(f"denoise in.png -o spaced.npy --spacing 0.2 {TV}")
    assert_array_equal(np.load("plain.npy"), np.load("spaced.npy"))

"""Outputs and geometry files of earlier releases open whole, and mean what they did."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from tests.released import runs
from tests.released.runs import FILES, HERE, RECIPES, RELEASES, SECOND_FIELDS, inputs


@pytest.mark.parametrize("suffix", ["nc", "tif", "png", "zarr"])
@pytest.mark.parametrize("release", RELEASES)
def test_an_output_keeps_its_values_labels_and_parameters(release, suffix):
    expected = runs.expected(release)
    image = lo.io.read_image(HERE / release / f"output.{suffix}")
    assert image.dims == ("y", "x")
    assert_allclose(image, expected["output"], rtol=0, atol=2e-5 * (suffix == "png"))
    assert_allclose(image["y"], -0.5 * np.arange(24))
    assert_allclose(image["x"], 0.5 * np.arange(28))
    assert image["x"].attrs["units"] == "mm"
    assert image.attrs["l2l0ops_parameters"] == expected["output.parameters"]
    mine = {"note": "café", "options": {"a": None}, "scale_factor": 2}
    assert {name: image.attrs[name] for name in mine} == mine


@pytest.mark.parametrize("release", RELEASES)
def test_plain_values_and_a_preview(release):
    expected = runs.expected(release)
    assert_array_equal(lo.io.read_image(HERE / release / "output.npy"), expected["output"])
    preview = lo.io.read_image(HERE / release / "preview.png")
    assert np.corrcoef(preview.values.ravel(), expected["output"].ravel())[0, 1] > 0.999


@pytest.mark.parametrize(("suffix", "step", "unit"), [("nc", 2.0, "µm"), ("tif", 0.002, "mm")])
def test_a_volume_with_channels(suffix, step, unit):
    stack = lo.io.read_image(FILES / f"stack.{suffix}")
    assert stack.dims == ("z", "y", "x", "channel")
    assert_array_equal(stack, np.moveaxis(inputs()["volume"].reshape(3, 8, 12, 12), 0, -1))
    assert_allclose(stack["z"], step * np.arange(8))
    assert stack["z"].attrs["units"] == unit


@pytest.mark.parametrize("name", ["stack.mrc", "slices"])
def test_a_volume_in_a_format_of_the_second_release(name):
    stack = lo.io.read_image(HERE / "v2" / name)
    assert_array_equal(stack, inputs()["volume"][:3])
    step = np.diff(stack["x"]) * {"µm": 1, "mm": 1e3}[stack["x"].attrs["units"]]
    assert_allclose(step, 0.5, rtol=1e-5)


def test_a_finished_store():
    image = lo.io.read_image(FILES / "finished.zarr")
    assert_array_equal(image, runs.expected("v1")["fixed.zarr"])
    assert json.loads(image.attrs["l2l0ops_slabs"])["thickness"] == 8


def test_an_output_gives_its_parameters_again():
    earlier = lo.io.read_image(FILES / "output.nc")
    image, details = lo.denoise(inputs()["noisy"], parameters=earlier, full_output=True)
    assert details.trials == ()
    assert_allclose(image, earlier, atol=0.01)


def assert_repeats(recipe, parameters, then):
    image, details = recipe(inputs(), parameters=parameters, full_output=True)
    assert details.trials == ()
    assert np.linalg.norm(image - then) < 0.03 * np.linalg.norm(then)


@pytest.mark.parametrize("name", RECIPES["v1"])
def test_stored_parameters_keep_their_meaning(name):
    expected = runs.expected("v1")
    parameters = json.loads(str(expected[f"{name}.parameters"]))
    assert_repeats(RECIPES["v1"][name], parameters, expected[name])


@pytest.mark.filterwarnings("ignore::l2l0ops.MisfitWarning")  # The values are not the data's own.
@pytest.mark.parametrize("name", SECOND_FIELDS)
def test_so_do_those_of_version_2(name):
    expected = runs.expected("v2")
    earlier = xr.DataArray(attrs={"l2l0ops_parameters": str(expected[f"{name}.parameters"])})
    assert_repeats(SECOND_FIELDS[name][0], earlier, expected[name])


def test_a_geometry_file():
    scan = lo.io.read_scan(FILES / "scan.nc", geometry=FILES / "geometry.toml")
    stated = {
        "beam": "cone",
        "cell_width": 0.2,
        "cell_height": 0.25,
        "source_origin": 100.0,
        "origin_detector": 50.0,
        "center": 7.25,
        "center_row": 10.5,
    }
    assert {name: scan.attrs[name] for name in stated} == stated
    assert scan.sizes == {"angle": 20, "row": 24, "column": 16, "flat": 2, "dark": 2}

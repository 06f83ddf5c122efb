"""`Details.std` and `Details.sample`, against the truth and against an exact posterior."""

import numpy as np
import pytest
import tifffile
import xarray as xr
from matplotlib.figure import Figure

import l2l0ops as lo
from l2l0ops.cli import main
from tests.benchmarks.coverage import coverage, simulated, untouched_over_touched
from tests.recipes.pictures import flat, noisy


def test_a_gaussian_model_keeps_its_exact_posterior_whatever_noise_is_claimed():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(1200, 300)) * np.geomspace(0.02, 1, 300)
    y = rng.normal(matrix @ rng.normal(size=300), 2)
    exact = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix / 4 + np.eye(300))))
    others = ["convex", "hessian", "sparsity", "nonconvex", "support"]
    given = {f"{name}_weight": 0 for name in others} | {"noise": 6, "anchor_weight": 1 / 9}
    _, details = lo.invert(matrix, y, parameters=given, full_output=True)
    assert np.mean(details.std() / exact) == pytest.approx(1, abs=0.1)


def test_the_intervals_of_a_denoised_image_hold_the_truth():
    truth, recipe, judged = simulated("denoising", "textured", 48)
    x, details = recipe(full_output=True)
    pixels, edges, blocks = coverage(truth, x, details.std(), details.sample(16), judged)
    assert 0.85 < pixels < 0.95
    assert min(edges, blocks) > 0.8


def test_bars_are_wider_on_the_edges_that_no_ray_touches():
    truth, recipe, judged = simulated("limited angle", "flat", 48)
    x, details = recipe(priors=["tv"], full_output=True)
    assert untouched_over_touched(truth, details.std(), judged) > 1.4
    assert coverage(truth, x, details.std(), details.sample(2), judged)[1] > 0.7


def test_errors_have_the_layout_the_labels_and_the_unit_of_the_image():
    values = noisy(np.stack([flat(16, 20)] * 2, axis=-1), 8)
    coords = {"x": 0.5 * np.arange(20)}
    image = xr.DataArray(values, coords, ("y", "x", "channel"), attrs={"units": "K"})
    x, details = lo.denoise(image, priors=["tv"], full_output=True)
    before = len(details.plot(Figure()).axes)
    std, draws = details.std(4), details.sample(4)
    assert draws.dims == ("draw", *image.dims)
    assert std.units == draws.units == "K"
    xr.testing.assert_allclose(std, np.sqrt(((draws - x) ** 2).mean("draw")), rtol=1e-4)
    assert len(details.plot(Figure()).axes) > before
    _, scaled = lo.denoise(1024 * image, priors=["tv"], full_output=True)
    np.testing.assert_allclose(scaled.std(4), 1024 * std, rtol=0.05)


def test_the_command_writes_the_map_or_refuses_before_any_work(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    image = noisy(flat(20, 24), 8).astype("f4")
    tifffile.imwrite("in.tif", image)
    command = ["denoise", "in.tif", "--priors", "tv", "--no-report", "-o", "out.tif", "--std"]
    for rest, cause in [
        (["std.tif", "--slab", "8"], "not in slabs"),
        (["out.tif"], "a file of its own"),
        (["std.png"], "must end in"),
        (["in.tif", "--force"], "in.tif"),
    ]:
        assert main([*command, *rest]) != 0
        assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]
    assert main([*command, "std.tif"]) == 0
    _, details = lo.denoise(image, priors=["tv"], full_output=True)
    np.testing.assert_allclose(tifffile.imread("std.tif"), details.std(), rtol=1e-3)

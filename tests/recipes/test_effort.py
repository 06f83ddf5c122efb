"""Trading time for quality, going on from a result, and what is said before a long run."""

import logging

import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops.cli import main
from l2l0ops.tomography.phantom import shepp_logan
from l2l0ops.tuning import forecast
from tests.tomography.scans import error, turn

TV = {"convex_weight": 0.02, "hessian_weight": 0, "nonconvex_weight": 0, "resolution": 0}


@pytest.fixture(scope="module")
def sinogram():
    angles = turn(20, 180)
    clean = shepp_logan(lo.Grid((48, 48))).sinogram(lo.ParallelBeam(angles, columns=48))
    noisy = clean / 7 + np.random.default_rng(0).normal(0, 0.02, clean.shape)
    return xr.DataArray(noisy, {"angle": angles}, ("angle", "column"), attrs={"center": 23.5})


def test_more_effort_lowers_the_cost_and_a_draft_has_no_search(sinogram):
    runs = [
        lo.reconstruct(sinogram, parameters=TV | {"effort": effort}, full_output=True)[1].result
        for effort in (0.05, 1, 4)
    ]
    assert runs[0].cost[-1] > runs[1].cost[-1] > runs[2].cost[-1]
    assert runs[0].niter < runs[1].niter < runs[2].niter
    _, draft = lo.reconstruct(sinogram, parameters={"effort": 0.25}, full_output=True)
    assert not draft.trials


def test_the_command_goes_on_from_a_draft(sinogram, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", sinogram.values)
    command = ["reconstruct", "scan.npy", "--angles", "0:180", "--center", "23.5", "--no-report"]
    command += ["--quantity", "line_integrals"]
    assert main([*command, "-o", "draft.nc", "--effort", "0.03"]) == 0
    assert main([*command, "-o", "on.nc", "--start", "draft.nc"]) == 0
    again = ["--parameters", "draft.nc", "--effort", "thorough"]
    assert main([*command, "-o", "best.nc", *again]) == 0
    draft, on, best = (lo.io.read_image(f"{name}.nc").values for name in ("draft", "on", "best"))
    assert error(on, best) < 0.02 < error(draft, best)


def test_a_start_is_taken_in_the_layout_of_the_result(rng):
    steps = np.kron(rng.normal(size=(3, 4, 3)), np.ones((8, 8, 1))) * [1, 30, 900]
    image = xr.DataArray(steps + rng.normal(0, 0.1, steps.shape) * [1, 30, 900])
    image = image.rename(dim_0="y", dim_1="x", dim_2="channel")
    first, details = lo.denoise(image, parameters={"nonconvex_weight": 0}, full_output=True)
    _, more = lo.denoise(image, start=first.transpose("x", "channel", "y"), full_output=True)
    assert not more.trials
    assert more.result.cost[0] == pytest.approx(details.result.cost[-1])
    with pytest.raises(ValueError, match=r"start must be .* of shape \(24, 32, 3\)"):
        lo.denoise(image, start=first[:5])


def test_a_long_run_is_announced_and_has_one_bar(sinogram, monkeypatch, caplog, capsys):
    with caplog.at_level(logging.INFO, "l2l0ops"):
        lo.reconstruct(sinogram, parameters=TV)
        assert "should take" not in caplog.text
        monkeypatch.setattr(forecast, "_LEAST_SIZE", 0)
        lo.reconstruct(sinogram, parameters=TV, show=True)
    assert "should take about" in caplog.text
    assert "KiB of memory" in caplog.text
    bars = capsys.readouterr().err
    assert bars.count("\n") == 1
    assert "Done: 100%" in bars


def test_times_are_given_in_round_words():
    found = [forecast.in_words(seconds) for seconds in (0.2, 97, 1234, 40_000, 1e6)]
    assert found == ["5 seconds", "95 seconds", "21 minutes", "11 hours", "12 days"]

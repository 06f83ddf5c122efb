"""``engine=`` and ``--engine``, with ASTRA's CPU kernels where a GPU's would be."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops.cli import main
from l2l0ops.tomography.phantom import random_phantom
from l2l0ops.tomography.preprocessing.unusable import Unusable
from tests.cli.test_fbp_command import write_scan
from tests.tomography.scans import error, turn

astra = pytest.importorskip("astra")

GRID = lo.Grid((40, 40), spacing=0.5)
DISTANCES = {"source_origin": 60.0, "origin_detector": 60.0}


@pytest.fixture
def calls(monkeypatch):
    """Counts ASTRA's products."""
    counts = Counter()

    def counted(name, product):
        def run(*arguments, **options):
            counts[name] += 1
            return product(*arguments, **options)

        return run

    for name in ("direct_FP", "direct_BP"):
        monkeypatch.setattr(astra.projector, name, counted(name, getattr(astra.projector, name)))
    return counts


@pytest.mark.parametrize(
    "beam",
    [
        lo.ParallelBeam(turn(90, 180), columns=70, cell_width=0.4, center=33.2),
        lo.FanBeam(turn(120), columns=60, **DISTANCES),
    ],
)
def test_fbp_gives_the_same_image(beam, calls):
    sinogram = random_phantom(GRID).sinogram(beam)
    found = lo.fbp(sinogram, GRID, beam, filter="hann", engine="astra")
    assert calls["direct_BP"] == beam["type"].startswith("parallel")
    assert error(found, lo.fbp(sinogram, GRID, beam, filter="hann")) < 0.02


@pytest.mark.parametrize("engine", ["astra", "fourier"])
def test_the_search_and_the_solve_give_as_good_an_image(engine, calls, rng):
    grid = lo.Grid((40, 40))
    phantom = random_phantom(grid)
    sinogram = phantom.sinogram(lo.ParallelBeam(turn(30, 180), columns=40))
    sinogram += 0.01 * sinogram.max() * rng.standard_normal(sinogram.shape, np.float32)
    usual = lo.reconstruct(sinogram, turn(30, 180), priors=["tv"])
    assert not calls
    image = lo.reconstruct(sinogram, turn(30, 180), priors=["tv"], engine=engine)
    assert bool(calls["direct_FP"]) == (engine == "astra")
    assert 0 < error(image, usual) < 0.1
    assert error(image, phantom.image(grid)) < 1.1 * error(usual, phantom.image(grid))


def test_each_slab_uses_it(calls):
    pytest.importorskip("dask")
    beam = lo.ParallelBeam(turn(20, 180), columns=24)
    rows = np.stack([random_phantom(lo.Grid((24, 24))).sinogram(beam)] * 8)
    scan = xr.DataArray(rows, {"angle": turn(20, 180)}, ("row", "angle", "column")).chunk(row=4)
    lazy, usual = (
        lo.reconstruct(scan, parameters={"effort": 0.2}, engine=name) for name in ("astra", "auto")
    )
    assert lazy.data.name != usual.data.name
    calls.clear()
    assert error(lazy.values, usual.values) < 0.02
    assert calls["direct_FP"] > 8


@pytest.mark.parametrize(
    "command",
    [
        ["fbp", "-o", "x.nc"],
        ["fbp", "-o", "x.zarr", "--slab", "8"],
        ["fbp", "-o", "x.png", "--centers", "24:26:1"],
        ["reconstruct", "-o", "x.nc", "--rows", "12", "--effort", "0.2"],
    ],
)
def test_commands_use_it_or_say_that_there_is_no_gpu(command, calls, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    assert main([*command, "unread.h5", "--engine", "cuda"]) == 1
    assert "needs an NVIDIA GPU" in capsys.readouterr().err
    write_scan("head.h5")
    assert main([*command, "head.h5", "--engine", "astra"]) == 0
    assert calls["direct_BP"] >= (24 if "--slab" in command else 1)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("engine", "kind", "message"),
    [
        ("gpu", ValueError, "engine must be"),
        ("cuda", RuntimeError, "needs an NVIDIA GPU"),
        ("astra", ValueError, "no 3D projector"),
        ("fourier", ValueError, "needs a parallel beam"),
    ],
)
def test_an_engine_that_cannot_do_it_is_refused_at_once(
    engine, kind, message, is_lazy, monkeypatch
):
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    monkeypatch.setattr(Unusable, "find", None)  # The first step of any work.
    values = np.ones((8, 12, 16), np.float32)
    scan = xr.DataArray(values, {"angle": turn(12)}, ("row", "angle", "column"))
    scan = scan.assign_attrs(beam="cone", cell_width=2.0, **DISTANCES)
    with pytest.raises(kind, match=message):
        lo.reconstruct(scan.chunk(row=4) if is_lazy else scan, engine=engine)
    beam = lo.ConeBeam(turn(12), columns=16, rows=8, cell_width=2.0, **DISTANCES)
    with pytest.raises(kind, match=message):
        lo.fbp(values, lo.Grid((8, 16, 16)), beam, engine=engine)

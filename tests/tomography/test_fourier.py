"""The Fourier projector, against its formula, exact line integrals and the traced projector."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from l2l0ops.tomography import FanBeam, Grid, ParallelBeam, Projector, fbp
from l2l0ops.tomography.fourier import engine
from l2l0ops.tomography.geometry import grid_coordinates, read_pair
from l2l0ops.tomography.phantom import random_phantom
from tests.tomography.scans import adjoint_error, error, turn

GRID = Grid((81, 100), spacing=0.5, offset=(1, -2))
CASES = {
    "half turn": (GRID, ParallelBeam(turn(24, 180), columns=131, cell_width=0.5)),
    "offset full turn": (GRID, ParallelBeam(turn(23), columns=70, cell_width=0.6, center=13.7)),
    "small cells": (GRID, ParallelBeam(turn(9), columns=400, cell_width=0.15)),
    "oblong pixels": (
        Grid((120, 70), spacing=(0.3, 0.5)),
        ParallelBeam([5, 0.1, 2, 0.1, *turn(17)], columns=100, cell_width=0.5),
    ),
    "stack": (Grid((3, 90, 81)), ParallelBeam(turn(11), columns=120, rows=3, center=55.2)),
}


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_traced_rays_and_has_an_exact_adjoint(name, rng):
    vol_geom, proj_geom = CASES[name]
    R = Projector(vol_geom, proj_geom, engine="fourier")
    image = random_phantom(vol_geom).image(vol_geom)
    assert error(R @ image, Projector(vol_geom, proj_geom) @ image) < 0.005
    assert adjoint_error(R, rng) < 1e-6
    assert adjoint_error(Projector(*CASES[name], engine="fourier", dtype="f8"), rng) < 1e-13


def test_it_gives_exact_line_integrals():
    vol_geom, proj_geom = CASES["half turn"]
    phantom = random_phantom(vol_geom)
    found = Projector(vol_geom, proj_geom, engine="fourier") @ phantom.image(vol_geom)
    assert error(found, phantom.sinogram(proj_geom)) < 0.012


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 3e-3), ("f8", 3e-6)])
@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (30, 25)])
def test_it_follows_its_formula_on_noise(shape, dtype, tolerance, rng):
    angles = turn(13)
    geometry = Grid(shape), ParallelBeam(angles, columns=20, center=8.3)
    image = rng.normal(size=shape)
    period = engine._period(*read_pair(*geometry))
    frequency = np.fft.rfftfreq(period)
    y, x = np.meshgrid(*grid_coordinates(geometry[0]).values(), indexing="ij")
    expected = []
    for cos, sin in zip(np.cos(angles), np.sin(angles), strict=True):
        waves = np.exp(-2j * np.pi * np.outer(frequency, 8.3 + x * cos + y * sin))
        triangle = np.sinc(frequency * max(abs(cos), abs(sin))) ** 2
        expected.append(np.fft.irfft(triangle * (waves @ image.ravel()))[:20])
    assert error(Projector(*geometry, engine="fourier", dtype=dtype) @ image, expected) < tolerance


@pytest.mark.parametrize("name", ["offset full turn", "stack"])
def test_the_bits_depend_on_neither_threads_nor_copies(name, rng, monkeypatch):
    R = Projector(*CASES[name], engine="fourier")
    image = rng.normal(size=R.dims).astype(np.float32)
    expected = R.H @ (R @ image)
    monkeypatch.setattr(engine, "fft_workers", lambda size: 2)
    with ThreadPoolExecutor(3) as pool:
        twins = [R, R, R, pickle.loads(pickle.dumps(R))]
        for found in pool.map(lambda twin: twin.H @ (twin @ image), twins):
            np.testing.assert_array_equal(found, expected)


def test_only_fastest_picks_it_and_only_for_large_parallel_scans():
    def chosen(views, name):
        scan = ParallelBeam(turn(views, 180), columns=600)
        return Projector(Grid((600, 600)), scan, engine=name).engine

    assert chosen(500, "fastest") == "fourier"
    assert chosen(30, "fastest") == chosen(500, "auto") == "native"
    fan = FanBeam(turn(5), columns=99, source_origin=200, origin_detector=9)
    assert Projector(GRID, fan, engine="fastest").engine == "native"
    with pytest.raises(ValueError, match="engine='fourier' needs a parallel beam"):
        Projector(GRID, fan, engine="fourier")


@pytest.mark.parametrize("name", CASES)
def test_fbp_gives_the_same_image_either_way(name):
    vol_geom, proj_geom = CASES[name]
    sinogram = random_phantom(vol_geom).sinogram(proj_geom)
    expected = fbp(sinogram, vol_geom, proj_geom, filter="hann")
    found = fbp(sinogram, vol_geom, proj_geom, filter="hann", engine="fourier")
    assert 0 < error(found, expected) < 0.02

"""A tilt series of a plate, whose volume is as thick as the plate."""

from dataclasses import replace

import numpy as np
import pytest

import l2l0ops as lo
from l2l0ops.tomography.preprocessing.orbit import Orbit
from l2l0ops.tomography.preprocessing.plate import Plate
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Settings
from tests.tomography.preprocessing.specimens import Body, Specimen

ORBIT = Orbit(np.radians(np.arange(-60, 61, 4.0)), 23.5)
OPTIONS = {"center": 23.5, "open_beam": "flats", "parameters": {"effort": 0.25}}


@pytest.fixture(scope="module")
def film():
    """Ten pixels thick, and six off the axis, with grains all through it."""
    places = np.random.default_rng(0).uniform([-3, 3, -70], [3, 9, 70], (60, 3))
    grains = [Body(1, at, np.full(3, 2.0)) for at in places]
    matrix = Body(0.5, np.array([0, 6, 0]), np.array([1e4, 5, 1e4]))
    return Specimen("film", [matrix, *grains], ORBIT, 6, 48, 0.005, 0, 0)


@pytest.mark.parametrize("is_lazy", [False, True], ids=["in memory", "in slabs"])
def test_the_volume_holds_the_plate_and_little_more(film, is_lazy):
    sinogram, scale = film.scan()
    image = lo.reconstruct(sinogram.chunk(row=3) if is_lazy else sinogram, **OPTIONS).compute()
    assert 10 <= image.sizes["y"] <= 24
    assert image.sizes["x"] == 48
    truth = scale * film.image()
    rows = np.round(23.5 - image["y"].values).astype(int)
    assert truth[:, rows].sum() == pytest.approx(truth.sum())
    assert image.sum() == pytest.approx(truth.sum(), rel=0.05)
    grains = truth[:, rows] > 1.2 * scale
    assert image.values[grains].mean() > 2 * np.median(image)


def test_a_grid_that_is_asked_for_stays(film):
    assert lo.reconstruct(film.scan()[0], grid=48, **OPTIONS).shape == (6, 48, 48)


def test_a_wide_cylinder_is_no_plate(film):
    """Not even with its grains in one layer."""
    cylinder = Body(0.2, np.zeros(3), np.array([1e4, 40, 40]))
    sinogram, _ = replace(film, bodies=[cylinder, *film.bodies[1:]]).scan()
    assert Plate.find(read_measurement(sinogram), Settings()) is None

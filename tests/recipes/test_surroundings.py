"""Objects that are wider than the detector."""

import numpy as np
import pytest

import l2l0ops as lo
from l2l0ops.tomography.phantom import Phantom, porous_phantom

from .faulty_scans import half_turn, noisy, percent

GRID = lo.Grid((64, 64))
FIELD = np.hypot(*np.indices((64, 64)) - 31.5) < 30
FAN = {"source_origin": 400, "origin_detector": 400, "cell_width": 2}
TV = {"convex_weight": 0.03, "hessian_weight": 0, "nonconvex_weight": 0}


@pytest.mark.parametrize(
    "beam",
    [lo.ParallelBeam(half_turn(60), columns=64), lo.FanBeam(2 * half_turn(90), columns=64, **FAN)],
    ids=["parallel", "fan"],
)
@pytest.mark.parametrize("radius", [48, 105])
def test_a_wide_disc_has_its_own_level(beam, radius):
    disc = Phantom(np.ones(1), np.zeros((1, 2)), np.eye(2)[None] / radius)
    sinogram = noisy(disc.sinogram(beam), 0.002 * radius)
    image, details = lo.reconstruct(sinogram, geometry=beam, parameters=TV, full_output=True)
    assert percent(image[FIELD], np.ones(FIELD.sum())) < 6
    assert "reaches" in details.findings["corrections"]


@pytest.mark.parametrize(("center", "turns"), [(31.5, 1), (8.2, 2)], ids=["middle", "half"])
def test_a_region_of_a_porous_body_is_nearer_the_truth_than_fbp(center, turns):
    body = porous_phantom(lo.Grid((100 + 70 * turns,) * 2), seed=5)
    beam = lo.ParallelBeam(turns * half_turn(100), columns=64, center=center)
    sinogram = noisy(body.sinogram(beam), 0.1)
    truth = body.image(GRID)[FIELD]
    image = lo.reconstruct(sinogram, geometry=beam, grid=64, parameters=TV)
    assert percent(image[FIELD], truth) < 0.6 * percent(lo.fbp(sinogram, GRID, beam)[FIELD], truth)


def test_each_row_of_a_cone_beam_has_its_own_surroundings():
    ball = Phantom(np.ones(1), np.zeros((1, 3)), np.diag([1 / 25, 1 / 60, 1 / 60])[None])
    beam = lo.ConeBeam(2 * half_turn(40), columns=48, rows=20, **FAN)
    image = lo.reconstruct(ball.sinogram(beam), geometry=beam, parameters=TV)
    np.testing.assert_allclose(image[2:-2, 12:36, 12:36].mean(axis=(1, 2)), 1, atol=0.1)

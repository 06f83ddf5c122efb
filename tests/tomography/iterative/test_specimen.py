"""Materials and supports, on exact scans of discs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from l2l0ops.tomography.iterative.support import circle_of
from l2l0ops.tomography.phantom import Phantom
from tests.recipes.faulty_scans import half_turn, measured, noisy, percent

GRID = lo.Grid((64, 64))
ARC = np.radians(np.linspace(10, 60, 26))
QUICK = {"convex_weight": 0.02, "hessian_weight": 0, "nonconvex_weight": 0}


def discs(*rows):
    """From (value, y, x, radius)."""
    values, y, x, radii = np.transpose(rows)
    return Phantom(values, np.stack([y, x], axis=1), np.eye(2) / radii[:, None, None])


HOLED = discs((0.04, 2, -1, 26), (-0.04, 10, 6, 6), (-0.04, -8, -9, 5), (-0.04, -9, 11, 4))
TWO = discs((0.02, 0, 0, 26), (0.03, 10, 6, 7), (-0.02, -8, -9, 6), (0.03, -9, 11, 4))


def scan(body, angles, hardening=0.0):
    linear = body.sinogram(lo.ParallelBeam(angles, columns=64))
    return noisy(2 * linear / (1 + np.sqrt(1 + 4 * hardening * linear)), 0.003)


def test_one_material_in_a_circle_is_recovered_from_a_narrow_arc_of_a_hard_beam():
    known = {"center": 31.5, "materials": 1, "support": "circle"}
    image, details = lo.reconstruct(scan(HOLED, ARC, 0.2), ARC, **known, full_output=True)
    assert details.parameters.levels == pytest.approx([0.04], rel=0.05)
    assert details.parameters.hardening == pytest.approx(0.2, abs=0.05)
    assert percent(image, HOLED.image(GRID)) < 10
    again = lo.reconstruct(scan(HOLED, ARC, 0.2), ARC, **known, parameters=details.parameters)
    assert_array_equal(again, image)


def test_two_levels_are_found_from_few_views():
    sinogram = scan(TWO, half_turn(9))
    image, details = lo.reconstruct(sinogram, half_turn(9), materials=2, full_output=True)
    assert details.parameters.levels == pytest.approx([0.02, 0.05], rel=0.04)
    assert not details.parameters.hardening
    assert percent(image, TWO.image(GRID)) < 7


def test_the_search_keeps_one_material_by_itself_and_the_values_of_fbp():
    image, details = lo.reconstruct(scan(HOLED, ARC, 0.2), ARC, center=31.5, full_output=True)
    beam = lo.ParallelBeam(half_turn(120), columns=64)
    complete = lo.fbp(scan(HOLED, half_turn(120), 0.2), GRID, beam)
    is_solid = HOLED.image(GRID) > 0.039
    assert len(details.parameters.levels) == 1
    assert image[is_solid].mean() == pytest.approx(complete[is_solid].mean(), rel=0.08)


def test_the_search_leaves_two_materials_alone_where_it_tries_one():
    _, details = lo.reconstruct(scan(TWO, 2 * ARC), 2 * ARC, center=31.5, full_output=True)
    assert any(trial.parameters.levels for trial in details.trials)
    assert not details.parameters.levels


def test_the_circle_is_that_of_the_shadow():
    circle = circle_of(measured(scan(HOLED, ARC), ARC, center=31.5), 0.003)
    assert_allclose([circle.y, circle.x], [2, -1], atol=0.4)
    assert circle.radius == pytest.approx(26, abs=0.4)


@pytest.mark.parametrize("rows", [None, 2])
def test_the_image_is_zero_outside_a_mask(rows):
    truth = HOLED.image(GRID)
    sinogram = scan(HOLED, ARC)
    mask = truth > 0
    if rows:
        sinogram, mask = np.stack([sinogram] * rows, axis=1), np.stack([mask] * rows)
    image = lo.reconstruct(sinogram, ARC, center=31.5, support=mask, parameters=QUICK)
    assert not image[~mask].any()
    assert percent(image.reshape(-1, 64, 64)[0], truth) < 15


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"materials": 0}, "materials"),
        ({"materials": 9}, "at most 5"),
        ({"materials": 2, "parameters": {"levels": (1.0,)}}, "materials is 2"),
        ({"support": "square"}, "'circle' or a mask"),
        ({"support": np.ones((8, 8))}, r"shape \(64, 64\)"),
        ({"support": np.zeros((64, 64))}, "all false"),
    ],
)
def test_bad_knowledge_is_named(known, message):
    with pytest.raises(ValueError, match=message):
        lo.reconstruct(scan(TWO, half_turn(9)), half_turn(9), **known)

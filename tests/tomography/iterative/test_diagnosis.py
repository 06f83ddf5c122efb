"""A geometry that is stated wrongly is named."""

import numpy as np
import pytest

import l2l0ops as lo
from tests.recipes.faulty_scans import half_turn, noisy, percent, phantom

TV = {"convex_weight": 0.02, "hessian_weight": 0, "nonconvex_weight": 0}
TURN = 2 * half_turn(60)


def fan(angles=TURN, distance=90):
    return lo.FanBeam(angles, columns=64, source_origin=distance, origin_detector=0)


def parallel(angles, center=31.5):
    return lo.ParallelBeam(angles, columns=64, center=center)


@pytest.mark.parametrize(
    ("true", "stated", "cause"),
    [
        (parallel(TURN), parallel(TURN / 2), "arc of about 360"),
        (parallel(TURN / 2), parallel(TURN), "arc of about 180"),
        (parallel(TURN), parallel(TURN, 35), "column 3[12]"),
        (fan(), fan(-TURN), "other direction"),
        (fan(), parallel(TURN), "fan beam"),
        (parallel(TURN), parallel(np.random.default_rng(0).permutation(TURN)), "no one object"),
    ],
    ids=["longer arc", "shorter arc", "centre", "direction", "distance", "order"],
)
def test_the_cause_is_named(true, stated, cause):
    with pytest.warns(lo.MisfitWarning, match=cause):
        lo.reconstruct(noisy(phantom(64).sinogram(true), 0.1), geometry=stated, parameters=TV)


@pytest.mark.parametrize("center", [28.0, 32.0, 33.7])
def test_a_wrong_centre_over_half_a_turn_is_named_and_does_not_displace_the_image(center):
    sinogram = noisy(phantom(64).sinogram(parallel(TURN / 2)), 0.1)
    right = lo.reconstruct(sinogram, TURN / 2, center=31.5, parameters=TV)
    with pytest.warns(lo.MisfitWarning, match=rf"column 31\.5, and not {center}"):
        image = lo.reconstruct(sinogram, TURN / 2, center=center, parameters=TV)
    assert percent(image, right) < 2


def test_a_support_that_cuts_the_object_is_named():
    sinogram = noisy(phantom(64).sinogram(parallel(TURN)), 0.1)
    support = np.hypot(*np.indices((64, 64)) - 31.5) < 18
    with pytest.warns(lo.MisfitWarning, match="edge of its support"):
        lo.reconstruct(sinogram, TURN, center=31.5, support=support)

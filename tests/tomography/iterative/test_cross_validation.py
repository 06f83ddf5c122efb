import numpy as np
from numpy.testing import assert_array_equal

import l2l0ops as lo
from l2l0ops.tomography.iterative.cross_validation import held_out_views
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.preprocessing.reading import read_measurement


def held_out(angles):
    scan = read_measurement(np.ones((len(angles), 4)), angles, center=1.5)
    return held_out_views(Tomogram(scan, lo.Grid((4, 4))))


def test_every_fifth_direction_is_held_out_whatever_the_order(rng):
    order = rng.permutation(30)
    held = np.sort(order[held_out(order * np.pi / 30)])
    assert_array_equal(np.diff(held), [5] * 5)


def test_a_view_is_held_out_with_its_opposite():
    held = held_out(np.arange(40) * np.pi / 20)
    assert held.sum() == 8
    assert_array_equal(held[:20], held[20:])


def test_the_views_beside_a_missing_wedge_are_held_out():
    held = held_out(np.radians(np.arange(150, 250)))
    assert_array_equal(np.flatnonzero(held), [0, 1, 2, 3, 4, 95, 96, 97, 98, 99])

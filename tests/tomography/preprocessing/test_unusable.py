"""Samples that say nothing of the object are masked."""

import numpy as np
from numpy.testing import assert_array_equal

from tests.recipes.faulty_scans import exact_scan, measured, noisy

EXACT, TRUTH = exact_scan()


def error(scan, exact=EXACT):
    return np.sqrt(np.nanmean((scan.values.squeeze() - exact) ** 2))


def test_false_views_gaps_and_slits_are_masked():
    sinogram = noisy(EXACT)
    sinogram[20] = noisy(np.full(96, 8.0), 1)
    sinogram[41] = noisy(np.zeros(96))
    sinogram[:, 50:54] = 0
    sinogram[:, :3] += [3, 2.8, 1.2]
    scan = measured(sinogram)
    is_masked = np.isnan(scan.values.squeeze())
    assert_array_equal(np.flatnonzero(is_masked.all(axis=1)), [20, 41])
    assert is_masked[:, [0, 1, 2, 50, 51, 52, 53]].all()
    assert is_masked.mean() < 0.14
    assert error(scan) < 0.006
    assert len(scan.described()["corrections"].splitlines()) == 3


def test_a_slit_that_the_flats_show_too_is_masked_for_its_noise():
    sinogram = noisy(EXACT)
    sinogram[:, -5:] = noisy(np.zeros((60, 5)), 0.7)
    is_masked = np.isnan(measured(sinogram).values.squeeze()).all(axis=0)
    assert is_masked[-5:].all()
    assert is_masked.sum() <= 7

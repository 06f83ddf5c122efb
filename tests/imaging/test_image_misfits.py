"""The check of the fit names what is wrong with a restoration, and passes what is right."""

import numpy as np
import pytest
from scipy import ndimage

import l2l0ops as lo
from tests.benchmarks.own_problems import photograph

TRUTH = photograph(0, 60)
PSF = np.outer(*[np.exp(-(np.arange(-6, 7) ** 2) / 8)] * 2)
BLURRED = np.random.default_rng(0).normal(ndimage.convolve(TRUTH, PSF / PSF.sum()), 0.003)
CROPPED = BLURRED[6:-6, 6:-6]


def test_a_faultless_image_passes():
    assert lo.deblur(CROPPED, PSF, bounds=(0, 1), full_output=True)[1].misfits == ()


def test_a_wrong_boundary():
    with pytest.warns(lo.MisfitWarning, match='boundary="unknown"'):
        lo.deblur(CROPPED, PSF, boundary="zero")


def test_bounds_that_shut_the_image_out():
    with pytest.warns(lo.MisfitWarning, match="rests on its bounds"):
        _, details = lo.deblur(CROPPED, PSF, bounds=(0, 0.5), full_output=True)
    assert details.misfits[0].remedy == "widen the bounds"

"""The steps together: faultless scans pass unchanged, and each defect is taken out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from l2l0ops.tomography.preprocessing.air import Air
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Finding, Settings
from tests.recipes.faulty_scans import (
    beyond_translation,
    exact_scan,
    half_turn,
    moved_scan,
    noisy,
    percent,
    phantom,
)
from tests.tomography.preprocessing.specimens import DEFECTS, FAMILIES, MORE_FAMILIES, Specimen

EXACT, TRUTH = exact_scan()
QUICK = {"convex_weight": 0.01, "hessian_weight": 0, "nonconvex_weight": 0}
TV = {"convex_weight": 0.02, "hessian_weight": 0, "nonconvex_weight": 0}


@pytest.mark.parametrize("seed", range(2 * len(FAMILIES)))
def test_a_faultless_scan_is_left_alone(seed):
    sinogram, _ = Specimen.drawn(seed).scan()
    scan = prepare(read_measurement(sinogram), Settings())
    assert_array_equal(scan.values[0], sinogram.astype(np.float32))
    assert not scan.corrections + scan.doubts + list(scan.misfits)


@pytest.mark.parametrize("defect", [each for each in DEFECTS if each != "jitter"])
def test_each_defect_is_taken_out_of_the_samples(defect):
    specimen = Specimen.drawn(3)
    faultless, faulty = (specimen.scan(each)[0] for each in (None, defect))
    scan = prepare(read_measurement(faulty), Settings())
    before, after = (
        np.diff(each - faultless.values, prepend=0) for each in (faulty.values, scan.values[0])
    )
    assert np.sqrt(np.nanmean(after**2)) < 0.5 * np.sqrt(np.mean(before**2))
    assert np.isnan(scan.values).mean() < 0.05


def drawn(seed, defect=None):
    specimen = Specimen.drawn(seed, FAMILIES + MORE_FAMILIES)
    return specimen, prepare(read_measurement(specimen.scan(defect)[0]), Settings())


def test_stripes_at_the_ends_are_not_the_level_of_air():
    assert drawn(1008, "stripes")[1].finding(Air) is None


def test_flicker_is_not_correlated_noise():
    specimen, scan = drawn(1008, "flicker")
    assert np.std(scan.values[0] - specimen.scan()[0].values) < 0.02


def test_a_centre_that_may_be_a_column_off_is_named():
    specimen, scan = drawn(1005)
    assert abs(scan.orbit.center - specimen.orbit.center) < 1 or "uncertain" in scan.doubts[0]


def test_a_new_step_is_one_class_and_a_block_takes_the_samples_finding():
    class Halved(Finding):
        @classmethod
        def find(cls, scan, settings):
            return cls() if scan.values.max() > 1 else None

        def apply(self, scan):
            scan.values[...] /= 2
            return scan

    sample = prepare(read_measurement(EXACT, half_turn(60)), Settings(), steps=[Halved])
    block = read_measurement(EXACT / 4, half_turn(60))
    values = block.values
    assert prepare(block, Settings(), sample, steps=[Halved]).values is values
    assert_allclose(values[0, 0], EXACT / 8)


def test_a_half_acquisition_says_that_it_is_cropped_and_can_be_had_whole():
    turn = 2 * half_turn(90)
    body = phantom(96)
    sinogram = body.sinogram(lo.ParallelBeam(turn, columns=56, center=8.3))
    with pytest.warns(UserWarning, match="grid='whole'"):
        cropped = lo.reconstruct(sinogram, turn, center=8.3, parameters=QUICK)
    whole = lo.reconstruct(sinogram, turn, center=8.3, parameters=QUICK, grid="whole")
    assert (cropped.shape, whole.shape) == ((56, 56), (96, 96))
    assert_allclose(whole.sum(), body.image(lo.Grid((96, 96))).sum(), rtol=0.01)


@pytest.mark.parametrize(
    "option", [{"grid": "all"}, {"grid": 0}, {"open_beam": "air"}, {"open_beam": slice(200, 300)}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        lo.reconstruct(EXACT, half_turn(60), **option)


def test_many_defects_at_once_cost_little():
    body = phantom(96)
    exact = moved_scan(np.zeros(90), body)
    scale = 2 / exact.max()
    truth = scale * body.image(lo.Grid((96, 96)))
    faulty = noisy(scale * moved_scan(beyond_translation(noisy(np.zeros(90), 0.7, 2)), body))
    faulty += 0.4 + np.linspace(0, 0.2, 90)[:, None] + noisy(np.zeros((90, 1)), 0.02, 3)
    faulty[:, 30] += 0.08
    faulty[:, 60:62] = 0
    faulty[50] = noisy(np.full(96, 7.0), 1)
    faulty[[7, 33, 70], [20, 50, 71]] -= 1
    least = percent(lo.reconstruct(noisy(scale * exact), half_turn(90), parameters=TV), truth)
    assert percent(lo.reconstruct(faulty, half_turn(90), parameters=TV), truth) < 1.5 * least

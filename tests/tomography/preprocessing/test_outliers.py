"""Zingers and bad pixels go, and thin parts of the object stay."""

import numpy as np
import pytest

from l2l0ops.tomography.preprocessing import mask_outliers, remove_rings
from tests.recipes.faulty_scans import half_turn
from tests.tomography.preprocessing.scans import clean_scan, labelled, project

DISC = (0.01, 0, 0, 100, 100, 0)
SHARP = {
    "disc": [DISC],
    "thin tube": [(0.07, 0, 0, 100, 100, 0), (-0.07, 0, 0, 99, 99, 0)],
    "wires": [DISC, (1, 30, 50, 0.5, 0.5, 0), (1, 0, 0, 0.5, 0.5, 0)],
    "lone wire": [(2, 80, 50, 0.5, 0.5, 0)],
    "layers": [
        DISC,
        *((0.003 * (-1) ** k, 0, 0, 140 - 14 * k, 140 - 14 * k, 0) for k in range(10)),
    ],
}


@pytest.mark.parametrize("name", SHARP)
@pytest.mark.parametrize("views", [15, 180])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_sharp_and_centred_objects_are_unharmed(rng, name, views, noise):
    sinogram = project(SHARP[name], half_turn(views), 301, 150.2)
    sinogram += rng.normal(0, noise, sinogram.shape)
    np.testing.assert_array_equal(mask_outliers(sinogram), sinogram)
    np.testing.assert_allclose(remove_rings(sinogram), sinogram, atol=2e-4 + noise / 2)


def test_zingers_and_bad_cells_are_masked_and_nothing_else(rng):
    stack = np.stack([clean_scan(), clean_scan()], axis=1) + rng.normal(0, 0.01, (60, 2, 160))
    faults = np.zeros(stack.shape, bool)
    for index, jump in [
        (np.s_[[0, 5, 17, 30, 41, 59], 0, [0, 1, 70, 100, 158, 159]], -1),
        (np.s_[23, 1, 60:62], -1),
        (np.s_[50, 1, 90], 2),
        (np.s_[:, 1, 110], 3),
        (np.s_[:, :, 10], -0.5),
    ]:
        stack[index] += jump
        faults[index] = True
    np.testing.assert_array_equal(mask_outliers(stack), np.where(faults, np.nan, stack))
    assert not np.isnan(mask_outliers(stack, threshold=1000)).any()


@pytest.mark.parametrize("views", [12, 180])
def test_a_thin_wall_seen_edge_on_stays_and_a_dead_sample_goes(views):
    sinogram = project([DISC, (0.02, 20, 0, 0.6, 80, 0)], half_turn(views), 301, 150)
    sinogram[3, 100] += 3
    assert np.argwhere(np.isnan(mask_outliers(sinogram))).tolist() == [[3, 100]]


def test_a_wire_on_a_known_axis_stays():
    values = project(SHARP["wires"], half_turn(30), 301, 130)
    assert mask_outliers(labelled(values, half_turn(30), center=130.0)).notnull().all()


def test_real_scans_keep_their_samples(tooth, htc):
    assert mask_outliers(tooth).isnull().mean() < 1e-4
    assert mask_outliers(htc).isnull().mean() < 1e-4

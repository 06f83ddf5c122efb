"""Holes are bridged by straight lines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from l2l0ops.tomography.preprocessing import fill_missing


@given(st.integers(0, 2**32 - 1), st.floats(0, 0.9))
def test_filling_restores_a_linear_function(seed, share):
    view, row, column = np.indices((5, 4, 9))
    truth = 1 + 2 * view - 3 * row + 0.5 * column
    holes = (np.random.default_rng(seed).random(truth.shape) < share) & (column % 8 > 0)
    holes[1, 2] = holes[3] = True
    np.testing.assert_allclose(fill_missing(np.where(holes, np.nan, truth)), truth, atol=1e-12)


def test_filling_ends_infinities_and_masks():
    masked = np.ma.array([[np.inf, 2, 99, 4, np.nan]], mask=[[0, 0, 1, 0, 0]])
    np.testing.assert_array_equal(fill_missing(masked), [[2, 2, 3, 4, 4]])
    with pytest.raises(ValueError, match="no finite sample"):
        fill_missing(np.full((2, 3), np.nan))

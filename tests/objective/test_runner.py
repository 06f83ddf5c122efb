"""A runner repeats its last call only when that is still the right one."""

import copy

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

import l2l0ops as lo
from l2l0ops._compile.loops import Runner, flat_layout


def scaled_sum(at, _):
    return [at.numbers[0] * at.load(0)]


def test_new_arrays_values_and_numbers_are_all_seen(rng):
    run, layout, double = Runner(), flat_layout(50), np.dtype(float)
    for dtype in ("f8", "f8", "f4", "f8"):
        array = rng.random(50).astype(dtype)
        for factor in (2.0, -3.0):
            array += 1
            found = run(scaled_sum, None, layout, [array], [factor], double, 0)
            assert_allclose(found, [factor * array.sum(dtype=float)])
        del array  # The next one might otherwise take its id.


def test_a_running_solver_refuses_to_be_copied():
    solver = lo.MMSubspace(lo.Term(pylops.Identity(5), lo.Huber(1.0), y=np.arange(5.0)))
    assert_allclose(copy.deepcopy(solver).solve().x, solver.solve().x)
    with pytest.raises(TypeError, match="checkpoint"):
        copy.deepcopy(solver)

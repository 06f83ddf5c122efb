"""ODL's operators, whose adjoints are for weighted inner products."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import l2l0ops as lo

odl = pytest.importorskip("odl")

SPACE = odl.uniform_discr([0, 0], [1, 7], (6, 8))


@pytest.mark.parametrize(
    "Op",
    [
        odl.Gradient(SPACE),
        odl.Resampling(SPACE, SPACE, "nearest"),
        odl.FlatteningOperator(SPACE),
        odl.BroadcastOperator(odl.IdentityOperator(SPACE), 3 * odl.Gradient(SPACE)),
        odl.Divergence(range=SPACE),
    ],
    ids=lambda Op: type(Op).__name__,
)
def test_the_adjoint_becomes_the_transpose(Op):
    lo.check_adjoint(Op)


def test_a_solve_equals_that_with_the_matrix(rng):
    flatten, gradient = odl.FlatteningOperator(SPACE), odl.Gradient(SPACE, pad_mode="symmetric")
    y = rng.random(48)
    fit = lo.Term(flatten, lo.LeastSquares(), y=y)
    found = fit + lo.Term(gradient, lo.Hyperbolic(1.0), weight=0.05, group_axis=0)
    ours = lo.Differences(SPACE.shape, sampling=SPACE.cell_sides)
    expected = lo.Term(np.eye(48), lo.LeastSquares(), y=y)
    expected += lo.Term(ours, lo.Hyperbolic(1.0), weight=0.05, group_axis=0)
    assert_allclose(*(lo.MMSubspace(F).solve(tol=1e-9).x for F in (found, expected)), atol=1e-7)


def test_a_nonlinear_operator_is_refused():
    with pytest.raises(TypeError, match="must be linear"):
        lo.Term(odl.PowerOperator(SPACE, 2), lo.LeastSquares())

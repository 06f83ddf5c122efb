"""A solver's checkpoint from version 0.1.0 goes on."""

import numpy as np
import pytest

from tests.released.solver_runs import FINISHED_AT, STOPPED_AT, solvers

# These runs take the same steps as they did then. The others now take longer ones.
UNCHANGED = ["default", "preconditioned", "stacked", "complex"]


@pytest.mark.parametrize("name", [*UNCHANGED, "scaled", "blocks", "poisson"])
def test_a_stopped_solve_goes_on(name, copied):
    with np.load("solver_costs.npz") as file:
        then = file[name]
    solver = solvers()[name]
    result = solver.solve(niter=FINISHED_AT, checkpoint=f"solver.{name}.npz")
    np.testing.assert_array_equal(result.cost[: STOPPED_AT + 1], then[: STOPPED_AT + 1])
    assert result.cost[-1] == pytest.approx(solver.objective.value(result.x))
    assert result.cost[-1] <= then[-1] * (1 + 1e-3)
    if name in UNCHANGED:
        np.testing.assert_allclose(result.cost, then, rtol=1e-8)

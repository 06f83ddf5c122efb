"""The solver's runs whose checkpoints are in ``v1``.

With version 0.1.0 installed, ``python -m tests.released.solver_runs`` wrote them.
"""

import numpy as np
import pylops

import l2l0ops as lo
from tests.released.runs import FILES, inputs

STOPPED_AT, FINISHED_AT = 5, 12


def solvers():
    given = inputs()
    y = given["blurred"].astype(float)
    identity = pylops.Identity(y.shape)
    blur = lo.Blur(y.shape, given["psf"])
    stack = pylops.VStack([pylops.FirstDerivative(y.shape, a, kind="forward") for a in (0, 1)])
    fit = lo.Term(blur, lo.LeastSquares(), y=y)
    edges = lo.Term(lo.Differences(y.shape), lo.Hyperbolic(0.05), weight=0.01, group_axis=0)
    stacked = lo.Term(stack, lo.GemanMcClure(0.3), weight=0.02, group_axis=0)
    paper = lo.Term(
        pylops.VStack([blur, identity]),
        lo.Blocks([lo.LeastSquares(), lo.Box(0, 1.2)], weights=[1, 0.5]),
        y=np.append(y, np.zeros(y.size)),
    )
    counts = lo.Term(blur, lo.Poisson(np.round(20 * np.abs(y))), y=-2.0)
    fourier = pylops.signalprocessing.FFT2D(y.shape, dtype=complex)
    spectrum = lo.Term(fourier, lo.LeastSquares(), y=fourier @ y)
    return {
        "default": lo.MMSubspace(fit + edges),
        "preconditioned": lo.MMSubspace(fit + edges, preconditioner="auto"),
        "scaled": lo.MMSubspace(lo.Term(2 * blur, lo.Huber(1), y=y) + edges, preconditioner="auto"),
        "stacked": lo.MMSubspace(fit + stacked, direction=lo.MemoryGradient(2)),
        "blocks": lo.MMSubspace(paper + edges, direction=lo.NonlinearCG(), preconditioner="auto"),
        "poisson": lo.MMSubspace(counts + edges, direction=lo.LBFGS(2)),
        "complex": lo.MMSubspace(spectrum + edges, fused=False),
    }


if __name__ == "__main__":
    costs = {}
    for name, solver in solvers().items():
        solver.solve(niter=STOPPED_AT, checkpoint=FILES / f"solver.{name}.npz")
        costs[name] = solver.solve(niter=FINISHED_AT).cost
    np.savez("tests/released/v1/solver_costs.npz", **costs)

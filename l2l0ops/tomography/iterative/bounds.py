"""The user's bounds on a reconstruction, which is solved in another layout and on a wider grid."""

from dataclasses import replace

import numpy as np

from l2l0ops.solvers.bounds.limits import Limits, checked_bounds
from l2l0ops.tomography.iterative.problem import Reconstruction
from l2l0ops.tuning.model import Limit


def varies(limits: Limits | None) -> bool:
    """Whether a bound is an array. It also refuses what can be seen to be wrong without a grid."""
    if isinstance(limits, tuple | list) and any(
        np.ndim(side) for side in limits if side is not None
    ):
        return True
    checked_bounds(limits, (), np.dtype(np.float32))
    return False


def bounded(problem: Reconstruction, limits: Limits | None) -> Reconstruction:
    """``problem`` with ``limits``, of which any array has the shape of the result."""
    dims = problem.model.Op.dims
    seen = np.broadcast_to(0, dims)[problem.window].shape
    has_channels = problem.tomogram.scan.channel is not None
    shape = (*seen[1:], seen[0]) if has_channels else seen
    checked = checked_bounds(limits, shape, np.dtype(np.float32))
    if checked is None:
        return problem

    def laid_out(side: Limit, loosest: float) -> tuple[Limit, Limit]:
        """As one number that holds everywhere, and as it is on the model's grid."""
        number = loosest if np.isfinite(loosest) else None
        if not isinstance(side, np.ndarray):
            return number, number
        values = side.reshape(shape)
        padded = np.full(dims, loosest, np.float32)
        padded[problem.window] = np.moveaxis(values, -1, 0) if has_channels else values
        return number, padded

    least, lower = laid_out(checked.lower, float(np.min(checked.lower)))
    most, upper = laid_out(checked.upper, float(np.max(checked.upper)))
    return replace(
        problem,
        model=replace(problem.model, bounds=(lower, upper)),
        tomogram=replace(problem.tomogram, bounds=(least, most)),
    )

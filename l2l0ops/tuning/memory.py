"""The memory that a recipe takes at its peak, beyond its input.

``python -m tests.benchmarks.footprint`` holds this against measured peaks.
"""

# What `MMSubspace.memory_usage` counts for a preconditioned solve with an operator.
_SOLVER_IMAGES, _SOLVER_DATA = 8, 5
# Beside the solver, as images: the start, the convex solution, the result and a product's scratch.
# As data: the samples, their weights and the other product's scratch.
_RECIPE_IMAGES, _RECIPE_DATA = 4, 3


def peak_bytes(
    unknowns: int, samples: int, itemsize: int = 4, *, solver_bytes: float | None = None
) -> int:
    """For a problem with so many ``unknowns`` and ``samples``, of ``itemsize`` bytes each.

    ``solver_bytes`` is its solver's ``memory_usage()``, or 0 if it has none. Until the problem
    exists, that of a usual solver stands in. Plain denoising counts no ``samples``.
    """
    if solver_bytes is None:
        solver_bytes = itemsize * (_SOLVER_IMAGES * unknowns + _SOLVER_DATA * samples)
    return round(solver_bytes + itemsize * (_RECIPE_IMAGES * unknowns + _RECIPE_DATA * samples))

"""Several sweeps, each over its own stretch of x, as one evaluator."""

from collections.abc import Sequence

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.backends.compiled.sweep import Sweep
from l2l0ops.objective.backend import Model, Slope


class SweepsOnSpans:
    """The spans must not overlap. What lies outside them all has a gradient of zero."""

    def __init__(self, sweeps: Sequence[tuple[slice, Sweep]], size: int) -> None:
        self._sweeps = sweeps
        ends = [0, *(end for span, _ in sweeps for end in (span.start, span.stop)), size]
        self._gaps = [slice(*ends[k : k + 2]) for k in range(0, len(ends), 2)]

    def gradient(self, point: Array, out: Array) -> Slope:
        for gap in self._gaps:
            out[gap] = 0
        slopes = [sweep.gradient(point[span], out[span]) for span, sweep in self._sweeps]
        squared_norm = sum(slope.squared_norm or 0.0 for slope in slopes)
        return Slope(sum(slope.cost for slope in slopes), out, squared_norm)

    def bend(self, point: Array, vector: Array) -> Array:
        out = np.zeros_like(point)
        for span, sweep in self._sweeps:
            out[span] = sweep.bend(point[span], vector[span])
        return out

    def model(
        self, point: Array, columns: Sequence[Array], moved: bool, gradient: Array | None = None
    ) -> Model:
        total = np.zeros((len(columns) + 1, len(columns)))
        for span, sweep in self._sweeps:
            own_gradient = None if gradient is None else gradient[span]
            total += sweep.model(point[span], [each[span] for each in columns], moved, own_gradient)
        return total

    def mean_curvatures(self, point: Array) -> Sequence[float]:
        return [mean for span, sweep in self._sweeps for mean in sweep.mean_curvatures(point[span])]

"""What the fused loops do at one pixel.

Each function here is traced once for a set of groups, and returns the values to be summed over
the image. Its arrays are the sweep's, the point, and then its own.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from l2l0ops._compile.loops import Cursor, Lanes
from l2l0ops.backends.compiled import elementary  # noqa: F401 (it registers its functions)
from l2l0ops.backends.compiled.arrangement import Component, Group, Penalty
from l2l0ops.backends.compiled.plan import Numbers

_DOUBLE = np.dtype(np.float64)


class Structure(NamedTuple):
    """What a kernel is compiled for.

    Attributes
    ----------
    point
        The place of the point among the arrays.
    kept
        The place of the first array in which :func:`gradient` leaves ψ′(t)/t for the other kernels,
        one for each group that is worth it. With None, they work it out again.
    directions, has_gradient
        For :func:`model`: the columns of D, and whether an array with ∇F follows them.
    """

    groups: tuple[Group, ...]
    layers: int
    point: int
    kept: int | None
    directions: int = 0
    has_gradient: bool = False


def gradient(at: Cursor, structure: Structure) -> list[Lanes]:
    """Store the gradient in an array, and sum the cost and the gradient's square."""
    majorant = _Majorant(at, structure, None)
    stored = _transpose(at, majorant.slopes, structure.point + 1, structure.layers)
    if structure.kept is not None:
        for array, ratio in enumerate(majorant.worth_keeping, start=structure.kept):
            at.store(array, ratio)
    # Late in a run the cost falls by far less than single precision could add up.
    wide = [layer.astype(_DOUBLE) for layer in stored]
    return [majorant.value.astype(_DOUBLE), _dot(wide, wide)]


def bend(at: Cursor, structure: Structure) -> list[Lanes]:
    """Multiply one array by the majorant's matrix, and store that in another."""
    majorant, vector = _Majorant(at, structure, structure.kept), structure.point + 1
    bent = {
        component: curvature * _difference(at, component, vector)
        for component, curvature in majorant.curvatures.items()
    }
    _transpose(at, bent, vector + 1, structure.layers)
    return []


def model(at: Cursor, structure: Structure) -> list[Lanes]:
    """With an array for each column of D, sum the lower triangle of DᵀA D, and then Dᵀ∇F."""
    majorant, first = _Majorant(at, structure, structure.kept), structure.point + 1
    directions = range(first, first + structure.directions)
    columns = [[_difference(at, each, array) for each in majorant.slopes] for array in directions]
    triangle = []
    for j, column in enumerate(columns):
        bent = [c.times(d) for c, d in zip(majorant.curvatures.values(), column, strict=True)]
        triangle += [_dot(bent, other) for other in columns[: j + 1]]
    if not structure.has_gradient:
        return triangle + [_dot(majorant.slopes.values(), column) for column in columns]
    *pixels, slope = (
        [at.load(array, layer) for layer in range(structure.layers)]
        for array in (*directions, directions.stop)
    )
    return triangle + [_dot(slope, direction) for direction in pixels]


def curvatures(at: Cursor, structure: Structure) -> list[Lanes]:
    """Sum the curvature of each entry, averaged over its groups."""
    by_entry = defaultdict(list)
    for group in structure.groups:
        residuals = _residuals(at, group, structure.point)
        for penalty in group.penalties:
            by_entry[penalty.entry].append(_penalise(at, penalty, _dot(residuals, residuals))[2])
    return [at.inside(sum(each, at.zero) / len(each)) for _, each in sorted(by_entry.items())]


class _Majorant:
    """The cost at a pixel, with its slope and curvature along each component.

    Whatever a kernel does not use is dropped by the compiler.
    """

    def __init__(self, at: Cursor, structure: Structure, kept: int | None) -> None:
        self.slopes: dict[Component, Lanes] = defaultdict(lambda: at.zero)
        self.curvatures: dict[Component, Lanes] = defaultdict(lambda: at.zero)
        self.worth_keeping: list[Lanes] = []
        total = at.zero
        for group in structure.groups:
            residuals = _residuals(at, group, structure.point)
            if kept is not None and group.is_worth_keeping:
                ratio = curvature = at.load(kept + len(self.worth_keeping))
            else:
                square = _dot(residuals, residuals)
                each = [_penalise(at, penalty, square) for penalty in group.penalties]
                value, ratio, curvature = (sum(part, at.zero) for part in zip(*each, strict=True))
                total += value
            if group.is_worth_keeping:
                self.worth_keeping.append(ratio)
            for (component, _), residual in zip(group.residuals, residuals, strict=True):
                self.slopes[component] += ratio.times(residual)
                self.curvatures[component] += curvature
        self.value = at.inside(total)


def _penalise(at: Cursor, penalty: Penalty, square: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """ψ(t), ψ′(t)/t and the curvature. The one place on this path where the weight is applied."""
    numbers = _numbers(at, penalty.entry)
    weight = numbers.weight if penalty.weights is None else at.load(*penalty.weights)
    value, ratio = (weight * each for each in penalty.formula(square, numbers.delta))
    return value, ratio, numbers.mu if penalty.has_mu else ratio


def _residuals(at: Cursor, group: Group, point: int) -> list[Lanes]:
    residuals = [
        _difference(at, component, point) - (0.0 if y is None else at.load(*y))
        for component, y in group.residuals
    ]
    if group.box is None:
        return residuals
    box: Any = _numbers(at, group.box)
    return [z - np.minimum(np.maximum(z, box.lower), box.upper) for z in residuals]


def _difference(at: Cursor, component: Component, array: int) -> Lanes:
    # With the gain taken out, the differences of nearly equal pixels are exact.
    total, gain = at.zero, _gain(component)
    for layer, line, column, coefficient in component.taps:
        total += coefficient / gain * at.load(array, layer, line, column)
    return _where_defined(at, component, gain * total)


def _transpose(at: Cursor, values: dict[Component, Lanes], out: int, layers: int) -> list[Lanes]:
    """Apply the transposes of the components to ``values``, and store the sum in ``out``."""
    shares: list[dict[tuple[int, int], Lanes]] = [{} for _ in range(layers)]
    for component, value in values.items():
        value = _where_defined(at, component, value)
        for layer, line, column, coefficient in component.taps:
            so_far = shares[layer].get((line, column), at.zero)
            shares[layer][line, column] = so_far + coefficient * value
    return [at.scatter(out, layer, shares[layer]) for layer in range(layers)]


def _where_defined(at: Cursor, component: Component, value: Lanes) -> Lanes:
    return at.inside(value, [tap.column for tap in component.taps], component.flag)


def _gain(component: Component) -> float:
    return min((abs(tap.coefficient) for tap in component.taps), default=1.0)


def _numbers(at: Cursor, entry: int) -> Numbers:
    count = len(Numbers._fields)
    return Numbers(*at.numbers[count * entry : count * (entry + 1)])


def _dot(first: Any, second: Any) -> Any:
    total = None
    for a, b in zip(first, second, strict=True):
        total = a.times(b) if total is None else total + a.times(b)
    return total

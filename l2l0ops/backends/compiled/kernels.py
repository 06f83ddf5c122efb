"""What the fused loops do at one pixel.

Each function here is traced once for a set of groups, and returns the values to be summed over
the image. Its arrays are the sweep's, the point, and then its own.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from l2l0ops._compile.loops import Cursor, Lanes
from l2l0ops.backends.compiled import elementary  # noqa: F401 (it registers its functions)
from l2l0ops.backends.compiled.arrangement import Component, Components, Field, Group, Penalty
from l2l0ops.functions.elementary import where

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
        components: curvature * _difference(at, components, vector)
        for components, curvature in majorant.curvatures.items()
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
        argument = _argument(group, _residuals(at, group, structure.point))
        for penalty in group.penalties:
            by_entry[penalty.entry].append(_penalise(at, group, penalty, argument)[2])
    return [at.inside(sum(each, at.zero) / len(each)) for _, each in sorted(by_entry.items())]


class _Majorant:
    """The cost at a pixel, with its slope and curvature along each residual.

    Whatever a kernel does not use is dropped by the compiler.
    """

    def __init__(self, at: Cursor, structure: Structure, kept: int | None) -> None:
        self.slopes: dict[Components, Lanes] = defaultdict(lambda: at.zero)
        self.curvatures: dict[Components, Lanes] = defaultdict(lambda: at.zero)
        self.worth_keeping: list[Lanes] = []
        total = at.zero
        for group in structure.groups:
            residuals = _residuals(at, group, structure.point)
            if kept is not None and group.is_worth_keeping:
                ratio = curvature = at.load(kept + len(self.worth_keeping))
            else:
                argument = _argument(group, residuals)
                each = [_penalise(at, group, penalty, argument) for penalty in group.penalties]
                value, ratio, curvature = (sum(part, at.zero) for part in zip(*each, strict=True))
                total += value
            if group.is_worth_keeping:
                self.worth_keeping.append(ratio)
            for (components, _), residual in zip(group.residuals, residuals, strict=True):
                self.slopes[components] += ratio if group.is_signed else ratio.times(residual)
                self.curvatures[components] += curvature
        self.value = at.inside(total)


def _argument(group: Group, residuals: list[Lanes]) -> Lanes:
    return residuals[0] if group.is_signed else _dot(residuals, residuals)


def _penalise(
    at: Cursor, group: Group, penalty: Penalty, argument: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """ψ(t); ψ′(t)/t, or ψ′(t) if it is signed; and the curvature.

    This is the one place on this path where the weight is applied.
    """
    parameters = [_parameter(at, place) for place in penalty.parameters]
    if not group.is_signed:  # Beyond the image a field reads as zero, which δ must not be.
        parameters = [
            where(delta > 0.0, delta, 1.0) if isinstance(place, Field) else delta
            for delta, place in zip(parameters, penalty.parameters, strict=True)
        ]
    weight = _parameter(at, penalty.weight)
    value, *rest = (weight * each for each in penalty.formula(argument, *parameters))
    return value, rest[0], rest[-1] if penalty.mu is None else at.numbers[penalty.mu]


def _parameter(at: Cursor, place: Field | int) -> Lanes:
    return at.load(*place) if isinstance(place, Field) else at.numbers[place]


def _residuals(at: Cursor, group: Group, point: int) -> list[Lanes]:
    return [
        _difference(at, components, point) - (0.0 if y is None else at.load(*y))
        for components, y in group.residuals
    ]


def _difference(at: Cursor, components: Components, array: int) -> Lanes:
    total = at.zero
    for component in components:
        taps = at.zero
        for layer, line, column, coefficient in component.taps:
            taps += coefficient * at.load(array, layer, line, column)
        total += _scaled(at, component, taps)
    return total


def _transpose(at: Cursor, values: dict[Components, Lanes], out: int, layers: int) -> list[Lanes]:
    """Apply the transposes of the components to ``values``, and store the sum in ``out``."""
    shares: list[dict[tuple[int, int], Lanes]] = [{} for _ in range(layers)]
    for components, value in values.items():
        for component in components:
            scaled = _scaled(at, component, value)
            for layer, line, column, coefficient in component.taps:
                so_far = shares[layer].get((line, column), at.zero)
                shares[layer][line, column] = so_far + coefficient * scaled
    return [at.scatter(out, layer, shares[layer]) for layer in range(layers)]


def _scaled(at: Cursor, component: Component, value: Lanes) -> Lanes:
    """``value`` times the component's scale and gains, and zero where it is not defined."""
    if component.scale is not None:
        value = value.times(at.numbers[component.scale])
    for gain in component.gains:
        value = value.times(at.load(*gain))
    return at.inside(value, component.columns, component.flag)


def _dot(first: Iterable[Lanes], second: Iterable[Lanes]) -> Lanes:
    total, *others = (a.times(b) for a, b in zip(first, second, strict=True))
    return sum(others, total)

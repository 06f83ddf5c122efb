"""From a point of `tune`'s search to the user's own terms.

Every parameter is a multiple of one of the problem's own scales, so the search is the same in any
units, and from any guesses.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l2l0ops.functions.base import Function, Potential
from l2l0ops.functions.potentials import GemanMcClure, Hyperbolic
from l2l0ops.objective.term import Term
from l2l0ops.tuning.survey import CORNER, Edges, Scale, with_function

# Where a potential's derivative is looked at, in units of its δ or of the image.
_ARGUMENTS = np.geomspace(1e-12, 1e12, 2401)


@dataclass(frozen=True)
class Setting:
    """A point of the search.

    Attributes
    ----------
    factors
        Each penalty's slope, over that of its `Scale`.
    roundness
        Every convex δ, over its first value.
    edges
        For each penalty, its l2-l0 form if it has taken one.
    """

    factors: tuple[float, ...]
    roundness: float
    edges: tuple[Edges | None, ...]

    def heavier(self, by: float, index: int | None = None) -> "Setting":
        """With the slope of one penalty, or of all, multiplied ``by`` this."""
        factors = (by * k if index in (None, at) else k for at, k in enumerate(self.factors))
        return replace(self, factors=tuple(factors))

    def rounder(self, by: float) -> "Setting":
        return replace(self, roundness=by * self.roundness)

    def with_edges(self, index: int, edges: Edges) -> "Setting":
        return replace(self, edges=(*self.edges[:index], edges, *self.edges[index + 1 :]))

    def slope(self, index: int, scale: Scale) -> float:
        return scale.slope * self.factors[index]

    def terms(
        self, penalties: Sequence[Term], scales: Sequence[Scale], wider: float = 1.0
    ) -> list[Term]:
        """The user's penalties at this point, with each l2-l0 δ so many times ``wider``."""
        return [
            _nonconvex_form(penalty, edges._replace(delta=wider * edges.delta))
            if (edges := self.edges[index])
            else _convex_form(penalty, scale, self.slope(index, scale), self.roundness)
            for index, (penalty, scale) in enumerate(zip(penalties, scales, strict=True))
        ]


def is_nonconvex(penalty: Term) -> bool:
    """Whether the potential's pull fades again for large arguments."""
    if not isinstance(penalty.function, Potential):
        return False
    pulls = _pulls(_with_unit_delta(penalty.function))
    return bool(pulls[-1] < pulls.max() / 2)


def _convex_form(penalty: Term, scale: Scale, slope: float, roundness: float) -> Term:
    """The penalty, or a convex stand-in, with this pull on an argument of its usual size."""
    function: Any = penalty.function
    if is_nonconvex(penalty):
        function = Hyperbolic(function.delta if _has_delta(function) else 1.0)
    if not _has_delta(function):
        return with_function(penalty, function, slope / (scale.cost or _pull(function, scale.size)))
    delta = CORNER * scale.size * roundness
    weight = slope / _pull(replace(function, delta=delta), scale.size)
    return with_function(penalty, _with_delta(function, delta), weight)


def _nonconvex_form(penalty: Term, edges: Edges) -> Term:
    """The user's potential, as steep as `GemanMcClure` with these ``edges``, at the same place."""
    function: Any = penalty.function
    own, model = _pulls(_with_unit_delta(function)), _pulls(GemanMcClure(1.0))
    width = float(edges.delta * _ARGUMENTS[model.argmax()] / _ARGUMENTS[own.argmax()])
    weight = float(edges.cost * model.max() / edges.delta * width / own.max())
    if _has_delta(function):
        steepest = float(_pulls(replace(function, delta=width), width).max())
        weight = edges.cost * float(model.max()) / edges.delta / steepest
        return with_function(penalty, _with_delta(function, width), weight)
    # With no δ to set, the argument is scaled instead.
    Op: Any = penalty.Op
    scaled = {n: Op[n] * (1 / width) for n in Op} if isinstance(Op, Mapping) else Op * (1 / width)
    y = None if penalty.y is None else penalty.y / width
    return with_function(replace(penalty, Op=scaled, y=y), function, weight)


def _pulls(potential: Potential, unit: float = 1.0) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(potential.derivative(unit * _ARGUMENTS))


def _has_delta(function: object) -> bool:
    if not dataclasses.is_dataclass(function):
        return False
    return any(field.name == "delta" for field in dataclasses.fields(function))


def _with_unit_delta(function: Any) -> Potential:
    unit: Potential = replace(function, delta=1.0) if _has_delta(function) else function
    return unit


def _with_delta(function: Any, delta: float) -> Function:
    """Of an array of δ, the ratios are kept."""
    ratios = function.delta / np.mean(function.delta) if np.ndim(function.delta) else 1.0
    changed: Function = replace(function, delta=delta * ratios)
    return changed


def _pull(function: Function, size: float) -> float:
    """φ′ at ``size``. A function that may be flat there, such as `Box`, goes by its curvature."""
    if isinstance(function, Potential) and (pull := float(function.derivative(np.array(size)))) > 0:
        return pull
    weights = getattr(function, "weights", None)
    level = float(np.mean(np.abs(weights))) if isinstance(weights, np.ndarray) else 1.0
    return size * (function.lipschitz or level)

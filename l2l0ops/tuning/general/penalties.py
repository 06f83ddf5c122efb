"""From a point of the search to the user's own terms."""

import dataclasses
import math
from dataclasses import replace
from typing import Any

import numpy as np

from l2l0ops.functions.base import Function, Potential
from l2l0ops.functions.potentials import Cauchy, GemanMcClure, Hyperbolic, Tanh, Tukey, Welsch
from l2l0ops.objective.term import Term
from l2l0ops.tuning.general.survey import Scale, with_function
from l2l0ops.tuning.general.walk import Edges

_NONCONVEX = (GemanMcClure, Welsch, Tanh, Tukey, Cauchy)
_STEEPEST_GEMAN_MCCLURE = 0.459  # The largest slope at δ = 1.


def is_nonconvex(penalty: Term) -> bool:
    return isinstance(penalty.function, _NONCONVEX)


def convex_form(penalty: Term, scale: Scale, slope: float, delta: float) -> Term:
    """The penalty, or a convex stand-in, with this pull on an argument of its usual size."""
    function: Any = penalty.function
    if is_nonconvex(penalty):
        function = Hyperbolic(function.delta)
    if not has_delta(function):
        return with_function(penalty, function, slope / _pull(function, scale.size))
    weight = slope / _pull(replace(function, delta=delta), scale.size)
    return with_function(penalty, _with_delta(function, delta), weight)


def nonconvex_form(penalty: Term, edges: Edges, wider: float = 1.0) -> Term:
    """The user's potential, as steep at its steepest as `GemanMcClure` is with these ``edges``."""
    function: Any = penalty.function
    steepest = np.max(replace(function, delta=1.0).derivative(np.linspace(0, 3, 61)))
    weight = edges.cost * _STEEPEST_GEMAN_MCCLURE / float(steepest)
    return with_function(penalty, _with_delta(function, wider * edges.delta), weight)


def has_delta(function: object) -> bool:
    if not dataclasses.is_dataclass(function):
        return False
    return any(field.name == "delta" for field in dataclasses.fields(function))


def hyperbolic_weight(slope: float, delta: float, size: float) -> float:
    """The weight at which `Hyperbolic` pulls with ``slope`` on an argument of this ``size``."""
    return slope * delta * math.hypot(delta, size) / size


def _with_delta(function: Any, delta: float) -> Any:
    """Of an array of δ, the ratios are kept."""
    ratios = function.delta / np.mean(function.delta) if np.ndim(function.delta) else 1.0
    return replace(function, delta=delta * ratios)


def _pull(function: Function, size: float) -> float:
    """φ′ at ``size``. A function that may be flat there, such as `Box`, goes by its curvature."""
    if isinstance(function, Potential) and (pull := float(function.derivative(np.array(size)))) > 0:
        return pull
    weights = getattr(function, "weights", None)
    level = float(np.mean(np.abs(weights))) if isinstance(weights, np.ndarray) else 1.0
    return size * (function.lipschitz or level)

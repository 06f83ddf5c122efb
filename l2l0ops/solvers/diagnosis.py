"""Finds the likely cause when a run goes wrong. Nothing here runs while all is well."""

from contextlib import suppress

import numpy as np

from l2l0ops._arrays import Array, to_host
from l2l0ops.functions.base import as_double
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators.checks import check_jacobian, check_linearity, check_transpose
from l2l0ops.operators.joint import members_of
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.nodes import Opaque

# Loose enough for an operator that is declared double but works in single precision.
_OPERATOR_TOLERANCE = 1e-4
# Differences in single precision are good to about a tenth of this.
_JACOBIAN_TOLERANCE = 1e-2
# It changes the last digits in single precision, and its square is nothing.
_TINY_STEP = 1e-6


def cost_noise(state: ObjectiveState) -> float:
    """How far rounding can move the cost at the iterate, found by jiggling its last digits."""
    x = to_host(state.x)
    epsilon = state.epsilon
    rng = np.random.default_rng(0)
    noise = 0.0
    for part in state.parts:
        z = as_double(part.residual(x))
        jiggle = part.operator.forward(x * rng.standard_normal(x.size, np.float32))
        error = 4 * epsilon * (np.abs(jiggle) + np.abs(z) + np.abs(0 if part.y is None else part.y))
        if part.function is not None:
            error = error + _roughness(part, x, z)
        value, slope, bend = part.loss.majorant(z)
        noise += epsilon * abs(value) + np.linalg.norm(slope * error) + error @ bend(error).real
    return float(state.backend.total(np.array([10 * noise]))[0])


def cause_of_rise(state: ObjectiveState, step: Array) -> str:
    """Why the cost is higher at ``x + step`` than at the iterate x."""
    for part in state.parts:
        try:
            check_linearity(part.operator.whole(), _OPERATOR_TOLERANCE)
        except ValueError as error:
            return f"in {part}, {error}"
    part = max(state.parts, key=lambda part: _excess(state, part, step, 1.0)[0])
    if _has_wrong_slope(state, part, step):
        return f"in {part}, the derivative does not match the value (see check_gradient)"
    if any(loss.mu is not None for loss in part.losses):
        return f"in {part}, mu is below the Lipschitz constant"
    return f"in {part}, the curvature is too small for a majorant (see check_majorant)"


def wrong_adjoint(state: ObjectiveState) -> str | None:
    """What is wrong with the first operator that fails the adjoint test, if any does."""
    for part in state.parts:
        try:
            for operator in members_of(part.operator, state.unknowns).values():
                if _claims_exact_adjoint(operator.whole()):
                    check_transpose(operator.whole(), _OPERATOR_TOLERANCE)
        except ValueError as error:
            return f"in {part}, {error}"
    return None


def wrong_jacobian(state: ObjectiveState) -> str | None:
    """What is wrong with the first Jacobian that disagrees with its function, if any does."""
    for part in state.parts:
        try:
            if part.function is not None:
                check_jacobian(part.function, to_host(state.x), _JACOBIAN_TOLERANCE)
        except ValueError as error:
            return f"in {part}, {error} (see check_gradient)"
    return None


def source_of_non_finite(state: ObjectiveState) -> str:
    """Where a NaN or an infinity first appears."""
    x = to_host(state.x)
    for part in state.parts:
        with np.errstate(all="ignore"):
            z = part.residual(x)
            if _has_bad(state, z):
                advice = "" if part.function is None else ". Start within its domain"
                return f"in {part}, Op x holds {_first_bad(z)}{advice}"
            operator = (part.function or part.operator).linearised(x)
            value, slope, bend = part.loss.majorant(z)
            for name, values in (
                ("the value", np.array([value])),
                ("the derivative", slope),
                ("the curvature", bend(np.ones_like(z))),
                ("the result of rmatvec", operator.adjoint(slope)),
            ):
                if _has_bad(state, values):
                    return f"in {part}, {name} holds {_first_bad(values)}"
    return f"check the preconditioner and directions, or rescale numbers that overflow {x.dtype}"


def _claims_exact_adjoint(operator: LinearMap) -> bool:
    """A GPU's projector does not, and its user could do nothing about it."""
    leaves = [node.Op for node in operator.describe().walk() if isinstance(node, Opaque)]
    return all(getattr(Op, "has_exact_adjoint", True) for Op in leaves)


def _roughness(part: Part, x: Array, z: Array) -> Array | float:
    """A function's own rounding, whatever its type, from a second difference over a tiny step."""
    with suppress(ArithmeticError, ValueError):
        ahead, behind = (part.residual(x * (1 + step)) for step in (_TINY_STEP, -_TINY_STEP))
        return np.nan_to_num(abs(ahead + behind - 2 * z), posinf=0.0)
    return 0.0


def _has_bad(state: ObjectiveState, values: Array) -> bool:
    return bool(state.backend.total(np.array([float(not np.isfinite(values).all())]))[0])


def _first_bad(values: Array) -> str:
    bad = values[~np.isfinite(values)]
    return str(bad[0]) if bad.size else "such a value on another rank"


def _excess(state: ObjectiveState, part: Part, step: Array, share: float) -> tuple[float, float]:
    """How far the loss lies above its majorant along the step, and the change foreseen."""
    z = as_double(part.residual(to_host(state.x)))
    move = share * as_double(part.operator.forward(step))
    value, slope, bend = part.loss.majorant(z)
    change = np.vdot(slope + 0.5 * bend(move), move).real
    excess = part.loss.value(z + move) - value - change
    excess, change = state.backend.total(np.array([excess, change])).tolist()
    return excess, change


def _has_wrong_slope(state: ObjectiveState, part: Part, step: Array) -> bool:
    """A wrong slope errs in proportion to the step, and a wrong curvature to its square."""
    (long, change), (short, _) = (_excess(state, part, step, share) for share in (1e-4, 1e-5))
    return abs(long) > 1e-3 * abs(change) and abs(short) > 0.05 * abs(long)

"""Tests for a function that a user has written."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._validation import float_array
from l2l0ops.functions.base import Function, as_double, fitted
from l2l0ops.operators.base import Products
from l2l0ops.operators.checks import check_jacobian, check_transpose
from l2l0ops.operators.nonlinear_map import arguments_of, map_of


class _Objective(Protocol):
    """A term or a sum of terms. They are built on functions, so they cannot be named here."""

    @property
    def dims(self) -> tuple[int, ...] | dict[str, tuple[int, ...]]: ...

    def _flattened(self, name: str, x: ArrayLike | Mapping[str, ArrayLike]) -> NDArray[Any]: ...

    def value(self, x: ArrayLike) -> float: ...

    def gradient(self, x: ArrayLike) -> NDArray[Any]: ...


def check_gradient(
    function: Function | _Objective | Products,
    at: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    rtol: float = 1e-5,
) -> None:
    """Compare a derivative with central differences of the value.

    Parameters
    ----------
    function
        A :class:`Function`, a :class:`Term` or :class:`Objective`, or a :class:`Nonlinear`, alone
        or composed. Of the last, the Jacobian and its adjoint are tested.
    at
        Where to test. The default is a spread of points for a function, and a random image
        for the others, which is positive for a :class:`Nonlinear`.
    rtol
        The mismatch allowed, relative to the derivative. Single-precision operators may
        need 1e-3.

    Raises
    ------
    ValueError
        If they disagree. The message gives both numbers.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.check_gradient(lo.Welsch(0.5))
    >>> lo.check_gradient(lo.Term(lo.Differences(8), lo.Welsch(0.5)))
    """
    if hasattr(function, "matvec"):
        _check_nonlinear(cast(Products, function), at, rtol)
    else:
        _check_slope(function, cast(ArrayLike | None, at), rtol)


def _check_nonlinear(
    Op: Products, at: ArrayLike | Mapping[str, ArrayLike] | None, rtol: float
) -> None:
    operator = map_of(Op)
    if at is None:
        at = np.random.default_rng(0).uniform(0.5, 1, operator.shape[1])
    elif isinstance(at, Mapping):
        at = np.concatenate([np.ravel(at[str(name)]) for name in arguments_of(operator)])
    point = fitted("at", float_array("at", at, allow_complex=True), operator.dims).ravel()
    point = point.astype(np.result_type(point, operator.dtype))
    _require_defined(operator.forward(point))
    # No difference is more accurate than this.
    rtol = max(rtol, 10 * operator.epsilon ** (2 / 3))
    check_jacobian(operator, point, rtol)
    check_transpose(operator.linearised(point), rtol)


def _require_defined(values: ArrayLike) -> None:
    if not np.isfinite(values).all():
        raise ValueError("the function is not finite at the point of the test: give one as at=")


def _check_slope(function: Function | _Objective, at: ArrayLike | None, rtol: float) -> None:
    rng = np.random.default_rng(0)
    if isinstance(function, Function):
        point = _points(function, at)
        differentiate: Callable[[ArrayLike], ArrayLike] = function.derivative
    else:
        point = _image(function, at, rng)
        _require_defined(function.value(point))
        differentiate = function.gradient
    gradient = np.asarray(differentiate(point)).reshape(point.shape)
    if isinstance(function, Function) and function.separable:
        direction = np.where(point == 0, 1.0, np.abs(point))
        claimed = gradient * direction
        scale = np.abs(claimed)
    else:
        direction = _noise(rng, gradient) * (np.abs(point).mean() or 1.0)
        claimed = np.sum(gradient.conj() * direction).real
        scale = np.linalg.norm(gradient * direction)

    # The best step depends on the function's own scale, so one that agrees is enough.
    mismatch = np.full(np.shape(claimed), np.inf)
    closest = np.full(np.shape(claimed), np.nan)
    for step in 10.0 ** -np.arange(1, 9):
        ahead, behind = (function.value(point + sign * step * direction) for sign in (1, -1))
        measured = (ahead - behind) / (2 * step)
        rounding = 4 * np.finfo(float).eps * np.maximum(np.abs(ahead), 1.0) / step
        error = np.abs(measured - claimed) - (rounding if step >= 1e-4 else 0)
        closest = np.where(error < mismatch, measured, closest)
        mismatch = np.fmin(mismatch, error)
    wrong = np.flatnonzero(~(mismatch <= rtol * scale))
    if wrong.size and np.ndim(claimed):
        worst = wrong[np.argmax(mismatch.flat[wrong])]
        raise ValueError(
            f"the derivative of {function!r} at t = {point.flat[worst]:.6g} is "
            f"{gradient.flat[worst]:.6g}, but finite differences of its value give "
            f"{closest.flat[worst] / direction.flat[worst]:.6g}"
        )
    if wrong.size:
        raise ValueError(
            f"the gradient of {function!r} gives a slope of {claimed:.6g} along a random "
            f"direction, but finite differences of its value give {closest:.6g}"
        )


def check_majorant(function: Function, at: ArrayLike | None = None) -> None:
    """Test that the parabola given by ``function.curvature`` lies above the function.

    Parameters
    ----------
    function
        The function to test.
    at
        Where the parabolas touch it. The default is a spread of points.

    Raises
    ------
    ValueError
        If the function rises above a parabola. The message says where.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.check_majorant(lo.Poisson([0, 3, 50]), at=[0.5, 2.0, 40.0])
    """
    if not isinstance(function, Function):
        raise TypeError(f"function must be a Function, got {function!r}")
    point = _points(function, at)
    value, slope, curvature = function.evaluate(point)
    for move in _moves(point):
        bent = curvature(move) if callable(curvature) else curvature * move
        linear, quadratic = (np.conj(slope) * move).real, 0.5 * (np.conj(move) * bent).real
        if not function.separable:
            linear, quadratic = linear.sum(), quadratic.sum()
        parabola = np.asarray(value + linear + quadratic)
        actual = np.asarray(function.value(point + move))
        # A value written as 1 - exp(...) carries the rounding of that 1.
        rounding = 1e-9 * (np.abs(value) + np.abs(linear) + np.abs(quadratic)) + 1e-15
        excess = np.nan_to_num(actual - parabola - rounding, nan=np.inf)
        if (excess > 0).any():
            worst = np.argmax(excess)
            place = "after a random move"
            if function.separable:
                place = f"from t = {point.flat[worst]:.6g} to {(point + move).flat[worst]:.6g}"
            raise ValueError(
                f"the curvature of {function!r} is too small: {place}, the majorant gives "
                f"{parabola.flat[worst]:.6g} but the function gives {actual.flat[worst]:.6g}"
            )


def _points(function: Function | _Objective, at: ArrayLike | None) -> NDArray[Any]:
    if at is not None:
        return np.atleast_1d(as_double(float_array("at", at, allow_complex=True)))
    if not getattr(function, "separable", False):
        return np.random.default_rng(1).standard_normal(16)
    sizes = np.mean(getattr(function, "delta", 1.0)) * np.geomspace(1.1e-3, 1.1e3, 61)
    return np.concatenate([-sizes, sizes])


def _image(objective: _Objective, at: ArrayLike | None, rng: np.random.Generator) -> NDArray[Any]:
    if not isinstance(objective.dims, dict):
        return rng.standard_normal(objective.dims) if at is None else _points(objective, at)
    # Named unknowns are tested as the one vector that the solver makes of them.
    zeros = {name: np.zeros(dims) for name, dims in objective.dims.items()}
    vector = as_double(objective._flattened("at", zeros if at is None else at))
    return rng.standard_normal(vector.size) if at is None else vector


def _moves(point: NDArray[Any]) -> Iterator[NDArray[Any]]:
    rng = np.random.default_rng(0)
    for factor in np.linspace(-3, 2, 21):  # Through zero and the mirror point, -t.
        yield factor * point
    for size in np.geomspace(1e-5, 1e2, 36) * (np.abs(point).max() or 1.0):
        move = size * _noise(rng, point)
        yield from (move, -move)


def _noise(rng: np.random.Generator, like: NDArray[Any]) -> NDArray[Any]:
    noise = rng.standard_normal(like.shape)
    return noise + 1j * rng.standard_normal(like.shape) if np.iscomplexobj(like) else noise

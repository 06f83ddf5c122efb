"""Tests for an operator that a user has written."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._validation import positive
from l2l0ops.operators.adapters import Operator
from l2l0ops.operators.linear_map import LinearMap


def check_adjoint(Op: Operator, *, rtol: float | None = None) -> None:
    """Test on random vectors that ``Op`` is linear and that ``rmatvec`` is its transpose.

    The mismatch ⟨Op x, z⟩ − ⟨x, Opᴴ z⟩ is measured against ‖Op x‖‖z‖, with z chosen close to
    Op x. So a correct operator never fails by chance, and a wrong scale always shows.

    Parameters
    ----------
    Op
        Anything that a :class:`Term` takes as its operator.
    rtol
        The mismatch allowed. The default is 1e-5 in single precision and 1e-9 in double.

    Raises
    ------
    ValueError
        If either test fails. The message gives the mismatch.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.check_adjoint(lo.Differences((8, 8)))
    """
    operator = LinearMap(Op)
    if rtol is None:
        rtol = 1e-5 if operator.epsilon > 1e-10 else 1e-9
    check_transpose(operator, positive("rtol", rtol))


def check_transpose(operator: LinearMap, rtol: float) -> None:
    """Raise a ValueError unless the operator is linear, and its adjoint is its transpose."""
    Op = operator.Op
    check_linearity(operator, rtol)
    rng = np.random.default_rng(0)
    for _ in range(3):
        x = _noise(rng, operator.shape[1], operator.dtype)
        image = _double(operator.forward(x))
        noise = _noise(rng, operator.shape[0], operator.output_dtype)
        z = image + noise * (np.linalg.norm(image) or 1.0) / np.linalg.norm(noise)
        z = z.astype(operator.output_dtype)
        back = _double(operator.adjoint(z))
        if back.size != x.size:
            raise ValueError(f"rmatvec of {Op!r} returned {back.size} values instead of {x.size}")
        left, right = np.vdot(image, z).real, np.vdot(x, back).real
        if not abs(left - right) <= rtol * np.linalg.norm(image) * np.linalg.norm(z):
            raise ValueError(
                f"rmatvec of {Op!r} is not the adjoint of its matvec: <Op x, z> = {left:.9g} "
                f"but <x, Op^H z> = {right:.9g}. It must be the plain transpose, with no weights"
            )


def check_linearity(operator: LinearMap, rtol: float) -> None:
    """Raise a ValueError unless Op(a − 2b) = Op a − 2 Op b for random a and b."""
    rng = np.random.default_rng(0)
    a, b = (_noise(rng, operator.shape[1], operator.dtype) for _ in range(2))
    expected = _double(operator.forward(a)) - 2 * _double(operator.forward(b))
    error = np.linalg.norm(operator.forward(a - 2 * b) - expected)
    if not error <= rtol * np.linalg.norm(expected):
        raise ValueError(
            f"{operator.Op!r} is not linear: Op(a - 2b) differs from Op a - 2 Op b by "
            f"{error:.3g}, beside a norm of {np.linalg.norm(expected):.3g}"
        )


def check_jacobian(operator: LinearMap, x: NDArray[Any], rtol: float) -> None:
    """Raise a ValueError unless the Jacobian at ``x`` agrees with central differences.

    Each element changes in proportion to itself, so units do not matter, and zeros, at which
    functions tend to have kinks or to end, stay as they are.
    """
    shares = 0.5 + _noise(np.random.default_rng(0), x.size, x.dtype) / 2
    jacobian = operator.linearised(x)
    if x.dtype.kind == "c":  # Real unknowns may lie among the complex ones, and must stay real.
        is_complex = jacobian.adjoint(jacobian.forward(shares)).imag != 0
        shares = np.where(is_complex, shares, shares.real)
    direction = shares * x if x.any() else shares
    claimed = _double(jacobian.forward(direction))
    mismatches = []
    for step in 10.0 ** -np.arange(2, 9):  # The best depends on the function's own scale.
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            ahead, behind = (operator.forward(x + s * direction) for s in (step, -step))
            measured = (_double(ahead) - behind) / (2 * step)
            size = max(np.linalg.norm(measured), np.linalg.norm(claimed))
            mismatch = np.linalg.norm(measured - claimed)
            if mismatch <= rtol * size:
                return
            if np.isfinite(size + mismatch):
                mismatches.append(mismatch / size)
    if mismatches:
        raise ValueError(
            "the Jacobian does not match the function: along a random direction, it differs from "
            f"finite differences by {min(mismatches):.2g} of their size"
        )


def _noise(rng: np.random.Generator, size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    real, imaginary = rng.standard_normal((2, size))
    return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)


def _double(vector: NDArray[Any]) -> NDArray[Any]:
    return vector.astype(np.promote_types(vector.dtype, np.float64))

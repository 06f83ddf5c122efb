"""Gives matrices and ODL's operators the products that PyLops' have."""

from collections.abc import Iterator
from typing import Any, TypeAlias, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array, is_foreign, to_host
from l2l0ops._validation import float_array
from l2l0ops.operators.base import Products

Operator: TypeAlias = Products | scipy.sparse.sparray | scipy.sparse.spmatrix | ArrayLike
"""What users may give as an operator. ODL's are taken too."""

_Odl: TypeAlias = Any  # ODL is not a dependency, so its classes cannot be named.


def is_operator(candidate: object) -> bool:
    """Whether ``candidate`` is an operator or a sparse matrix, rather than an array."""
    return hasattr(candidate, "matvec") or scipy.sparse.issparse(candidate) or _is_odl(candidate)


def with_products(Op: Operator, name: str) -> Products:
    """``Op`` itself if it has ``matvec``, and otherwise an adapter that does."""
    if _is_odl(Op):
        return OdlOperator(Op, name)
    if not hasattr(Op, "matvec"):
        return Matrix(Op, name)
    for attribute in ("shape", "rmatvec"):
        if not hasattr(Op, attribute):
            raise TypeError(f"{name} has matvec but no {attribute}: got {Op!r}")
    return cast(Products, Op)


class Matrix:
    """A dense or sparse matrix as an operator."""

    def __init__(self, given: Operator, name: str) -> None:
        if scipy.sparse.issparse(given):
            matrix = scipy.sparse.csr_array(given)
            if matrix.nnz:
                entries = float_array(f"the entries of {name}", matrix.data, allow_complex=True)
                matrix = matrix.astype(entries.dtype, copy=False)
        elif isinstance(given, list | tuple) or hasattr(given, "__array__") or is_foreign(given):
            matrix = float_array(name, given, allow_complex=True)
        else:
            raise TypeError(
                f"{name} must be a matrix, or have shape, matvec and rmatvec; got {given!r}"
            )
        if matrix.ndim != 2:
            raise ValueError(f"{name} must be a matrix or an operator, got shape {matrix.shape}")
        self.entries = matrix
        self.shape = matrix.shape
        self.dtype = matrix.dtype

    def matvec(self, x: Array) -> Array:
        return self.entries @ x

    def rmatvec(self, z: Array) -> Array:
        return (self.entries.T @ z.conj()).conj()


class OdlOperator:
    """ODL's adjoint is for inner products that weigh each cell by its volume. This undoes that."""

    def __init__(self, Op: _Odl, name: str) -> None:
        if not Op.is_linear:
            raise TypeError(f"{name} must be linear, but ODL says that {Op!r} is not")
        self._Op = Op
        self._adjoint = Op.adjoint
        self._domain = _OdlSpace(Op.domain)
        self._range = _OdlSpace(Op.range)
        self.dims = self._domain.shape
        self.dimsd = self._range.shape
        self.shape = (self._range.size, self._domain.size)
        self.dtype = np.result_type(self._domain.dtype, self._range.dtype)
        self.clinear = self._domain.dtype.kind == self._range.dtype.kind

    def matvec(self, x: Array) -> Array:
        return self._range.vector(self._Op(self._domain.element(x)))

    def rmatvec(self, z: Array) -> Array:
        weighted = self._adjoint(self._range.element(z / self._range.weights))
        return self._domain.vector(weighted) * self._domain.weights

    def __repr__(self) -> str:
        return repr(self._Op)


class _OdlSpace:
    """Converts between flat vectors and the elements of a space, which may be a product."""

    def __init__(self, space: _Odl) -> None:
        self._space = space
        self._factors = [_OdlSpace(factor) for factor in getattr(space, "spaces", ())]
        if self._factors:
            shapes = {factor.shape for factor in self._factors}
            self.size: int = sum(factor.size for factor in self._factors)
            self.shape: tuple[int, ...] = (self.size,)
            if len(shapes) == 1:
                self.shape = (len(self._factors), *shapes.pop())
            self.dtype: np.dtype[Any] = np.result_type(*(each.dtype for each in self._factors))
        else:
            self.size = int(space.size)
            self.shape = tuple(map(int, space.shape))
            self.dtype = self.vector(space.one()).dtype
        weights = np.concatenate(list(self._weights())).astype(np.finfo(self.dtype).dtype)
        self.weights: Array | float = weights if np.ptp(weights) else float(weights[0])

    def element(self, vector: Array) -> _Odl:
        if not self._factors:
            values = vector if self.dtype.kind == "c" else vector.real
            return self._space.element(np.array(values, self.dtype).reshape(self.shape))
        ends = np.cumsum([factor.size for factor in self._factors])[:-1]
        pairs = zip(self._factors, np.split(vector, ends), strict=True)
        return self._space.element([factor.element(piece) for factor, piece in pairs])

    def vector(self, element: _Odl) -> Array:
        if not self._factors:
            return to_host(element.asarray()).ravel()
        pairs = zip(self._factors, element, strict=True)
        return np.concatenate([factor.vector(piece) for factor, piece in pairs])

    def _weights(self) -> Iterator[Array]:
        """The weight of each element in the space's inner product, a factor at a time."""
        given = _own_weight(self._space)
        if not self._factors:
            yield np.broadcast_to(given, self.shape).ravel()
            return
        outer = np.broadcast_to(given, len(self._factors))
        for weight, factor in zip(outer, self._factors, strict=True):
            yield np.broadcast_to(weight * factor.weights, factor.size)


def _own_weight(space: _Odl) -> Array:
    # Product spaces, and ODL before 1.0, name it by its kind.
    weighting = space.weighting
    for attribute in ("weight", "const", "array"):
        if (weight := getattr(weighting, attribute, None)) is not None:
            return np.asarray(weight, float)
    raise TypeError(f"the inner product of {space!r} must be a weighted sum, got {weighting!r}")


def _is_odl(candidate: object) -> bool:
    has_spaces = all(hasattr(candidate, name) for name in ("domain", "range", "is_linear"))
    return has_spaces and not hasattr(candidate, "matvec")

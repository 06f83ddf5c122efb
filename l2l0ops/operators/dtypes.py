"""Finds by trial which types an operator takes and returns, as PyLops' ``dtype`` can be wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops.operators import nodes
from l2l0ops.operators.base import Products
from l2l0ops.operators.description import is_ours

# Far above rounding, and far below the loss of an imaginary part.
_MISMATCH = 1e-3


class Types(NamedTuple):
    """The types of x and of Op x, and whether the operator itself can take a complex x."""

    dtype: DType
    output_dtype: DType
    takes_complex: bool

    @classmethod
    def plain(cls, dtype: DType) -> "Types":
        return cls(dtype, dtype, dtype.kind == "c")


class _Refusal(Exception):
    """The operator does not take the array that it was tried on."""


def types_of(
    Op: Products, description: nodes.Node, product: Callable[[str, Array], Array], name: str
) -> Types:
    """``product`` applies the operator's "matvec" or "rmatvec" to a NumPy vector."""
    declared = np.dtype(getattr(Op, "dtype", None))
    if declared.kind in "fc" and _is_as_declared(description, Op):
        return Types.plain(declared)
    try:
        return _Trial(Op, description, product, name).types(declared)
    except _Refusal:
        # It may take only a device's arrays, and is tried again once that device is known. If
        # it is simply broken, its first product will say so.
        return Types.plain(np.result_type(declared, np.float32))


@dataclass(frozen=True)
class _Trial:
    Op: Products
    description: nodes.Node
    product: Callable[[str, Array], Array]
    name: str

    def types(self, declared: DType) -> Types:
        rows, columns = self.Op.shape
        real = np.finfo(declared).dtype if declared.kind in "fc" else np.dtype(np.float64)
        real, complex_ = (np.result_type(real, least) for least in (np.float32, np.complex64))
        is_complex_linear = getattr(self.Op, "clinear", True) and not any(
            isinstance(node, nodes.RealPart) for node in self.description.walk()
        )
        x, image = self._first_product(declared, real, may_refuse_complex=not is_complex_linear)
        if image.dtype.kind not in "fc":
            raise TypeError(
                f"{self.name} returns {image.dtype}, which truncates its results. "
                'Build it with dtype="float64"'
            )
        output = complex_ if image.dtype.kind == "c" else real
        if is_complex_linear and output == real:
            if declared.kind != "c" and any(map(_is_complex, self.description.walk())):
                raise self._mixes()
            return Types.plain(real)
        # Whatever the adjoint can return, x must be able to hold.
        z = _irregular(rows, output)
        back = self._checked("rmatvec", z, columns)
        is_adjoint = _is_near(float(np.vdot(image, z).real), float(np.vdot(x, back).real))
        is_suspect = is_complex_linear and not is_adjoint
        # An adjoint that is merely inexact still commutes with i.
        if is_suspect and not _is_near(self._checked("rmatvec", 1j * z, columns), 1j * back):
            raise self._mixes()
        is_complex = back.dtype.kind == "c"
        needs_complex = is_complex and (is_complex_linear or bool(back.imag.any()))
        takes_complex = needs_complex or (is_complex and output == real)
        return Types(complex_ if needs_complex else real, output, takes_complex)

    def _first_product(
        self, declared: DType, real: DType, may_refuse_complex: bool
    ) -> tuple[Array, Array]:
        rows, columns = self.Op.shape
        if declared.kind == "c":
            try:
                x = _irregular(columns, declared)
                return x, self._checked("matvec", x, rows)
            except (_Refusal, TypeError, ValueError):
                if not may_refuse_complex:
                    raise
        x = _irregular(columns, real)
        return x, self._checked("matvec", x, rows)

    def _checked(self, method: str, vector: Array, length: int) -> Array:
        try:
            result = np.array(self.product(method, vector.copy()))
        except (np.exceptions.ComplexWarning, TypeError, AttributeError) as error:
            raise self._mixes() if "complex" in str(error) else _Refusal() from error
        if result.size != length:
            raise ValueError(
                f"{self.name} has shape {tuple(map(int, self.Op.shape))}, but its {method} "
                f"returned {result.size} values instead of {length}"
            )
        return result.ravel()

    def _mixes(self) -> TypeError:
        return TypeError(
            f"{self.name} mixes complex values with a part that is declared real, and so loses "
            'their imaginary parts. Give every part dtype="complex128"'
        )


def _is_as_declared(description: nodes.Node, Op: object) -> bool:
    """Whether the operator is known to keep to its ``dtype``, which spares a product."""
    if isinstance(description, nodes.Diagonal):
        return isinstance(description.values, float)
    if not getattr(Op, "clinear", True):  # One type cannot describe both of its sides.
        return False
    return (is_ours(Op) and hasattr(Op, "_matvec")) or isinstance(description, nodes.Stencils)


def _is_complex(node: nodes.Node) -> bool:
    if isinstance(node, nodes.Opaque):
        is_declared = np.dtype(getattr(node.Op, "dtype", None)).kind == "c"
        return is_declared and getattr(node.Op, "clinear", True)
    return isinstance(node, nodes.Diagonal) and np.iscomplexobj(node.values)


def _is_near(found: Array | float, expected: Array | float) -> bool:
    return not np.linalg.norm(found - expected) > _MISMATCH * np.linalg.norm(expected)


def _irregular(size: int, dtype: DType) -> Array:
    """A vector with no symmetry that could hide an imaginary part."""
    values = np.random.default_rng(0).random(size, np.float32)
    return (values + 1j * values[::-1] if dtype.kind == "c" else values).astype(dtype, copy=False)

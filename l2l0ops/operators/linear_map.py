"""One safe way to call whatever the user gives as an operator."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import NDArray

from l2l0ops._validation import float_array

_TRUSTED = (pylops.Identity, pylops.FirstDerivative, pylops.SecondDerivative, pylops.Gradient)


def is_operator(candidate: Any) -> bool:
    """Whether ``candidate`` is an operator or a sparse matrix, rather than an array."""
    return hasattr(candidate, "matvec") or scipy.sparse.issparse(candidate)


class LinearMap:
    """An operator or matrix behind flat products that never drop an imaginary part.

    A product may share memory with its argument or with the operator, so never write to it.

    Attributes
    ----------
    Op
        What was wrapped.
    shape, dims, dimsd
        As in PyLops. The last two are flat when the operator has none.
    """

    def __init__(self, Op: Any, *, name: str = "Op") -> None:
        self.Op, self._name = Op, name
        if hasattr(Op, "matvec"):
            for attribute in ("shape", "rmatvec"):
                if not hasattr(Op, attribute):
                    raise TypeError(f"{name} has matvec but no {attribute}: got {Op!r}")
            self._products = Op
        else:
            self._products = _Matrix(Op, name)
        rows, columns = (int(length) for length in self._products.shape)
        self.shape = (rows, columns)
        self.dims = tuple(int(length) for length in getattr(Op, "dims", (columns,)))
        self.dimsd = tuple(int(length) for length in getattr(Op, "dimsd", (rows,)))
        declared = getattr(self._products, "dtype", None)
        self._declared = np.dtype(np.float64 if declared is None else declared)

    @cached_property
    def output_dtype(self) -> np.dtype[Any]:
        """The type of ``Op x``. It takes a trial, since PyLops' ``dtype`` can be wrong."""
        is_trusted = type(self.Op) in _TRUSTED or type(self.Op).__module__.startswith("l2l0ops.")
        if is_trusted and self._declared.kind in "fc":
            return self._declared
        real = np.finfo(self._declared).dtype if self._declared.kind in "fc" else np.float64
        is_complex = self._declared.kind == "c" and getattr(self.Op, "clinear", True)
        trial = np.full(self.shape[1], 0.5, self._declared if is_complex else real)
        image = self._trial("matvec", trial, self.shape[0])
        if image.dtype.kind not in "fc":
            raise TypeError(
                f"{self._name} returns {image.dtype}, which truncates its results. "
                'Build it with dtype="float64"'
            )
        if image.dtype.kind == "c":
            self._trial("rmatvec", image, self.shape[1])
            return np.result_type(real, np.complex64)
        return np.result_type(real, np.float32)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of x. A real FFT has complex output, but takes real images."""
        output = self.output_dtype
        return output if getattr(self.Op, "clinear", True) else np.finfo(output).dtype

    def product_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """The type in which to keep Op x, for an x of ``dtype``."""
        return np.result_type(dtype, np.complex64) if self.output_dtype.kind == "c" else dtype

    @property
    def epsilon(self) -> float:
        """The relative rounding error of one number in a product."""
        return float(np.finfo(self.dtype).eps)

    def forward(self, x: NDArray[Any]) -> NDArray[Any]:
        """Op x."""
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            if self.output_dtype.kind == "c":
                raise TypeError(
                    f"{self._name} maps real images to complex data, but x is complex. "
                    "Build it with a complex dtype"
                )
            return self.forward(x.real).copy() + 1j * self.forward(x.imag)
        return np.ravel(self._products.matvec(np.ascontiguousarray(x, self._input_type(x))))

    def adjoint(self, z: NDArray[Any]) -> NDArray[Any]:
        """Opᴴ z."""
        if z.dtype.kind == "c" and self.output_dtype.kind != "c":
            return self.adjoint(z.real).copy() + 1j * self.adjoint(z.imag)
        z = np.ascontiguousarray(z, np.result_type(z, self.output_dtype))
        image = np.ravel(self._products.rmatvec(z))
        return image if self.dtype.kind == "c" else image.real

    def _input_type(self, x: NDArray[Any]) -> np.dtype[Any]:
        return np.result_type(x, self.dtype)

    def _trial(self, method: str, vector: NDArray[Any], length: int) -> NDArray[Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            try:
                result = np.asarray(getattr(self._products, method)(vector))
            except (np.exceptions.ComplexWarning, TypeError) as error:
                if "complex" not in str(error):
                    raise
                raise TypeError(
                    f"{self._name} mixes complex values with a part that is declared real "
                    f'({error}). Give every part dtype="complex128"'
                ) from error
        if result.size != length:
            raise ValueError(
                f"{self._name} has shape {self.shape}, but its {method} returned "
                f"{result.size} values instead of {length}"
            )
        return result


class _Matrix:
    """A dense or sparse matrix as an operator."""

    def __init__(self, matrix: Any, name: str) -> None:
        if scipy.sparse.issparse(matrix):
            matrix = scipy.sparse.csr_array(matrix)
            if matrix.nnz:
                entries = float_array(f"the entries of {name}", matrix.data, allow_complex=True)
                matrix = matrix.astype(entries.dtype, copy=False)
        elif isinstance(matrix, list | tuple) or hasattr(matrix, "__array__"):
            matrix = float_array(name, matrix, allow_complex=True)
        else:
            raise TypeError(
                f"{name} must be a matrix, or have shape, matvec and rmatvec; got {matrix!r}"
            )
        if matrix.ndim != 2:
            raise ValueError(f"{name} must be a matrix or an operator, got shape {matrix.shape}")
        self._matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype

    def matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._matrix @ x

    def rmatvec(self, z: NDArray[Any]) -> NDArray[Any]:
        return (self._matrix.T @ z.conj()).conj()

"""A function with a Jacobian, to stand where an operator does."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from math import prod
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pylops
from numpy.typing import ArrayLike, DTypeLike

from l2l0ops._arrays import Array, Device, DType, to_host
from l2l0ops._validation import array_shape
from l2l0ops.operators import autodiff
from l2l0ops.operators.adapters import Operator, with_products
from l2l0ops.operators.base import Products

_Dims: TypeAlias = int | Sequence[int]
_Point: TypeAlias = Any  # An array of the user's library, or a dictionary of them.


class Nonlinear(pylops.LinearOperator):
    """A nonlinear model G(x), which stands where a term's operator does.

    PyLops' ``@``, ``+``, numbers and stacks compose it with linear operators and with its own
    kind, and the solver applies the chain rule. ``G(x)`` evaluates it. It has no adjoint.

    Parameters
    ----------
    forward
        Takes x in the shape ``dims``, and returns an array. Outside its domain it may return NaN
        or raise a ``ValueError``. It is called once on ones, to find the shape of its result.
    jacobian
        Takes x, and returns the derivative there as an operator or a matrix. Without it,
        ``forward`` must be written in JAX or PyTorch, which then gives the derivative.
    dims
        The shape of x. For a function of several unknowns, a dictionary of their shapes. Both
        functions then get a dictionary, and ``jacobian`` returns one, with an operator for each.
    dtype
        The type of x, or a dictionary of types.

    Notes
    -----
    Each iteration takes the MM step on the linearisation G(x) + J(x)·d, as the Gauss-Newton method
    does, and shortens it until the true cost falls. :func:`check_gradient` tests ``jacobian``.

    Examples
    --------
    >>> import numpy as np
    >>> import pylops
    >>> import l2l0ops as lo
    >>> decay = lo.Nonlinear(lambda x: np.exp(-x), lambda x: pylops.Diagonal(-np.exp(-x)), dims=2)
    >>> lo.check_gradient(decay)
    >>> G = decay @ pylops.MatrixMult(np.array([[1.0, 0.0], [1.0, 1.0]]))
    >>> lo.MMSubspace(lo.Term(G, lo.LeastSquares(), y=np.exp([-1.0, -3.0]))).solve().x.round(4)
    array([1., 2.])
    """

    def __init__(
        self,
        forward: Callable[[_Point], ArrayLike],
        jacobian: Callable[[_Point], Operator | Mapping[str, Operator]] | None = None,
        *,
        dims: _Dims | Mapping[str, _Dims],
        dtype: DTypeLike | Mapping[str, DTypeLike] = "float64",
    ) -> None:
        if not callable(forward):
            raise TypeError(f"forward must be a function of x, got {forward!r}")
        if jacobian is not None and (not callable(jacobian) or hasattr(jacobian, "matvec")):
            raise TypeError(f"jacobian must be a function from x to an operator, got {jacobian!r}")
        self._function = forward
        self._jacobian = jacobian
        self._inputs = _checked_inputs(dims, dtype)
        self._library, value = self._first_value()
        if value.dtype.kind not in "fc":
            raise TypeError(f"forward must return floating-point numbers, got {value.dtype}")
        self._output = value.dtype
        shapes, dtypes = zip(*self._inputs.values(), strict=True)
        super().__init__(
            dtype=np.result_type(value, *dtypes),
            dims=shapes[0] if None in self._inputs else (sum(map(prod, shapes)),),
            dimsd=value.shape or (1,),
            name="Nonlinear",
        )

    def __call__(self, x: ArrayLike | Mapping[str, ArrayLike]) -> Array:
        return self._matvec(self._joined(x)).reshape(self.dimsd)

    def _matvec(self, x: Array) -> Array:
        value = self._value(self._point(x, self._library))
        if value.size != self.shape[0]:
            raise TypeError(f"forward returned the shape {self.dimsd} at first, now {value.shape}")
        return value.ravel()

    def _rmatvec(self, z: Array) -> NoReturn:
        raise TypeError(
            "a Nonlinear has no adjoint. It can be a term's operator, alone or in PyLops' "
            "products, sums and stacks, but not here"
        )

    def _blocks(self, x: Array) -> list[Products]:
        """The Jacobian at the flat ``x``, as blocks that stand side by side."""
        point = self._point(x, self._library)
        if self._jacobian is None:
            return [self._automatic(point)]
        with np.errstate(all="ignore"):
            given = self._jacobian(self._as_argument(point))
        found = given if isinstance(given, Mapping) else {None: given}
        if found.keys() != self._inputs.keys():
            wanted = "an operator" if None in self._inputs else f"the keys {list(self._inputs)}"
            raise TypeError(f"jacobian must return {wanted}, got {given!r}")
        blocks = []
        for name, (dims, _) in self._inputs.items():
            label = "the Jacobian" if name is None else f"the Jacobian in {name!r}"
            blocks.append(with_products(found[name], label))  # type: ignore[index]
            if tuple(blocks[-1].shape) != (shape := (int(self.shape[0]), prod(dims))):
                raise ValueError(f"{label} must have shape {shape}, got {blocks[-1].shape}")
        return blocks

    def _automatic(self, point: list[Array]) -> Products:
        derivatives = autodiff.derivatives(self._of_arrays, point, self._library)

        def forward(x: Array) -> Array:
            dtypes = (dtype for _, dtype in self._inputs.values())
            return derivatives.forward(list(map(cast_copy, self._pieces(x), dtypes))).ravel()

        def adjoint(z: Array) -> Array:
            z = z if self._output.kind == "c" else z.real
            return np.concatenate([each.ravel() for each in derivatives.adjoint(z)])

        Op = pylops.FunctionOperator(forward, adjoint, *self.shape, dtype=self.dtype)
        Op.clinear = False
        return Op

    def _first_value(self) -> tuple[Device, Array]:
        """The first library whose arrays the function takes, and its value on ones."""
        ones = np.ones(sum(prod(dims) for dims, _ in self._inputs.values()))
        refusals = []
        for library in autodiff.libraries(must_differentiate=self._jacobian is None):
            point = self._point(ones, library)
            try:
                value = self._value(point)
                if self._jacobian is None:
                    autodiff.derivatives(self._of_arrays, point, library)
                return library, value
            except Exception as error:  # Each library refuses a strange array in its own way.
                refusals.append(error)
        if self._jacobian is not None:
            refusals[0].add_note("Nonlinear calls forward on ones, for the shape of its result.")
            raise refusals[0]
        message = "give a jacobian, or write forward in JAX or PyTorch so that it can be derived"
        raise TypeError(message) from next(reversed(refusals), None)

    def _value(self, point: list[Array]) -> Array:
        with np.errstate(all="ignore"):  # A step may leave the domain, and is then shortened.
            return to_host(self._of_arrays(*point))

    def _of_arrays(self, *point: Array) -> Array:
        return self._function(self._as_argument(point))  # type: ignore[return-value]

    def _as_argument(self, point: Sequence[Array]) -> _Point:
        return point[0] if None in self._inputs else dict(zip(self._inputs, point, strict=True))

    def _point(self, x: Array, library: Device) -> list[Array]:
        """A copy of each unknown in the flat ``x``, in its own shape and type."""
        point = []
        for piece, (_, dtype) in zip(self._pieces(x), self._inputs.values(), strict=True):
            if dtype.kind != "c" and np.iscomplexobj(piece) and piece.imag.any():
                raise TypeError('this Nonlinear is given complex values: add dtype="complex128"')
            with np.errstate(over="ignore"):
                point.append(library.put(cast_copy(piece, dtype)))
        return point

    def _pieces(self, x: Array) -> list[Array]:
        shapes = [dims for dims, _ in self._inputs.values()]
        ends = list(accumulate(map(prod, shapes)))[:-1]
        return list(map(np.reshape, np.split(x, ends), shapes))

    def _joined(self, x: ArrayLike | Mapping[str, ArrayLike]) -> Array:
        """A user's x as one flat vector."""
        given: Mapping[Any, Any] = x if isinstance(x, Mapping) else {None: x}
        sizes = {name: np.size(each) for name, each in given.items()}
        if sizes != {name: prod(dims) for name, (dims, _) in self._inputs.items()}:
            shapes = {name: dims for name, (dims, _) in self._inputs.items()}
            raise ValueError(f"x must have the shape {shapes.get(None, shapes)}")
        return np.concatenate([to_host(given[name]).ravel() for name in self._inputs])


def cast_copy(vector: Array, dtype: DType) -> Array:
    """A copy, of the real part only if ``dtype`` is real."""
    return (vector if dtype.kind == "c" else vector.real).astype(dtype)


def _checked_inputs(
    dims: _Dims | Mapping[str, _Dims], dtype: DTypeLike | Mapping[str, DTypeLike]
) -> dict[str | None, tuple[tuple[int, ...], DType]]:
    """The shape and the type of each unknown. A sole one has no name."""
    if isinstance(dims, Mapping) and not (dims and all(isinstance(name, str) for name in dims)):
        raise TypeError(f"the keys of dims must be the names of unknowns, got {list(dims)}")
    shapes: Mapping[Any, Any] = dims if isinstance(dims, Mapping) else {None: dims}
    types: Mapping[Any, Any] = dtype if isinstance(dtype, Mapping) else dict.fromkeys(shapes, dtype)
    if types.keys() != shapes.keys() or any(np.dtype(t).kind not in "fc" for t in types.values()):
        raise ValueError(f"dtype must be a floating-point type for each unknown, got {dtype!r}")
    return {name: (array_shape("dims", shapes[name]), np.dtype(types[name])) for name in shapes}

"""Numbers for a few neighbouring pixels, whose arithmetic writes vector instructions."""

from typing import Any

import numpy as np
from llvmlite import ir

from l2l0ops._compile.emit import call_for_vectors, constant

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
ELEMENTS = {SINGLE: ir.FloatType(), DOUBLE: ir.DoubleType()}

# Sums keep their order, so that small differences survive. Products may be regrouped, which takes
# constant factors out of the loop. Nothing assumes that numbers are finite, so NaN still shows.
_IN_ORDER = ("contract", "nsz")
_ANY_ORDER = (*_IN_ORDER, "reassoc")


def _operation(name: str, flags: tuple[str, ...], *, reflected: bool = False) -> Any:
    def method(self: "Lanes", other: Any) -> "Lanes":
        operands = self.value, self._operand(other)
        emit = getattr(self.builder, name)
        return self._new(emit(*(operands[::-1] if reflected else operands), flags=flags))

    return method


def _comparison(symbol: str) -> Any:
    def method(self: "Lanes", other: Any) -> "Mask":
        return Mask(self, self.builder.fcmp_ordered(symbol, self.value, self._operand(other)))

    return method


class Mask:
    """The outcome of a comparison in each lane, for ``&``, ``|`` and ``np.where``."""

    def __init__(self, like: "Lanes", value: Any) -> None:
        self._like = like
        self.value = value

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self._like, self._like.builder.and_(self.value, other.value))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self._like, self._like.builder.or_(self.value, other.value))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        choices = [self._like._operand(each) for each in arguments[1:]]
        return self._like._new(self._like.builder.select(self.value, *choices))


class Lanes:
    """A vector register of floats.

    It has arithmetic, comparisons, ``np.sqrt``, ``np.minimum`` and ``np.maximum``, so a formula for
    arrays also serves here. A Python number stands for that number in every lane.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__ = __radd__ = _operation("fadd", _IN_ORDER)
    __sub__ = _operation("fsub", _IN_ORDER)
    __rsub__ = _operation("fsub", _IN_ORDER, reflected=True)
    __mul__ = __rmul__ = _operation("fmul", _ANY_ORDER)
    times = _operation("fmul", _IN_ORDER)  # For factors that other products share.
    __truediv__ = _operation("fdiv", _IN_ORDER)
    __rtruediv__ = _operation("fdiv", _IN_ORDER, reflected=True)

    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")

    def __neg__(self) -> "Lanes":
        return 0.0 - self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any) -> Any:
        operands = [self._operand(each) for each in inputs]
        if ufunc is np.sqrt:
            return self._new(call_for_vectors(self.builder, "sqrt", self.value.type, operands))
        if ufunc in (np.minimum, np.maximum):  # Where either is NaN, this gives the second.
            is_first = self.builder.fcmp_ordered("<" if ufunc is np.minimum else ">", *operands)
            return self._new(self.builder.select(is_first, *operands))
        return NotImplemented

    @property
    def dtype(self) -> np.dtype[Any]:
        return SINGLE if self.value.type.element == ELEMENTS[SINGLE] else DOUBLE

    def astype(self, dtype: np.dtype[Any]) -> "Lanes":
        if dtype == self.dtype:
            return self
        convert = self.builder.fpext if dtype == DOUBLE else self.builder.fptrunc
        return self._new(convert(self.value, ir.VectorType(ELEMENTS[dtype], self.value.type.count)))

    def masked(self, mask: Any) -> "Lanes":
        """Zero in the lanes where ``mask`` is false. None keeps them all."""
        if mask is None:
            return self
        return self._new(self.builder.select(mask, self.value, self._operand(0.0)))

    def rounded(self) -> "Lanes":
        """The nearest whole numbers, for values below a million in size."""
        too_large_for_fractions = 1.5 * 2.0 ** np.finfo(self.dtype).nmant
        return (self + too_large_for_fractions) - too_large_for_fractions

    def power_of_two(self) -> "Lanes":
        """2 to the power of whole numbers, where that is a normal float."""
        info = np.finfo(self.dtype)
        bits = (self + (2.0**info.nmant + info.maxexp - 1))._bits()
        shifted = self.builder.shl(bits, constant(bits.type, info.nmant))
        return self._new(self.builder.bitcast(shifted, self.value.type))

    def exponent(self) -> "Lanes":
        """⌊log₂⌋ of positive, normal floats."""
        info, bits = np.finfo(self.dtype), self._bits()
        field = self.builder.lshr(bits, constant(bits.type, info.nmant))
        joined = self.builder.or_(field, self._new(self._operand(2.0**info.nmant))._bits())
        offset = 2.0**info.nmant + info.maxexp - 1
        return self._new(self.builder.bitcast(joined, self.value.type)) - offset

    def _bits(self) -> Any:
        words = ir.VectorType(ir.IntType(8 * self.dtype.itemsize), self.value.type.count)
        return self.builder.bitcast(self.value, words)

    def _new(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def _operand(self, other: Any) -> Any:
        return other.value if isinstance(other, Lanes) else constant(self.value.type, float(other))

"""Short vectors of numbers for kernels.

These functions exist only in compiled code. They address a C-ordered array by its flat index and
check no bounds. A number given in place of a vector stands for that number in every lane.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from l2l0ops._compile.emit import call_for_vectors, shuffle, spread
from l2l0ops._compile.jit import helper
from l2l0ops._compile.processor import VECTOR_BYTES

LANES = VECTOR_BYTES // 4
#: The order that interleaves two vectors.
ZIPPED = [n // 2 + n % 2 * LANES for n in range(2 * LANES)]


class Vector(types.Type):
    """Numba's type for ``LANES`` numbers. It has arithmetic, and integers have & and >>."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype} x {LANES})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if given == wanted:
        return value
    return spread(builder, context.cast(builder, value, given, wanted.dtype), LANES)


def _math(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        return call_for_vectors(builder, name, args[0].type, args)

    return emit


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if isinstance(a.type.element, ir.IntType):
            return getattr(builder, name)(a, b)
        # Any flag stops Numba from adding its own, which would let LLVM reorder the operations.
        return getattr(builder, f"f{name}")(a, b, flags=["nsz"])

    return emit


def _choice(comparison: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, a, b, flags=["nsz"]), a, b)

    return emit


def _lane_wise(function: Any, arity: int, emit: Callable[..., Any]) -> None:
    """Teach ``function`` to take vectors."""

    def result_type(*given: Any) -> Vector | None:
        vectors = {each for each in given if not isinstance(each, types.Number)}
        is_ours = len(vectors) == 1 and all(isinstance(each, Vector) for each in vectors)
        return vectors.pop() if is_ours else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(
            builder, *(_as_vector(context, builder, *p, signature.return_type) for p in pairs)
        )

    typers = {1: lambda a: result_type(a), 2: lambda a, b: result_type(a, b)}
    typer = typers.get(arity, lambda a, b, c: result_type(a, b, c))
    type_callable(function)(lambda context: typer)
    for kinds in itertools.product((Vector, types.Number), repeat=arity):
        if Vector in kinds:
            lower_builtin(function, *kinds)(lower)


def fma(a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, rounded in the same way wherever it is used."""


def floor(a: Any) -> Any:
    """The whole numbers at or below ``a``, still as floats."""


def sqrt(a: Any) -> Any:
    """The square roots of ``a``."""


for _name, _functions in {
    "add": (operator.add, operator.iadd),
    "sub": (operator.sub,),
    "mul": (operator.mul,),
    "div": (operator.truediv,),
    "and_": (operator.and_,),
    "ashr": (operator.rshift,),
}.items():
    for _function in _functions:
        _lane_wise(_function, 2, _arithmetic(_name))
_lane_wise(abs, 1, _math("fabs"))
_lane_wise(floor, 1, _math("floor"))
_lane_wise(sqrt, 1, _math("sqrt"))
_lane_wise(fma, 3, _math("fmuladd"))


def maximum(a: Any, b: Any) -> Any:
    """The larger of ``a`` and ``b``, or ``b`` where ``a`` is NaN."""


def minimum(a: Any, b: Any) -> Any:
    """The smaller of ``a`` and ``b``, or ``b`` where ``a`` is NaN."""


_lane_wise(maximum, 2, _choice(">"))
_lane_wise(minimum, 2, _choice("<"))


@intrinsic
def full_like(typing: Any, array: Any, number: Any) -> Any:
    """``number`` in every lane, with the dtype of ``array``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], number, signature.return_type)

    return Vector(array.dtype)(array, number), lower


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """0, 1, 2, ... with the dtype of an array or a number."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)([float(n) for n in range(LANES)])

    return Vector(getattr(like, "dtype", like))(like), lower


def _conversion(wanted: Callable[[int], Any]) -> Any:
    """A function that converts vectors, to the dtype ``wanted`` for their width in bits."""

    @intrinsic
    def convert(typing: Any, vector: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result = signature.return_type
            if isinstance(result.dtype, types.Float):
                emit = builder.sitofp
            else:
                emit = builder.fptosi if isinstance(vector.dtype, types.Float) else builder.trunc
            return emit(args[0], context.get_value_type(result))

        return Vector(wanted(vector.dtype.bitwidth))(vector), lower

    return convert


to_indices = _conversion(lambda bits: types.int32)
to_integers = _conversion(lambda bits: getattr(types, f"int{bits}"))
to_floats = _conversion(lambda bits: getattr(types, f"float{bits}"))


@intrinsic
def lane(typing: Any, vector: Any, number: Any) -> Any:
    """One of the numbers in ``vector``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return vector.dtype(vector, types.intp), lower


@intrinsic
def pair_sum(typing: Any, vector: Any) -> Any:
    """The sum of the even lanes and that of the odd ones: of complex numbers, that is."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        while (half := total.type.count // 2) > 1:
            halves = (shuffle(builder, total, total, range(n, n + half)) for n in (0, half))
            total = builder.fadd(*halves, flags=["nsz"])
        parts = [builder.extract_element(total, ir.IntType(32)(n)) for n in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector.dtype, 2)(vector), lower


@intrinsic
def repeated_pair(typing: Any, even: Any, odd: Any) -> Any:
    """One number in the even lanes and another in the odd ones."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = (spread(builder, each, LANES) for each in args)
        return shuffle(builder, first, second, ZIPPED[:LANES])

    return Vector(even)(even, even), lower


def emit_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Emit the address of the vector at a flat ``index``."""
    element = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(element, context.get_value_type(Vector(array_type.dtype)).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array.flat[index : index + LANES]``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(emit_pointer(context, builder, array, *args), align=4)

    return Vector(array.dtype)(array, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """``array.flat[index : index + LANES] = vector``, which may round doubles to singles."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = builder.fptrunc(args[2], context.get_value_type(Vector(array.dtype)))
        builder.store(stored, emit_pointer(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, vector), lower


@intrinsic
def transpose_tile(typing: Any, source: Any, rows: Any, target: Any, columns: Any, add: Any) -> Any:
    """Write, or ``add``, the transpose of a ``LANES`` x ``LANES`` tile.

    ``rows`` is the (first index, pitch) of the tile in ``source``, and ``columns`` in ``target``.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def pointers(array: Any, place: Any) -> list[Any]:
            first, pitch = cgutils.unpack_tuple(builder, place)
            indices = (builder.add(first, builder.mul(pitch, pitch.type(n))) for n in range(LANES))
            return [emit_pointer(context, builder, source, array, index) for index in indices]

        tile = [builder.load(pointer, align=4) for pointer in pointers(*args[:2])]
        half = LANES // 2
        for _ in range(half.bit_length()):  # log₂ LANES perfect shuffles make a transpose.
            pairs = zip(tile[:half], tile[half:], strict=True)
            orders = ZIPPED[:LANES], ZIPPED[LANES:]
            tile = [shuffle(builder, *pair, order) for pair in pairs for order in orders]
        for pointer, column in zip(pointers(*args[2:4]), tile, strict=True):
            total = builder.fadd(builder.load(pointer, align=4), column)
            builder.store(builder.select(args[4], total, column), pointer, align=4)

    place = types.UniTuple(types.intp, 2)
    return types.void(source, place, source, place, types.boolean), lower


@helper
def first_lanes(array: Any, count: int) -> Any:
    """1 in the first ``count`` lanes and 0 in the rest, with the dtype of ``array``."""
    return minimum(maximum(count - lane_numbers(array), 0), 1)

"""LLVM's vector instructions, as both the kernels and the loops write them."""

from collections.abc import Iterable, Sequence

from llvmlite import ir

_WORD = ir.IntType(32)


def constant(vector: ir.VectorType, number: float) -> ir.Value:
    """A number that is known now, in every lane."""
    return vector([vector.element(number)] * vector.count if number else None)


def spread(builder: ir.IRBuilder, scalar: ir.Value, count: int) -> ir.Value:
    """A number that is known when the code runs, in every lane."""
    empty = ir.VectorType(scalar.type, count)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _WORD(0))
    return shuffle(builder, first, empty, [0] * count)


def shuffle(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: Iterable[int]
) -> ir.Value:
    """``concatenate([first, second])[order]``."""
    places = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(places))(places))


def call(
    builder: ir.IRBuilder, name: str, result: ir.Type, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Call one of LLVM's own functions by its full name."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name)
    return builder.call(function or ir.Function(builder.module, signature, name), arguments)


def call_for_vectors(
    builder: ir.IRBuilder, name: str, vector: ir.VectorType, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Call one of LLVM's own functions, in its version for the type ``vector``."""
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    full_name += ".p0" if name.startswith("masked") else ""
    return call(builder, full_name, ir.VoidType() if name == "masked.store" else vector, arguments)

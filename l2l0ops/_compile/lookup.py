"""A table look-up for vectors that compiles to a register permutation.

Interpolation reads memory at computed places. Compilers turn that into gather instructions, which
are no faster than scalar code. But neighbouring rays read neighbouring pixels, so `pick` loads one
window of consecutive values and shuffles it in registers instead.
"""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from l2l0ops._compile.emit import call, shuffle
from l2l0ops._compile.jit import helper
from l2l0ops._compile.processor import AVX2, AVX512
from l2l0ops._compile.simd import LANES, ZIPPED, Vector, emit_pointer

#: A look-up reads at most this many consecutive values.
WINDOW = 2 * LANES
#: Offsets must be below this. AVX2 permutes one register at a time, and leaving a lane or two idle
#: costs less than blending two.
REACH = LANES if AVX2 else WINDOW - 1


@intrinsic
def pick(typing: Any, array: Any, index: Any, offsets: Any) -> Any:
    """``array.flat[index + offsets]``. An offset out of reach gives some value of the window."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        window = emit_pointer(context, builder, array, *args[:2])
        if not (AVX2 or AVX512):
            return _load_lane_by_lane(builder, window, args[2])
        places = [builder.gep(window, [ir.IntType(32)(n)]) for n in range(2 if AVX512 else 1)]
        registers = [builder.load(place, align=4) for place in places]
        permute = _permute_singles if array.dtype == types.float32 else _permute_doubles
        return permute(builder, registers, args[2])

    return Vector(array.dtype)(array, types.intp, Vector(types.int32)), lower


@helper
def pick_after(array: Any, index: int, offsets: Any, places: int) -> Any:
    """The values a few ``places`` after those that `pick` gives, if they are in its window."""
    if AVX2:
        return pick(array, index + places, offsets)
    return pick(array, index, offsets + places)


def _permute_singles(builder: Any, registers: list[Any], offsets: Any) -> Any:
    if AVX2:
        return call(builder, "llvm.x86.avx2.permps", registers[0].type, [registers[0], offsets])
    low, high = registers
    return call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low.type, [low, offsets, high])


def _permute_doubles(builder: Any, registers: list[Any], offsets: Any) -> Any:
    """The two 32-bit halves of each double are permuted apart."""
    words = [builder.bitcast(each, ir.VectorType(ir.FloatType(), WINDOW)) for each in registers]

    def permuted(half: int) -> Any:
        halves = [shuffle(builder, each, each, range(half, WINDOW, 2)) for each in words]
        return _permute_singles(builder, halves, offsets)

    zipped = shuffle(builder, permuted(0), permuted(1), ZIPPED)
    return builder.bitcast(zipped, registers[0].type)


def _load_lane_by_lane(builder: Any, window: Any, offsets: Any) -> Any:
    picked = window.type.pointee(ir.Undefined)
    first = builder.bitcast(window, picked.type.element.as_pointer())
    offsets = builder.and_(offsets, offsets.type([WINDOW - 1] * LANES))
    for n in map(ir.IntType(32), range(LANES)):
        value = builder.load(builder.gep(first, [builder.extract_element(offsets, n)]))
        picked = builder.insert_element(picked, value, n)
    return picked

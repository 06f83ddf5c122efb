"""Lets Numba's kernels use the formulas that the loops trace, so that each is written once."""

from collections.abc import Callable
from typing import TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, type_callable

from l2l0ops._compile.loops import Lanes
from l2l0ops._compile.simd import Vector

_Function = TypeVar("_Function", bound=Callable[..., tuple[object, object]])


def traced(cases: int) -> Callable[[_Function], _Function]:
    """Let kernels call ``function(case, vector)``, which returns two vectors.

    It is run on `Lanes` once for each case, and the compiled code picks among the traces.
    """

    def register(function: _Function) -> _Function:
        def lower(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
        ) -> ir.Value:
            wanted, vector = args
            result = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
            for case in range(cases):
                with builder.if_then(builder.icmp_signed("==", wanted, wanted.type(case))):
                    pair = function(case, Lanes(builder, vector))
                    values = [each.value for each in pair if isinstance(each, Lanes)]
                    builder.store(
                        context.make_tuple(builder, signature.return_type, values), result
                    )
            return builder.load(result)

        type_callable(function)(lambda context: lambda case, vector: types.UniTuple(vector, 2))
        lower_builtin(function, types.Integer, Vector)(lower)
        return function

    return register

"""What a term is given, for the modules that make its parts. They cannot import the term itself."""

from typing import Any

from l2l0ops._arrays import Array
from l2l0ops.functions.base import Function
from l2l0ops.functions.blocks import Blocks


class TermFields:
    """The arguments of a ``Term``, once they are checked."""

    Op: Any
    function: Function | Blocks
    y: Array | None
    weight: float | Array
    group_axis: int | tuple[int, ...] | None
    groups: Array | None
    mu: float | None

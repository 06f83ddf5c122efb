"""Compiles a Python function of one pixel into a vectorised loop over an image.

The function runs on :class:`Lanes`, whose arithmetic writes LLVM instructions. Python's own loops
and branches leave no trace, so any mix of terms becomes one straight run of vector instructions.
That compiles in about a tenth of a second, and is then kept on disk.

``lanes`` is the arithmetic, ``cursor`` the reading and writing of pixels, ``frame`` the loops
around them, ``machine`` the compiler, and ``running`` the way in.
"""

from l2l0ops._compile.loops.cursor import Cursor
from l2l0ops._compile.loops.frame import Reach
from l2l0ops._compile.loops.lanes import Lanes
from l2l0ops._compile.loops.running import Layout, Runner, flat_layout

__all__ = ["Cursor", "Lanes", "Layout", "Reach", "Runner", "flat_layout"]

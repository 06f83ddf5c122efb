"""Turns a traced loop into machine code for this processor."""

import ctypes
import struct
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from l2l0ops._compile import processor
from l2l0ops._compile.jit import announce_compiling
from l2l0ops._compile.locking import compiler_lock
from l2l0ops._compile.loops.cursor import Cursor
from l2l0ops._compile.loops.frame import Frame, Reach, Signature
from l2l0ops._compile.loops.lanes import Lanes
from l2l0ops._compile.store import entry_name, read_entry, write_entry

Body = Callable[[Cursor, Any], list[Lanes]]

_COUNTS = struct.Struct("<2q")


class Loop:
    """Machine code, which lives as long as this object.

    Attributes
    ----------
    call, address
        The function of (arguments, band). Calling it releases the GIL.
    sum_count, scatter_count
        How many sums the body returns, and how many layers it scatters to.
    """

    def __init__(self, body: Body, structure: Hashable, signature: Signature) -> None:
        name = entry_name(body, structure, signature)
        entry = read_entry(name) if name else None
        if entry is None:
            announce_compiling()
            entry = _build(body, structure, signature)
            if name:
                write_entry(name, entry)
        self.sum_count, self.scatter_count = _COUNTS.unpack_from(entry)
        with compiler_lock:
            self._engine = _linked(entry[_COUNTS.size :])
            self.address = self._engine.get_function_address("loop")
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(self.address)


@lru_cache(maxsize=256)
def compiled(
    body: Body,
    structure: Hashable,
    reach: Reach,
    array_types: tuple[np.dtype[Any], ...],
    number_count: int,
    precision: np.dtype[Any],
    wide: bool,
) -> Loop:
    """The loop for these types. It serves any size of image, and any values of the numbers."""
    lanes = (64 if wide else processor.VECTOR_BYTES) // precision.itemsize
    return Loop(body, structure, Signature(reach, array_types, number_count, precision, lanes))


def _build(body: Body, structure: Hashable, signature: Signature) -> bytes:
    """The loop's counts of sums and scatters, and then its object file."""
    frame = Frame(signature)
    sum_count = frame.finish(lambda *place: body(Cursor(frame, *place), structure))
    source = str(frame.module)
    with compiler_lock:
        module, machine = _parsed(source)
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        return _COUNTS.pack(sum_count, frame.scatter_count) + machine.emit_object(module)


def _linked(object_file: bytes) -> Any:
    engine = llvm.create_mcjit_compiler(*_parsed(""))
    engine.set_object_cache(getbuffer_func=lambda module: object_file)
    engine.finalize_object()
    return engine


def _parsed(source: str) -> tuple[Any, Any]:
    """A module, and a new machine for it: an engine takes over the one that it is given."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(processor.NAME, processor.FEATURES, opt=2, jit=True)
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return module, machine

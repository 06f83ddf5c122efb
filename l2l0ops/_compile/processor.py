"""The processor that kernels and loops are compiled for. Numba's settings can name another."""

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core import codegen

NAME: str = llvm.get_host_cpu_name() if numba.config.CPU_NAME is None else numba.config.CPU_NAME
FEATURES: str = (
    codegen.get_host_cpu_features()
    if numba.config.CPU_FEATURES is None
    else numba.config.CPU_FEATURES
)
AVX512 = "+avx512f" in FEATURES.split(",")
#: AVX2 is the widest that the processor has.
AVX2 = "+avx2" in FEATURES.split(",") and not AVX512
#: The width of a vector. A processor with narrower registers takes it in two halves.
VECTOR_BYTES = 64 if AVX512 else 32


def target() -> tuple[object, ...]:
    """All that shapes machine code, apart from its source."""
    return llvmlite.__version__, llvm.llvm_version_info, llvm.get_process_triple(), NAME, FEATURES

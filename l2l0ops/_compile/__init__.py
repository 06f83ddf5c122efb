"""The compilers' plumbing, and the only place that touches Numba's private parts or llvmlite.

============== =====================================================================
``jit``        `Kernel` and `helper`: functions that Numba compiles, and their threads
``simd``       short vectors for those kernels, and ``lookup``, their table look-up
``loops``      a function of one pixel, traced into a vectorised loop
``store``      the cache on disk of both kernels and loops
``processor``  what they are compiled for
``emit``       the vector instructions that both write
``locking``    the compilers' lock, which a fork waits for
============== =====================================================================
"""

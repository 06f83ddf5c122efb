"""Picks the backend for a run."""

from l2l0ops._arrays import Device
from l2l0ops.backends.arrays import ArrayBackend
from l2l0ops.objective.backend import Backend


def choose_backend(device: Device, fused: bool) -> Backend:
    """Compiled loops for NumPy unless ``fused`` is off, and plain array formulas otherwise."""
    if not (fused and device.is_host):
        return ArrayBackend(device)
    # Imported here, so that the other backends work without the compiler.
    from l2l0ops.backends.compiled.backend import CompiledBackend

    return CompiledBackend()

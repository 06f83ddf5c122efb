"""Picks the device and the backend for a run."""

from collections.abc import Iterable
from types import ModuleType

import numpy as np

from l2l0ops._arrays import HOST, Device
from l2l0ops._origin import Origin
from l2l0ops._ranks import Shares
from l2l0ops.backends.arrays import ArrayBackend
from l2l0ops.backends.mpi import MPIBackend
from l2l0ops.objective.backend import Backend


def choose_device(namespace: ModuleType | None, origins: Iterable[Origin]) -> Device:
    """That of the data in ``namespace``. By default, NumPy unless it cannot convert the data."""
    if namespace is None:
        return next((each.device for each in origins if each.device and each.is_confined), HOST)
    if not hasattr(namespace, "asarray"):
        raise TypeError(f"namespace must be an array library, such as torch, got {namespace!r}")
    default = Device.of(namespace.asarray([0.0]))
    if default.xp is np:
        return HOST
    devices = (each.device for each in origins if each.device and each.device.xp is default.xp)
    return next(devices, default)


def choose_backend(device: Device, fused: bool, shares: Shares | None = None) -> Backend:
    """Compiled loops for NumPy unless ``fused`` is off, and plain array formulas otherwise."""
    if shares is not None:
        if not device.is_host:
            raise ValueError("a solve across MPI ranks keeps its vectors in NumPy")
        return MPIBackend(choose_backend(device, fused), shares)
    if not (fused and device.is_host):
        return ArrayBackend(device)
    # Imported here, so that the other backends work without the compiler.
    from l2l0ops.backends.compiled.backend import CompiledBackend

    return CompiledBackend()

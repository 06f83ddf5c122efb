"""The engines that call ASTRA, kept away from the cases where it crashes or is silently wrong."""

import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._compile.jit import thread_count
from l2l0ops.tomography.geometry import Grid, Views, Voxels
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.native import native_engine
from l2l0ops.tomography.native.stack import is_stack

# The views are split in the same way for any number of threads, so sums round in the same way.
_MOST_PARTS = 8
_LEAST_WORK_OF_A_PART = 500_000

# ASTRA keeps the geometry in the GPU's global constants, and releases the GIL while it projects.
_gpu_in_use = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_gpu_in_use.acquire,
        after_in_parent=_gpu_in_use.release,
        after_in_child=_gpu_in_use.release,
    )


class GpuError(RuntimeError, OSError):
    """No GPU, or one that failed. It is the machine's fault, so a command prints no traceback."""


class AstraCpu:
    """ASTRA's ``linear`` and ``line_fanflat`` kernels, with the views split over threads."""

    dtype: np.dtype[Any] = np.dtype(np.float32)

    def __init__(self, grid: Voxels, views: Views) -> None:
        if len(grid.shape) == 3:
            raise ValueError(
                f"engine='astra' has no 3D projector, got a grid of shape {grid.shape}; "
                "use engine='native'"
            )
        _refuse_oblong_pixels("astra", grid)
        astra = require_astra("astra")
        self._image_shape, self._sinogram_shape = grid.shape, views.shape
        self._work = len(views) * grid.shape[0] * grid.shape[1]
        parts = max(1, min(self._work // _LEAST_WORK_OF_A_PART, _MOST_PARTS, len(views)))
        kernel = "line_fanflat" if views.divergent else "linear"
        chunks = [
            slice(n * len(views) // parts, (n + 1) * len(views) // parts) for n in range(parts)
        ]
        self._parts = [(chunk, _Handle(astra, kernel, grid, views[chunk])) for chunk in chunks]

    def forward(self, image: NDArray[Any]) -> NDArray[Any]:
        def project(chunk: slice, handle: _Handle) -> NDArray[Any]:
            return handle.forward(image)

        return np.concatenate(list(self._for_each_part(project)))

    def adjoint(self, sinogram: NDArray[Any]) -> NDArray[Any]:
        def back_project(chunk: slice, handle: _Handle) -> NDArray[Any]:
            return handle.adjoint(sinogram[chunk])

        image = np.zeros(self._image_shape, self.dtype)
        for part in self._for_each_part(back_project):
            image += part
        return image

    def _for_each_part(self, task: Callable[..., NDArray[Any]]) -> Iterator[NDArray[Any]]:
        threads = min(thread_count(self._work), len(self._parts))
        if threads == 1:
            yield from (task(*part) for part in self._parts)
        else:
            with ThreadPoolExecutor(threads) as pool:
                yield from pool.map(lambda part: task(*part), self._parts)


class _Handle:
    """Owns one of ASTRA's projector ids. A running call holds the handle, and so the id.

    Whatever ASTRA leaves unwritten comes back as NaN.
    """

    def __init__(self, astra: ModuleType, kernel: str, grid: Voxels, views: Views) -> None:
        self._table = astra.projector3d if kernel == "cuda3d" else astra.projector
        self._image_shape, self._sinogram_shape = grid.shape, views.shape
        self._id = astra.create_projector(kernel, as_proj_geom(views), as_vol_geom(grid))
        # At exit, another thread might still be projecting.
        weakref.finalize(self, self._table.delete, self._id).atexit = False

    def forward(self, image: NDArray[Any]) -> NDArray[Any]:
        sinogram = np.full(self._sinogram_shape, np.nan, np.float32)
        self._table.direct_FP(self._id, image, out=sinogram)
        return sinogram

    def adjoint(self, sinogram: NDArray[Any]) -> NDArray[Any]:
        image = np.full(self._image_shape, np.nan, np.float32)
        self._table.direct_BP(self._id, sinogram, out=image)
        return image


class AstraCuda:
    """ASTRA's GPU kernels, whose back-projection is only close to the adjoint."""

    dtype: np.dtype[Any] = np.dtype(np.float32)

    def __init__(self, grid: Voxels, views: Views) -> None:
        if len(grid.shape) == 2:
            _refuse_oblong_pixels("cuda", grid)
        astra = require_astra("cuda")
        self._geometry = grid, views
        self._unit = float(grid.step[-1])
        kernel = "cuda" if len(grid.shape) == 2 else "cuda3d"
        self._handle = _Handle(astra, kernel, *_in_pixels(grid, views))

    def forward(self, image: NDArray[Any]) -> NDArray[Any]:
        return self._checked_product("forward", image)

    def adjoint(self, sinogram: NDArray[Any]) -> NDArray[Any]:
        return self._checked_product("adjoint", sinogram)

    def _checked_product(self, direction: str, operand: NDArray[Any]) -> NDArray[Any]:
        """ASTRA raises nothing when the GPU fails, so the result must show that it worked."""
        with _gpu_in_use:
            result = getattr(self._handle, direction)(operand)
        failed = np.isnan(result).any()
        if not failed and not result.any() and operand.any():
            # Zeros are right only if no ray meets the operand, which the CPU can tell.
            on_cpu = getattr(native_engine(*self._geometry, self.dtype), direction)(operand)
            failed = np.abs(on_cpu).max() > 1e-3 * self._unit * np.abs(operand).max()
        if failed:
            raise GpuError(
                "the GPU gave no result for engine='cuda', most often for lack of memory; ASTRA "
                "prints the cause. Free the GPU, use a smaller grid, or use engine='native'."
            )
        result *= self._unit
        return result


ASTRA_ENGINES: dict[str, type[AstraCpu | AstraCuda]] = {"astra": AstraCpu, "cuda": AstraCuda}


def as_planes(engine: str, grid: Voxels, views: Views) -> tuple[Voxels, Views]:
    """The geometry to give this engine. ASTRA's CPU kernels take a stack a slice at a time.

    Its y axis runs the other way in 2D, so the slice and its rays are both mirrored.
    """
    if engine != "astra" or len(grid.shape) == 2 or not is_stack(grid, views):
        return grid, views
    grid, views = grid.plane(), views.plane()
    flip = np.array([-1, 1])
    vectors = (each * flip for each in (views.source, views.corner, views.steps))
    mirrored = Views(views.divergent, views.cells, *vectors)
    return Voxels(grid.shape, grid.first * flip, grid.step * flip), mirrored


def _in_pixels(grid: Voxels, views: Views) -> tuple[Voxels, Views]:
    """The same scan, measured in pixel widths from the grid's middle.

    The GPU tests for square pixels to an absolute 1e-5 in single precision, which large pixels
    and far windows fail by rounding alone.
    """
    unit = grid.step[-1]
    middle = grid.middle()
    step = np.sign(grid.step) if len(grid.shape) == 2 else grid.step / unit
    centred = Voxels(grid.shape, -step * (np.array(grid.shape) - 1) / 2, step)
    source = (views.source - middle) / unit if views.divergent else views.source
    corner = (views.corner - middle) / unit
    return centred, replace(views, source=source, corner=corner, steps=views.steps / unit)


def require_astra(engine: str) -> ModuleType:
    """ASTRA, if this machine can run that engine."""
    try:
        import astra
    except ImportError as error:
        raise ImportError(
            f"engine={engine!r} needs astra-toolbox, which could not be imported ({error}). "
            "Get it with pip install astra-toolbox (x86-64 Linux and Windows, up to Python 3.14), "
            "or else conda install -c conda-forge astra-toolbox. engine='native' works without it."
        ) from error
    # Without a GPU, ASTRA would return zeros in 2D and kill the process in 3D.
    if engine == "cuda" and not astra.use_cuda():
        raise GpuError(
            "engine='cuda' needs an NVIDIA GPU, and ASTRA found none. "
            "engine='native' runs every geometry on the CPU."
        )
    return astra


def _refuse_oblong_pixels(engine: str, grid: Voxels) -> None:
    height, width = np.abs(grid.step)
    if abs(height / width - 1) > 1e-6:
        raise ValueError(
            f"engine={engine!r} needs square pixels, got height {height:g} and width {width:g}; "
            "use engine='native'"
        )


def as_vol_geom(grid: Voxels) -> dict[str, Any]:
    return Grid(grid.shape, spacing=np.abs(grid.step).tolist(), offset=grid.middle().tolist())

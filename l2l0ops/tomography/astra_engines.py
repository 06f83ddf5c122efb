"""The engines that call ASTRA, kept away from the cases where it crashes or is silently wrong."""

import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._compile.jit import thread_count
from l2l0ops.tomography.geometry import Grid, Views, Voxels

# The views are split in the same way for any number of threads, so sums round in the same way.
_MOST_PARTS = 8
_LEAST_WORK_OF_A_PART = 500_000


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
        astra = _import_astra("astra")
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
    """Owns one of ASTRA's projector ids. A running call holds the handle, and so the id."""

    def __init__(self, astra: ModuleType, kernel: str, grid: Voxels, views: Views) -> None:
        self._table = astra.projector3d if kernel == "cuda3d" else astra.projector
        self._image_shape, self._sinogram_shape = grid.shape, views.shape
        self._id = astra.create_projector(kernel, _proj_geom(views), _vol_geom(grid))
        # At exit, another thread might still be projecting.
        weakref.finalize(self, self._table.delete, self._id).atexit = False

    def forward(self, image: NDArray[Any]) -> NDArray[Any]:
        sinogram = np.zeros(self._sinogram_shape, np.float32)
        self._table.direct_FP(self._id, image, out=sinogram)
        return sinogram

    def adjoint(self, sinogram: NDArray[Any]) -> NDArray[Any]:
        image = np.zeros(self._image_shape, np.float32)
        self._table.direct_BP(self._id, sinogram, out=image)
        return image


class AstraCuda(_Handle):
    """ASTRA's GPU kernels, whose back-projection is only close to the adjoint."""

    dtype: np.dtype[Any] = np.dtype(np.float32)

    def __init__(self, grid: Voxels, views: Views) -> None:
        if len(grid.shape) == 2:
            _refuse_oblong_pixels("cuda", grid)
        astra = _import_astra("cuda")
        # Without a GPU, ASTRA would return zeros in 2D and kill the process in 3D.
        if not astra.use_cuda():
            raise RuntimeError(
                "engine='cuda' needs an NVIDIA GPU, and ASTRA found none. "
                "engine='native' runs every geometry on the CPU."
            )
        super().__init__(astra, "cuda" if len(grid.shape) == 2 else "cuda3d", grid, views)


def _import_astra(engine: str) -> ModuleType:
    try:
        import astra
    except ImportError as error:
        raise ImportError(
            f"engine={engine!r} needs astra-toolbox, which could not be imported ({error}). "
            "engine='native' works without it."
        ) from error
    return astra


def _refuse_oblong_pixels(engine: str, grid: Voxels) -> None:
    height, width = np.abs(grid.step)
    if abs(height / width - 1) > 1e-6:
        raise ValueError(
            f"engine={engine!r} needs square pixels, got height {height:g} and width {width:g}; "
            "use engine='native'"
        )


def _vol_geom(grid: Voxels) -> dict[str, Any]:
    return Grid(grid.shape, spacing=np.abs(grid.step).tolist(), offset=grid.middle().tolist())


def _proj_geom(views: Views) -> dict[str, Any]:
    """The views in vector form, made of the plain types that ASTRA insists on."""
    middle = views.corner + (np.array(views.cells) - 1) / 2 @ views.steps
    parts = np.concatenate([views.source[:, None], middle[:, None], views.steps[:, ::-1]], axis=1)
    vectors = np.ascontiguousarray(parts[..., ::-1]).reshape(len(views), -1)
    if len(views.cells) == 1:
        kind = "fanflat_vec" if views.divergent else "parallel_vec"
        return {"type": kind, "DetectorCount": views.cells[0], "Vectors": vectors}
    return {
        "type": "cone_vec" if views.divergent else "parallel3d_vec",
        "DetectorRowCount": views.cells[0],
        "DetectorColCount": views.cells[1],
        "Vectors": vectors,
    }

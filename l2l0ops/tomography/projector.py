"""The X-ray transform as a PyLops operator."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pylops import LinearOperator
from pylops.linearoperator import _AdjointLinearOperator

from l2l0ops._validation import float_array, one_of
from l2l0ops.tomography.angles import checked_angles
from l2l0ops.tomography.astra_engines import (
    ASTRA_ENGINES,
    AstraCpu,
    AstraCuda,
    as_planes,
    require_astra,
)
from l2l0ops.tomography.fourier import Fourier, is_faster
from l2l0ops.tomography.geometry import Views, Voxels, read_pair
from l2l0ops.tomography.geometry.entries import Geometry
from l2l0ops.tomography.geometry.pairing import cell_size_at
from l2l0ops.tomography.native import native_engine


class _Engine(Protocol):
    """Maps finite, C-ordered arrays of its ``dtype`` to new arrays, from any thread."""

    dtype: np.dtype[Any]

    def forward(self, image: NDArray[Any]) -> NDArray[Any]: ...

    def adjoint(self, sinogram: NDArray[Any]) -> NDArray[Any]: ...


_ENGINES: dict[str, Callable[[Voxels, Views, np.dtype[Any]], _Engine]] = {
    "native": native_engine,
    "fourier": Fourier,
    "astra": lambda grid, views, _: AstraCpu(grid, views),
    "cuda": lambda grid, views, _: AstraCuda(grid, views),
}


def checked_engine(engine: str) -> str:
    """The name of an engine that this machine can run."""
    one_of("engine", engine, ("auto", "fastest", *_ENGINES))
    if engine in ASTRA_ENGINES:
        require_astra(engine)
    return engine


def engine_for(engine: str, grid: Voxels, views: Views) -> str:
    """The engine to use where "auto" means the fastest, as it does in `fbp` and `reconstruct`."""
    if engine in _ENGINES:
        return engine
    return "fourier" if is_faster(grid, views) else "native"


def require_suitable(engine: str, grid: Voxels, views: Views) -> None:
    """Raise what an engine would for this geometry. One view shows that, at no cost."""
    if engine in _ENGINES and engine != "native":
        _ENGINES[engine](*as_planes(engine, grid, views[:1]), np.dtype(np.float32))


class Projector(LinearOperator):
    """Line integrals of an image or a volume, in ASTRA's layouts and conventions.

        (R x)ᵢ = ∫ x(t) dt along the ray to the centre of detector pixel i

    Parameters
    ----------
    vol_geom, proj_geom : dict
        ASTRA's dictionaries, from ASTRA itself or from `Grid` and `ParallelBeam`, `FanBeam` or
        `ConeBeam`. The types are ``parallel``, ``fanflat``, ``parallel3d``, ``cone`` and the
        ``_vec`` form of each.
    engine : {"auto", "native", "fourier", "fastest", "astra", "cuda"}
        ``"native"`` is Joseph's method in Numba, for every geometry, and is what ``"auto"``
        picks. ``"fourier"`` is the same model without aliasing, for parallel beams, and is far
        faster on large ones. ``"fastest"`` picks between those two by the sizes. ``"astra"`` is
        ASTRA on the CPU, in 2D only. ``"cuda"`` is ASTRA on a GPU.
    dtype : {"float32", "float64"}
        The precision of the arithmetic; ASTRA's is always single. A product has the dtype that
        NumPy would give for a matrix of this type.

    Attributes
    ----------
    dims : tuple of int
        ``(ny, nx)`` or ``(nz, ny, nx)``.
    dimsd : tuple of int
        ``(views, columns)`` or ``(rows, views, columns)``.
    vol_geom, proj_geom : dict
        Copies of the arguments.
    engine : str
        The engine in use, never ``"auto"`` or ``"fastest"``.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> R = lo.Projector(lo.Grid((4, 4)), lo.ParallelBeam([0.0], columns=4))
    >>> R @ np.ones((4, 4))
    array([[4., 4., 4., 4.]])
    """

    #: RᵀR is close to a convolution, so a circulant preconditioner suits it.
    shift_invariant = True

    def __init__(
        self,
        vol_geom: Geometry,
        proj_geom: Geometry,
        *,
        engine: str = "auto",
        dtype: DTypeLike = "float32",
    ) -> None:
        checked_engine(engine)
        precision = np.dtype(one_of("dtype", np.dtype(dtype).name, ("float32", "float64")))
        grid, views = read_pair(vol_geom, proj_geom)
        if not proj_geom["type"].endswith("_vec"):
            checked_angles(proj_geom["ProjectionAngles"], name="proj_geom['ProjectionAngles']")
        _warn_of_unseen_pixels(grid, views)

        self.vol_geom = copy.deepcopy(dict(vol_geom))
        self.proj_geom = copy.deepcopy(dict(proj_geom))
        self.engine = "native" if engine == "auto" else engine_for(engine, grid, views)
        self.has_exact_adjoint = self.engine != "cuda"
        self._engine = _ENGINES[self.engine](grid, views, precision)
        super().__init__(dtype=precision, dims=grid.shape, dimsd=views.shape, name="R")

    def __reduce__(self) -> tuple[Any, ...]:
        # ASTRA's ids mean nothing to a copy, and the native tables are quick to rebuild.
        rebuild = partial(type(self), engine=self.engine, dtype=self.dtype)
        return rebuild, (self.vol_geom, self.proj_geom)

    def dot(self, x: Any) -> Any:
        _check_operand(x, self.dims, "an image")
        return super().dot(x)

    def _adjoint(self) -> LinearOperator:
        adjoint = _BackProjector(self)
        self._copy_attributes(adjoint, exclude=["dims", "dimsd", "explicit", "name"])
        adjoint.explicit = False
        adjoint.dims = self.dimsd
        adjoint.dimsd = self.dims
        return adjoint

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._product(self._engine.forward, "the image", x.reshape(self.dims))

    def _rmatvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._product(self._engine.adjoint, "the sinogram", x.reshape(self.dimsd))

    def _product(
        self, apply: Callable[[NDArray[Any]], NDArray[Any]], name: str, operand: NDArray[Any]
    ) -> NDArray[Any]:
        values = float_array(name, operand, allow_complex=True)
        result = self._real_product(apply, values.real)
        if values.dtype.kind == "c":
            result = result + 1j * self._real_product(apply, values.imag)
        return result.astype(np.result_type(self.dtype, operand.dtype), copy=False).ravel()

    def _real_product(
        self, apply: Callable[[NDArray[Any]], NDArray[Any]], values: NDArray[Any]
    ) -> NDArray[Any]:
        working = self._engine.dtype
        if values.itemsize > working.itemsize:
            exponent = math.frexp(max(values.max(), -values.min()))[1]
            if abs(exponent) > 40:  # Single precision might overflow, or flush to zero.
                scaled = apply(np.ldexp(values, -exponent).astype(working, order="C"))
                return np.ldexp(scaled, exponent, dtype=np.float64)
        # ASTRA wants even its input writeable, and Numba would compile again for read-only.
        return apply(np.require(values, working, ["C", "A", "W"]))


class _BackProjector(_AdjointLinearOperator):
    """PyLops' adjoint, with the projector's message for a sinogram of the wrong shape."""

    def dot(self, x: Any) -> Any:
        _check_operand(x, self.dims, "a sinogram")
        return super().dot(x)


def _check_operand(operand: object, dims: tuple[int, ...], name: str) -> None:
    """PyLops' own message gives the number of values, which a transposed array has too."""
    if not isinstance(operand, np.ndarray) or operand.ndim == 0:
        return
    accepted = (dims, (math.prod(dims),))
    if operand.shape not in accepted and operand.shape[:-1] not in accepted:
        axes = {
            "an image": ("y, x", "z, y, x"),
            "a sinogram": ("view, column", "row, view, column"),
        }[name][len(dims) - 2]
        raise ValueError(
            f"the projector takes {name} of shape {dims}, as ({axes}), or its "
            f"{math.prod(dims)} values in a row; got shape {operand.shape}"
        )


def _warn_of_unseen_pixels(grid: Voxels, views: Views) -> None:
    """A ray touches two pixels of each row, so a few views with wide cells leave some out."""
    ratio = cell_size_at(grid.middle(), views)[-1] / np.abs(grid.step[-2:]).max()
    if ratio > 2 and (1 - 2 / ratio) ** len(views) > 0.01:
        warnings.warn(
            f"the rays are {ratio:.3g} pixels apart, so with {len(views)} views some pixels lie on "
            "no ray. Use a grid with larger pixels.",
            stacklevel=3,
        )

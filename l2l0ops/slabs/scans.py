"""Preparing a Dask-backed scan, a block of rows at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.slabs.layout import Layout
from l2l0ops.tomography import preprocessing
from l2l0ops.tomography.preprocessing import phase
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded

_DIMS = ("angle", "row", "column")


def lazy_line_integrals(scan: Any) -> Any:
    """`line_integrals` with nothing computed but one row, which gives the attributes."""
    import dask.array

    from l2l0ops.io._unpacking import unpack

    unpack(scan)
    names = [name for name in ("projections", "flats", "darks") if name in scan]
    first = flat_fielded(scan[names].isel(row=[scan.sizes["row"] // 2]).compute())
    if scan["projections"].chunks is None:
        scan = scan.chunk(row=max(scan.chunksizes.get("row", [1])))
    projections = scan["projections"].transpose(*_DIMS)
    layout = Layout.of(projections, "row", scan.sizes["column"] ** 2)
    frames = []
    for name in names:
        variable = scan[name].variable
        others = [dim for dim in variable.dims if dim not in _DIMS[1:]] or ["frame"]
        variable = variable.set_dims((*others, *_DIMS[1:])).chunk({"row": layout.thickness})
        frames.append(layout.cores(variable.data))
    # Each has its own number of frames, so each first axis has its own index.
    indexed = [item for k, array in enumerate(frames) for item in (array, "afd"[k] + "rc")]
    quantity = {**projections.attrs, **scan.attrs}.get("quantity")
    is_timed = "flat_runs" in first.attrs
    times = {name: scan[name].to_numpy() for name in ("frame_number", "flat_number") if is_timed}
    values = dask.array.blockwise(
        partial(_rows, names, quantity, times),
        "arc",
        *indexed,
        concatenate=True,
        token="line-integrals",
        meta=np.empty((0, 0, 0), np.float32),
    )
    return type(first)(values, projections.coords, _DIMS, first.name, first.attrs)


def binned(sinogram: Any, *, columns: int, rows: int) -> Any:
    """`bin_detector`. Chunks, if there are any, must hold whole rows and a multiple of ``rows``."""
    bin_detector = partial(preprocessing.bin_detector, columns=columns, rows=rows)
    if sinogram.chunks is None:
        return bin_detector(sinogram)
    # Two thin stand-ins give the labels of the columns and of the rows.
    across = bin_detector(sinogram[:1, :rows].copy(data=np.zeros((1, rows, sinogram.shape[2]))))
    down = bin_detector(
        sinogram[:1, :, :columns].copy(data=np.zeros((1, sinogram.shape[1], columns)))
    )
    blocks = sinogram.data[:, : down.shape[1] * rows]
    chunks = (blocks.chunks[0], tuple(n // rows for n in blocks.chunks[1]), across.shape[2:])
    values = blocks.map_blocks(bin_detector, chunks=chunks, meta=blocks._meta)
    coords = {"angle": sinogram["angle"], "row": down["row"], "column": across["column"]}
    return type(sinogram)(values, coords, _DIMS, sinogram.name, across.attrs)


def with_phase(
    sinogram: Any, delta_beta: float, energy: float | None, distance: float | None
) -> Any:
    """`retrieve_phase`, which keeps a Dask-backed sinogram lazy, and says what it did."""
    lengths = phase.filter_lengths(sinogram, delta_beta, energy, distance)
    if sinogram.chunks is None:
        result = sinogram.copy(data=phase.phase_filtered(sinogram.values, lengths))
    else:
        reach = math.ceil(phase.REACH * lengths[0])
        result = across_rows(sinogram, lambda stack, _: phase.phase_filtered(stack, lengths), reach)
    note = f"the phase was retrieved with delta/beta = {delta_beta:g}"
    notes = [*sinogram.attrs.get("corrections", "").splitlines(), note]
    return result.assign_attrs(corrections="\n".join(notes), delta_beta=delta_beta)


def across_rows(
    sinogram: Any, change: Callable[[NDArray[Any], NDArray[Any]], NDArray[Any]], reach: int
) -> Any:
    """A lazy change to (angle, row, column) blocks, which is told the indices of their rows.

    Each row of its result may depend on ``reach`` rows on either side.
    """
    import dask.array

    ordered = sinogram.transpose(..., *_DIMS)
    blocks = ordered.data.rechunk({-3: -1, -1: -1, **dict.fromkeys(range(ordered.ndim - 3), 1)})
    count = ordered.sizes["row"]
    rows = dask.array.arange(count, chunks=blocks.chunks[-2:-1])[:, None]
    rows = dask.array.broadcast_to(rows, blocks.shape, blocks.chunks)

    def changed(block: NDArray[Any], indices: NDArray[Any]) -> NDArray[Any]:
        shape = block.shape[-3:]
        return change(block.reshape(shape), indices.reshape(shape)[0, :, 0]).reshape(block.shape)

    depth = {ordered.ndim - 2: min(reach, count)}
    values = dask.array.map_overlap(
        changed, blocks, rows, depth=depth, boundary="none", meta=blocks._meta
    )
    return ordered.copy(data=values.rechunk(ordered.data.chunks)).transpose(*sinogram.dims)


def without_hardening(sinogram: Any, coefficients: tuple[float, ...]) -> Any:
    """`correct_beam_hardening`, which keeps a Dask-backed sinogram lazy."""
    correct = partial(preprocessing.correct_beam_hardening, coefficients=coefficients)
    if sinogram.chunks is None:
        return correct(sinogram)
    return sinogram.copy(data=sinogram.data.map_blocks(correct, meta=sinogram.data._meta))


def _rows(
    names: list[str], quantity: str | None, times: dict[str, NDArray[Any]], *frames: NDArray[Any]
) -> NDArray[Any]:
    import xarray

    variables = {
        name: ((_DIMS[0] if name == "projections" else f"{name} frame", *_DIMS[1:]), values)
        for name, values in zip(names, frames, strict=True)
    }
    scan = xarray.Dataset(variables, times, attrs={"quantity": quantity} if quantity else {})
    return np.asarray(flat_fielded(scan))

"""The warm start of `l2l0ops.tomography.analytic.regularising`, for a volume in slabs.

What a cone leaves unseen is filled in from all along z, so slabs cannot find it alone. Each
transforms its own slices, and the transform along z is made in *pencils*, which hold some
frequencies of all slices. That is the usual transpose method for a distributed Fourier transform.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import scipy.fft

from l2l0ops._arrays import Array
from l2l0ops.backends.halos import cut, joined, runs
from l2l0ops.backends.scattered import Block, Scattered, later, places
from l2l0ops.slabs.layout import widened
from l2l0ops.tomography.analytic.regularising import ITERATIONS, Admm, Surrogate

# Every pencil needs a piece of every slab, so there are as few as take no more memory than a slab.
_SLABS_PER_PENCIL, _FEWEST_PENCILS = 4, 4


def regularised_in_slabs(
    ramp_fbp: Scattered, slabs: Sequence[range], shape: tuple[int, ...], problem: Surrogate
) -> Scattered:
    """For a volume of this ``shape``, without channels."""
    admm = Admm.of(shape, problem)
    depth, height, _ = admm.shape
    cores = runs(depth, len(slabs[0]))
    extents = [widened(core, 1, depth) for core in cores]
    count = max(len(slabs) // _SLABS_PER_PENCIL, min(len(slabs), _FEWEST_PENCILS))
    strips = [slice(run.start, run.stop) for run in runs(height, -(-height // count))]

    def settled(blocks: Iterable[Block]) -> Scattered:
        """Computed now, so that what the next transpose waits for can spill."""
        vector = ramp_fbp.like(blocks)
        vector.pool.values([])
        return vector

    def in_pencils(work: Callable[..., Array], spectra: Scattered, *own: Scattered) -> Scattered:
        return settled(
            later(
                partial(work, admm, rows),
                *(each.blocks[k] for each in own),
                *(later(_strip, block, rows) for block in spectra.blocks),
                at=place,
            )
            for k, (rows, place) in enumerate(zip(strips, places(len(strips)), strict=True))
        )

    def slices_of(pencils: Scattered, slices: range) -> list[Block]:
        return [later(cut, pencil, range(depth), slices) for pencil in pencils.blocks]

    def advanced(x: Scattered, splits: Scattered, iteration: int) -> tuple[Scattered, Scattered]:
        results = [
            later(
                partial(_advanced, admm, iteration, extents[k], cores[k]),
                splits.blocks[k] if splits.blocks else None,
                *slices_of(x, extents[k]),
                at=place,
            )
            for k, place in enumerate(places(len(cores)))
        ]
        splits = x.like(later(operator.getitem, each, 1) for each in results)
        return settled(later(operator.getitem, each, 0) for each in results), splits

    data = in_pencils(_data, settled(ramp_fbp.each(partial(_transformed, admm))))
    splits = zero = ramp_fbp.like(())
    x = in_pencils(partial(_solved, 0), zero, data)
    for iteration in range(1, ITERATIONS):
        x, splits = advanced(x, splits, iteration)
        x = in_pencils(partial(_solved, iteration), x, data)
    return ramp_fbp.like(
        later(partial(_image, shape, problem.contrast), *slices_of(x, slab), at=place)
        for slab, place in zip(slabs, places(len(slabs)), strict=True)
    )


def _strip(spectrum: Array, rows: slice) -> Array:
    return spectrum[:, rows].copy()


def _transformed(admm: Admm, slab: Array) -> Array:
    padding = [(0, fast - n) for fast, n in zip(admm.shape[1:], slab.shape[1:], strict=True)]
    padded = np.pad(slab / admm.problem.contrast, [(0, 0), *padding], mode="symmetric")
    return np.asarray(scipy.fft.dctn(padded, axes=(1, 2), overwrite_x=True))


def _data(admm: Admm, rows: slice, *parts: Array) -> Array:
    pencil = joined(*parts)
    pencil = np.pad(pencil, [(0, admm.shape[0] - len(pencil)), (0, 0), (0, 0)], mode="symmetric")
    return admm.symbols(rows).data(scipy.fft.dct(pencil, axis=0, overwrite_x=True))


def _solved(iteration: int, admm: Admm, rows: slice, data: Array, *parts: Array) -> Array:
    """A pencil of the next x, from the penalties' side of the system, which at first is zero."""
    spectrum = scipy.fft.dct(joined(*parts), axis=0) if parts else np.zeros_like(data)
    admm.symbols(rows).divide(spectrum, np.require(data, requirements="W"), admm.penalty(iteration))
    return np.asarray(scipy.fft.idct(spectrum, axis=0, overwrite_x=True))


def _advanced(
    admm: Admm, iteration: int, extent: range, core: range, earlier: Array | None, *parts: Array
) -> tuple[Array, Array]:
    """The transformed slices of the penalties' side, and the new splits."""
    room, splits = admm.room(len(extent)), admm.splits(len(extent))
    x = room[:, : admm.shape[1], : admm.shape[2]]
    x[...] = _slices(parts)
    if earlier is not None:  # A task's inputs must stay as they are.
        splits[...] = earlier
    admm.advance(room, splits, iteration)
    return scipy.fft.dctn(cut(x, extent, core), axes=(1, 2), overwrite_x=True), splits


def _image(shape: tuple[int, ...], contrast: float, *parts: Array) -> Array:
    return _slices(parts)[:, : shape[1], : shape[2]] * np.float32(contrast)


def _slices(strips: Sequence[Array]) -> Array:
    spectra = np.concatenate(strips, axis=1)
    return np.asarray(scipy.fft.idctn(spectra, axes=(1, 2), overwrite_x=True))

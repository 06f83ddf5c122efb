"""A lazy input with its weights, cut into slabs, and what one pass over it shows."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._identity import Job, arrays_in, digest, labels_of
from l2l0ops._misfit import users_stacklevel
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.laziness import is_lazy
from l2l0ops.tuning.samples import check_weight_dims, is_labelled, report_masking

if TYPE_CHECKING:
    import dask.array
    import xarray as xr


class Survey(NamedTuple):
    """What holds for the whole volume.

    Attributes
    ----------
    job
        The digest of every value, weight and setting, so that no store goes on with others.
    used
        For each slice, the number of finite samples with a weight above zero.
    measures
        For each slab, what the recipe asked to be measured.
    """

    job: str
    used: Array
    measures: list[Array]


@dataclass(frozen=True, eq=False)
class Volume:
    """``data`` is Dask-backed, and any ``weights`` have its shape."""

    name: str
    data: "xr.DataArray"
    weights: "dask.array.Array | None"
    layout: Layout

    @property
    def arrays(self) -> list["dask.array.Array"]:
        return [self.data.data] + ([] if self.weights is None else [self.weights])

    def survey(self, job: Job, measure: Callable[[Array], Array]) -> Survey:
        """Read everything once, a slab at a time. ``measure`` sees NaN for masked samples."""
        import dask

        logger = logging.getLogger("l2l0ops")
        logger.info("Reading the %s once, to choose its parameters", self.name)
        blocks = [_blocks(self.layout.cores(array)) for array in self.arrays]
        inspect = dask.delayed(_inspect)
        tasks = [inspect(measure, self.layout.axis, *slab) for slab in zip(*blocks, strict=True)]
        if self.weights is not None:
            job = {**job, "weights": self.weights}
        # Optimised apart, the two would each read the input for themselves.
        found, digests = dask.compute(tasks, _digests(job), optimize_graph=False)
        counts, unknown, measures = zip(*found, strict=True)
        used = np.concatenate(counts)
        report_masking(
            self.name,
            self.data.size,
            sum(unknown),
            any_left=bool(used.any()),
            stacklevel=users_stacklevel() + 1,
        )
        return Survey(digest(digests), used, list(measures))

    def load(self, index: tuple[Any, ...]) -> list[Array]:
        """A part of the values, and of the weights if there are any."""
        import dask

        return list(dask.compute(*(array[index] for array in self.arrays)))


def lazy_weights(
    weights: Any, data: "xr.DataArray", channel: int | None
) -> "dask.array.Array | None":
    """``weights`` as a Dask array shaped like ``data``. One set may serve all channels."""
    import dask.array

    if weights is None:
        return None
    if is_labelled(weights):
        check_weight_dims(weights, data)
        sizes = {dim: max(data.chunksizes[dim]) for dim in weights.dims}
        weights = weights.variable.chunk(sizes).set_dims(data.dims).data
    elif not hasattr(weights, "__dask_graph__"):
        weights = np.ma.filled(weights, 0)
    if weights.dtype.kind not in "biuf":
        raise TypeError(f"weights must hold real numbers, got dtype {weights.dtype}")
    if channel is not None and weights.ndim == data.ndim - 1:
        weights = np.expand_dims(weights, channel)
    try:
        weights = dask.array.broadcast_to(dask.array.asarray(weights), data.shape)
    except ValueError:
        raise ValueError(f"weights must fit the shape {data.shape}, got {weights.shape}") from None
    return weights.rechunk(data.chunks, method="tasks")


def is_used(values: Array, weights: Array | None) -> Array:
    known = np.isfinite(values)
    return known if weights is None else known & (weights > 0)


def _blocks(array: "dask.array.Array") -> list[object]:
    return list(array.to_delayed(optimize_graph=False).ravel())


def _digests(value: Any) -> object:
    """The digest of each part of a job. Those of a lazy array's chunks are yet to be computed."""
    import dask

    if is_lazy(value) and is_labelled(value):
        arrays = [each if each.chunks else each.chunk("auto") for each in arrays_in(value).values()]
        return [digest(labels_of(value)), *(_digests(each.data) for each in arrays)]
    if is_lazy(value):
        return list(map(dask.delayed(digest), _blocks(value)))
    if isinstance(value, Mapping) and not is_labelled(value):
        return {name: _digests(part) for name, part in value.items() if part is not None}
    return digest(value)


def _inspect(
    measure: Callable[[Array], Array], axis: int, values: Array, weights: Array | None = None
) -> tuple[Array, int, Array]:
    """The samples in use in each slice, the number that are not finite, and the measure."""
    if weights is not None and (bad := weights[~(np.isfinite(weights) & (weights >= 0))]).size:
        raise ValueError(f"weights must be finite and not negative, got {bad[0]}")
    used = is_used(values, weights)
    wanted = values.size if weights is None else np.count_nonzero(weights)
    others = tuple(other for other in range(values.ndim) if other != axis)
    masked = np.where(used, values.astype(np.result_type(values, np.float32), copy=False), np.nan)
    return used.sum(others), int(wanted - np.count_nonzero(used)), measure(masked)

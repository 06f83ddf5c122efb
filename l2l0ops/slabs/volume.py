"""A lazy input with its weights, cut into slabs, and what one pass over it shows."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.slabs.layout import Layout
from l2l0ops.tuning.samples import check_weight_dims, is_labelled, report_masking


class Survey(NamedTuple):
    """What holds for the whole volume.

    Attributes
    ----------
    digest
        Of every value and weight, so that no store is continued with other data.
    used
        For each slice, the number of finite samples with a weight above zero.
    measures
        For each slab, what the recipe asked to be measured.
    """

    digest: str
    used: NDArray[np.intp]
    measures: list[Any]


@dataclass(frozen=True, eq=False)
class Volume:
    """``data`` is a Dask-backed DataArray, and ``weights`` a Dask array of its shape, or None."""

    name: str
    data: Any
    weights: Any
    layout: Layout

    @property
    def arrays(self) -> list[Any]:
        return [self.data.data] + ([] if self.weights is None else [self.weights])

    def survey(self, measure: Callable[[NDArray[Any]], Any]) -> Survey:
        """Read everything once, a slab at a time. ``measure`` sees NaN for masked samples."""
        import dask

        logging.getLogger("l2l0ops").info(
            "Reading the %s once, to choose its parameters", self.name
        )
        blocks = [self.layout.cores(array).to_delayed().ravel() for array in self.arrays]
        inspect = dask.delayed(_inspect)
        tasks = [inspect(measure, self.layout.axis, *slab) for slab in zip(*blocks, strict=True)]
        digests, used, unknown, measures = zip(*dask.compute(*tasks), strict=True)
        any_left = any(counts.any() for counts in used)
        report_masking(self.name, self.data.size, sum(unknown), any_left=any_left, stacklevel=5)
        digest = hashlib.sha256(b"".join(digests)).hexdigest()
        return Survey(digest, np.concatenate(used), list(measures))

    def load(self, index: tuple[Any, ...]) -> tuple[Any, NDArray[Any] | None]:
        """A part of the data with its labels, and its weights."""
        import dask

        values, *weights = dask.compute(*(array[index] for array in self.arrays))
        return self.data[index].copy(data=values), weights[0] if weights else None


def lazy_weights(weights: Any, data: Any, channel: int | None) -> Any:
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


def without_unknown(values: NDArray[Any], weights: NDArray[Any] | None) -> NDArray[Any] | None:
    """Weights that mask what is not finite. The survey has warned of that once for all."""
    known = np.isfinite(values)
    return weights if known.all() else known if weights is None else weights * known


def _inspect(
    measure: Callable[[NDArray[Any]], Any],
    axis: int,
    values: NDArray[Any],
    weights: NDArray[Any] | None = None,
) -> tuple[bytes, NDArray[np.intp], int, Any]:
    digest = hashlib.sha256(f"{values.dtype} {values.shape}".encode())
    digest.update(np.ascontiguousarray(values).data)
    wanted: Any = True
    if weights is not None:
        if (bad := weights[~(np.isfinite(weights) & (weights >= 0))]).size:
            raise ValueError(f"weights must be finite and not negative, got {bad[0]}")
        digest.update(np.ascontiguousarray(weights, float).data)
        wanted = weights > 0
    known = np.isfinite(values)
    used = known & wanted
    others = tuple(other for other in range(values.ndim) if other != axis)
    masked = np.where(used, values.astype(np.result_type(values, np.float32), copy=False), np.nan)
    return digest.digest(), used.sum(others), int(np.sum(~known & wanted)), measure(masked)

"""The Dask array whose blocks are solved slabs."""

import contextlib
import gc
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from numpy.typing import NDArray

from l2l0ops._scheduler import REQUESTS, SOLVED_PREFIX, Request
from l2l0ops.slabs.allocator import return_freed_memory, reuse_freed_memory
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.volume import Survey, Volume
from l2l0ops.tuning.job import solve_as_given
from l2l0ops.tuning.parameters import (
    SLABS_ATTRIBUTE,
    Parameters,
    as_parameters,
    as_record,
    overlaid,
)
from l2l0ops.tuning.problem import Labels, Problem

if TYPE_CHECKING:
    import xarray as xr

_RECORD_VERSION = 1
# The version of a job's identity, not of the package: changing it orphans unfinished stores.
_IDENTITY_VERSION = "0.1.0"
_WORTH_COLLECTING = 2**18

#: Poses the problem of a slab from its values, its weights or None, and its extent.
Poser = Callable[[NDArray[Any], NDArray[Any] | None, range], tuple[Problem, Labels]]
#: Repeats a recipe's call with these parameters, and the other choices in these attributes.
Repeat = Callable[[Parameters, Mapping[str, Any]], "xr.DataArray"]


def solved(
    volume: Volume,
    survey: Survey,
    pose: Poser,
    settings: dict[str, Any],
    shape: tuple[int, ...],
    dtype: Any,
    *,
    given: Parameters | None = None,
    again: Repeat | None = None,
) -> Any:
    """The lazy result.

    Parameters
    ----------
    settings
        All that it depends on besides the volume. Unfinished stores hold their digest, so a new
        setting must be left out while it has its default.
    given, again
        The user's parameters, and how to repeat the call. With them, a store that was begun with
        other automatic choices, such as those of an earlier version, goes on with its own.
    """
    import dask.array

    layout = volume.layout
    slabs = range(len(layout))
    empty = [slab for slab in slabs if not survey.used[layout.extent(slab)].any()]
    if empty:
        warnings.warn(
            f"{len(empty)} of the {len(layout)} slabs of {volume.name}, the first from slice "
            f"{layout.core(empty[0]).start}, have no sample to go by, and are NaN in the result",
            stacklevel=4,
        )
    chunks: list[Any] = [(length,) for length in shape]
    chunks[layout.axis] = tuple(len(layout.core(slab)) for slab in slabs)
    name = job_name(survey.digest, layout, settings)
    solver = _Solver(pose, layout, frozenset(empty), shape, dtype)
    if again is not None:
        fixed = given or Parameters()
        REQUESTS[solver] = Request(name, name, _as_recorded(fixed), partial(_repeat, again, fixed))
    return dask.array.map_blocks(
        solver,
        *map(layout.extents, volume.arrays),
        name=name,
        chunks=tuple(chunks),
        meta=np.empty((0,) * len(shape), dtype),
    )


def record(layout: Layout, **choices: Any) -> dict[str, str]:
    """The attribute that says how a volume was split."""
    values = {"version": _RECORD_VERSION, "thickness": layout.thickness, "overlap": layout.overlap}
    return {SLABS_ATTRIBUTE: json.dumps(values | choices)}


def job_name(digest: str, layout: Layout, settings: dict[str, Any]) -> str:
    """What stands for the result in any process, which is how a store knows its job."""
    slabs = (
        f"Layout(axis={layout.axis}, length={layout.length}, "
        f"thickness={layout.thickness}, overlap={layout.overlap})"
    )
    identity = json.dumps([_IDENTITY_VERSION, digest, slabs, _rounded(settings)])
    return SOLVED_PREFIX + hashlib.sha256(identity.encode()).hexdigest()[:32]


def _as_recorded(given: Parameters) -> dict[str, object]:
    return {
        name: value for name, value in json.loads(as_record(given)).items() if name != "version"
    }


def _repeat(again: Repeat, given: Parameters, attrs: Mapping[str, Any]) -> Any:
    earlier = as_parameters(SimpleNamespace(attrs=attrs))
    return again(overlaid(earlier, given), attrs).data


def _rounded(value: Any) -> Any:
    """``value`` for JSON, without the last digits, which vary with the number of threads."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return f"{value:.5g}" if isinstance(value, float) else value


@contextlib.contextmanager
def alone_on_a_thread(*, collect: bool = True) -> Iterator[None]:
    """Dask runs a slab on each of its threads. One for a slab also rounds alike everywhere."""
    threads = numba.get_num_threads()  # The setting belongs to the calling thread.
    numba.set_num_threads(1)
    reuse_freed_memory()
    try:
        yield
    finally:
        numba.set_num_threads(threads)
    if collect:
        gc.collect()  # Operators and solvers hold their vectors in cycles.
    return_freed_memory()


class _Solver:
    def __init__(
        self,
        pose: Poser,
        layout: Layout,
        empty: frozenset[int],
        shape: tuple[int, ...],
        dtype: Any,
    ) -> None:
        self._pose, self._layout, self._empty = pose, layout, empty
        self._shape, self._dtype = shape, dtype

    def __call__(self, values: NDArray[Any], weights: Any = None, block_id: Any = None) -> Any:
        layout, slab = self._layout, block_id[self._layout.axis]
        core, extent = layout.core(slab), layout.extent(slab)
        if slab in self._empty:
            shape = [*self._shape[: layout.axis], len(core), *self._shape[layout.axis + 1 :]]
            return np.full(shape, np.nan, self._dtype)
        with alone_on_a_thread(collect=values.size > _WORTH_COLLECTING):
            image = self._solved(values, weights, extent)
        inner = layout.index(core.start - extent.start, core.stop - extent.start)
        return np.array(np.asarray(image)[inner], self._dtype, order="C")

    def _solved(self, values: NDArray[Any], weights: Any, extent: range) -> Any:
        problem, labels = self._pose(values, weights, extent)
        return labels.present(solve_as_given(problem), Parameters())

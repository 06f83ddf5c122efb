"""The one runner of slabs: from a sample and a plan to a lazy result that a store can resume."""

import gc
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops._identity import digest
from l2l0ops._misfit import users_stacklevel, with_misfits
from l2l0ops._scheduler import ON_SLABS, REQUESTS, SOLVED_PREFIX, Request, require_task_memory
from l2l0ops._threads import one_thread
from l2l0ops.slabs.layout import Layout
from l2l0ops.tuning.choice import choose
from l2l0ops.tuning.forecast import announce_slabs
from l2l0ops.tuning.parameters import (
    ATTRIBUTE,
    SLABS_ATTRIBUTE,
    Parameters,
    as_parameters,
    as_record,
    as_text,
    given_in,
    recorded,
)
from l2l0ops.tuning.problem import Problem

if TYPE_CHECKING:
    import dask.array
    import xarray as xr

Attrs = Mapping[str, Any]
Key = tuple[str | int, ...]
#: Each task is a function, and then lists of the keys whose results it takes.
Graph = dict[Key, tuple[Any, ...]]

_RECORD_VERSION = 1
# A collection takes about as long as solving this many values.
_WORTH_COLLECTING = 2**17


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """How a result is put together from slabs.

    Attributes
    ----------
    labels
        The result's shape, type, coordinates and attributes. Its values are never computed.
    graph
        Gives the tasks for a name. That of the key ``(name, k)`` returns the core of slab k, or
        None if that has no sample.
    sources
        The Dask arrays whose blocks the tasks take.
    slab_bytes
        The memory for the largest slab.
    unknowns, prepared
        For the forecast: the values that all tasks solve for, and the samples that they prepare.
    empty
        The slabs that have no sample.
    notes
        What the result records about its slabs, besides their layout.
    """

    layout: Layout
    labels: "xr.DataArray"
    graph: Callable[[str], Graph]
    sources: Sequence["dask.array.Array"]
    slab_bytes: float
    unknowns: float = 0
    prepared: float = 0
    empty: Sequence[int] = ()
    notes: Mapping[str, int] = field(default_factory=dict)


def run_in_slabs(
    job: str,
    given: Parameters,
    sample: Problem | None,
    plan_for: Callable[[Parameters, Attrs], Plan],
    *,
    show: bool = False,
) -> "xr.DataArray":
    """The lazy result, with parameters that are chosen on the ``sample`` if there is one.

    ``job`` is the digest of the input and the settings. ``plan_for`` takes the parameters, and
    the attributes of a store that is being continued, whose choices it must keep.
    """
    parameters = given
    if sample is not None:
        parameters, misfits = choose(sample, show=show)
    plan = plan_for(parameters, {})
    layout = plan.layout
    require_slab_memory(plan.slab_bytes, layout)
    attrs = recorded(plan.labels.attrs, parameters)
    if sample is not None:
        attrs = with_misfits(attrs, misfits)
        announce_slabs(sample, plan.unknowns, plan.slab_bytes, len(layout), plan.prepared)
    if plan.empty:
        warnings.warn(
            f"{len(plan.empty)} of the {len(layout)} slabs, the first from slice "
            f"{layout.core(plan.empty[0]).start}, have no sample to go by, and are NaN",
            stacklevel=users_stacklevel(),
        )

    values, anchor = _assembled(job, plan, parameters)
    fixed = {k: v for k, v in json.loads(as_record(given)).items() if k != "version"}
    REQUESTS[anchor] = Request(values.name, job, fixed, partial(_as_recorded, job, plan_for))
    record = {"version": _RECORD_VERSION, "thickness": layout.thickness, "overlap": layout.overlap}
    attrs[SLABS_ATTRIBUTE] = json.dumps(record | dict(plan.notes))
    labels = plan.labels
    return type(labels)(values, labels.coords, labels.dims, labels.name, attrs)


def require_slab_memory(nbytes: float, layout: Layout, besides: str = "its overlap") -> None:
    if listener := ON_SLABS.get():
        listener(len(layout), nbytes)
    require_task_memory(
        nbytes,
        tasks=len(layout),
        what=f"A slab of {max(layout.widths)} slices, with {besides},",
        advice=f"make the slabs thinner, with .chunk({layout.dim}=N) or --slab N, or bin the data",
    )


def on_one_thread(solve: Callable[..., Array | None], *arguments: object) -> Array | None:
    with one_thread():
        values = solve(*arguments)
    if values is not None and values.size > _WORTH_COLLECTING:
        gc.collect()  # Operators and solvers hold their vectors in cycles.
    return values


def _as_recorded(
    job: str, plan_for: Callable[[Parameters, Attrs], Plan], attrs: Attrs
) -> "dask.array.Array":
    parameters = as_parameters(SimpleNamespace(attrs=attrs) if ATTRIBUTE in attrs else None)
    return _assembled(job, plan_for(parameters, attrs), parameters)[0]


def _assembled(job: str, plan: Plan, parameters: Parameters) -> tuple["dask.array.Array", object]:
    """The Dask array whose blocks are the slabs, and an object that lives as long as it does."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    layout, labels = plan.layout, plan.labels
    # Dask takes equal names for equal values. The last digits vary with the number of threads.
    choices = given_in(parameters) | {"center": labels.attrs.get("center")}
    rounded = {name: as_text(each) for name, each in choices.items() if isinstance(each, float)}
    name = SOLVED_PREFIX + digest([job, layout.thickness, choices | rounded])[:32]

    graph = plan.graph(name)
    for slab, thickness in enumerate(layout.thicknesses):
        solve, *inputs = graph.pop((name, slab))
        shape = (*labels.shape[: layout.axis], thickness, *labels.shape[layout.axis + 1 :])
        task = partial(_block, shape, labels.dtype, solve)
        graph[name, *layout.block(slab, labels.ndim)] = (task, *inputs)
    layers = HighLevelGraph.from_collections(name, graph, dependencies=plan.sources)  # type: ignore[arg-type]
    chunks: list[tuple[int, ...]] = [(length,) for length in labels.shape]
    chunks[layout.axis] = layout.thicknesses
    meta = np.empty((0,) * labels.ndim, labels.dtype)
    return dask.array.Array(layers, name, tuple(chunks), meta=meta), task


def _block(
    shape: tuple[int, ...], dtype: DType, solve: Callable[..., Array | None], *inputs: object
) -> Array:
    values = solve(*inputs)
    return np.full(shape, np.nan, dtype) if values is None else np.ascontiguousarray(values, dtype)

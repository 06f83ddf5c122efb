"""The report of a volume that was solved in slabs, drawn from a few planes of it."""

import json
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from l2l0ops._misfit import ATTRIBUTE as MISFITS_ATTRIBUTE
from l2l0ops.tuning.parameters import SLABS_ATTRIBUTE, as_parameters, given_in

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def slab_report(image: "xr.DataArray", title: str) -> "Figure":
    """Three planes through the middle, the steps from slice to slice, and what was chosen."""
    from matplotlib.figure import Figure

    spatial = [dim for dim in image.dims if dim != "channel"]
    volume = image.isel({dim: image.sizes[dim] // 2 for dim in spatial[1:-2]})
    along, down, across = (dim for dim in volume.dims if dim != "channel")
    planes = {
        dim: volume.isel({dim: volume.sizes[dim] // 2}).compute() for dim in (along, down, across)
    }
    planes = {dim: each.mean("channel") if each.ndim == 3 else each for dim, each in planes.items()}
    values = np.concatenate([plane.values.ravel() for plane in planes.values()])
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.2, 99.8]) if known.size else (0, 1)
    thickness = json.loads(image.attrs.get(SLABS_ATTRIBUTE, "{}")).get("thickness", len(image))
    borders = np.arange(thickness, volume.sizes[along], thickness) - 0.5

    figure = Figure(figsize=(15, 9), layout="constrained")
    figure.suptitle(f"{title}: {len(borders) + 1} slabs of {thickness} slices", parse_math=False)
    panels = figure.subplot_mosaic("abc;dde", height_ratios=[3, 2])
    for axes, (dim, plane) in zip(panels.values(), planes.items(), strict=False):
        shown = axes.imshow(plane, cmap="gray", vmin=low, vmax=high)
        axes.set_title(f"{dim} index {volume.sizes[dim] // 2}")
        axes.set_ylabel(f"{plane.dims[0]} index")
        axes.set_xlabel(f"{plane.dims[1]} index")
    figure.colorbar(shown, ax=panels["c"], label=image.attrs.get("units", ""))

    sides = np.hstack([planes[down], planes[across]]).astype(float)
    steps = np.sqrt(np.mean(np.square(np.diff(sides, axis=0)), axis=1))
    axes = panels["d"]
    axes.plot(np.arange(len(steps)) + 0.5, steps, color="black", linewidth=1)
    for border in borders:
        axes.axvline(border, color="tab:orange", linewidth=0.5, zorder=0)
    axes.set_title("A seam would show as a peak on a line, where two slabs meet")
    axes.set_xlabel(f"{along} index")
    axes.set_ylabel("Root mean square step between slices")
    panels["e"].set_axis_off()
    panels["e"].text(0, 1, _summary(image), va="top", family="monospace", size=8, parse_math=False)
    return figure


def _summary(image: "xr.DataArray") -> str:
    lines = [
        f"{name:18}{value:.4g}" if isinstance(value, float) else f"{name:18}{value}"
        for name, value in given_in(as_parameters(image)).items()
    ]
    notes = [f"Corrected: {line}" for line in image.attrs.get("corrections", "").splitlines()]
    misfits = json.loads(image.attrs.get(MISFITS_ATTRIBUTE, "{}")).get("misfits", [])
    notes += [f"Misfit: {misfit['cause']}" for misfit in misfits]
    lines += [line for note in notes for line in textwrap.wrap(note, 64)]
    return "\n".join(lines)

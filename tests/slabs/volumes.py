"""Small volumes and scans, and what the tests do to the tasks that solve them."""

import contextlib
import logging
import os
import signal
import time
from unittest import mock

import numpy as np
import xarray as xr
import zarr

import l2l0ops as lo
from l2l0ops.tomography.phantom import random_phantom
from l2l0ops.tuning.schedule import Effort

SHAPE = (48, 24, 24)
# With no search, and few iterations.
CHEAP = {
    "noise": 0.05,
    "outlier_delta": np.inf,
    "convex_weight": 0.3,
    "convex_delta": 0.02,
    "hessian_weight": 0,
    "sparsity_weight": 0,
    "nonconvex_weight": 0,
}


def phantom(shape=SHAPE):
    return random_phantom(lo.Grid(shape), seed=1)


def labelled(values, dims=("z", "y", "x")):
    return xr.DataArray(np.asarray(values, np.float32), dims=dims)


def noisy_volume(shape=SHAPE, *, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.05, shape)
    return labelled(phantom(shape).image(lo.Grid(shape)) + noise)


def counted_scan(shape=SHAPE, *, columns=None, offset=1.3, views=24):
    """Counts with flats and darks, from a detector whose middle is ``offset`` off the axis."""
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, views, endpoint=False)
    rows, columns = shape[0], columns or shape[2]
    beam = lo.ParallelBeam(angles, rows=rows, columns=columns, center=(columns - 1) / 2 + offset)
    light = 20_000 * np.exp(-0.1 * phantom(shape).sinogram(beam).swapaxes(0, 1))
    frames = {
        "projections": ("angle", light),
        "flats": ("flat", np.full((4, rows, columns), 20_000)),
        "darks": ("dark", np.zeros((3, rows, columns))),
    }
    variables = {
        name: ((dim, "row", "column"), rng.poisson(mean + 100).astype(np.uint16))
        for name, (dim, mean) in frames.items()
    }
    coords = {"angle": angles, "row": np.arange(rows), "column": np.arange(columns)}
    attrs = {"quantity": "counts", "beam": "parallel", "cell_width": 0.5, "cell_height": 0.75}
    return xr.Dataset(variables, coords, attrs)


def distance(image, reference):
    return float(
        np.linalg.norm(np.asarray(image) - np.asarray(reference)) / np.linalg.norm(reference)
    )


def seam(image, reference, thickness):
    """The error in the steps across the slabs' borders, over the reference's root mean square."""
    steps = np.diff(np.asarray(image) - np.asarray(reference), axis=0)[thickness - 1 :: thickness]
    return float(np.sqrt(np.mean(steps**2) / np.mean(np.asarray(reference) ** 2)))


def finished(store):
    return np.flatnonzero(zarr.open_array(store / "finished", mode="r")[:]).tolist()


def stamps(store, slabs):
    """What changes if one of these slabs is written again."""
    files = [store / "image" / "c" / str(slab) / "0" / "0" for slab in slabs]
    return [(file.stat().st_ino, file.stat().st_mtime_ns) for file in files]


def watched(image, store):
    """``image``, with each solved slab noted in a log and open to the files named below."""
    return image.copy(data=image.data.map_blocks(_watch, store, meta=image.data._meta))


def solved_slabs(store):
    """The slabs that were solved since the last call."""
    notes = list(store.parent.glob("solved-*"))
    for note in notes:
        note.unlink()
    return sorted(int(note.name.split("-")[1]) for note in notes)


def few_iterations():
    """A context in which every stage takes a few steps, however little they gain."""
    effort = Effort(tolerance=0, soft=2, start=2, early=1, last=4)
    return mock.patch.object(Effort, "times", return_value=effort)


@contextlib.contextmanager
def at_iteration(words, act):
    """Call ``act`` when a coupled solve logs a line that ends in these words."""

    def watch(record):
        if record.getMessage().endswith(words):
            act()
        return True

    logger = logging.getLogger("l2l0ops")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(watch)
    try:
        yield
    finally:
        logger.removeFilter(watch)
        logger.setLevel(level)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def _watch(values, store, block_id=None):
    folder = store.parent
    (folder / f"solved-{block_id[0]}-{time.time_ns()}").touch()
    if len(finished(store)) < 2:
        return values
    if (folder / "hang").exists():
        (folder / f"hanging-{os.getpid()}").touch()
        wait_for(lambda: not (folder / "hang").exists())
        raise RuntimeError("the slab was abandoned")
    if (folder / "fail").exists():
        raise RuntimeError("the slab failed")
    try:
        (folder / "die").unlink()
    except FileNotFoundError:
        return values
    done = finished(store)
    (folder / "before").write_text(repr((done, stamps(store, done))))
    time.sleep(1)  # So that the client has heard of them.
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return values

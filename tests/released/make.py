"""Writes a release's folder, with that release installed: ``python -m tests.released.make v2``.

The files stand for what users have on their disks, so they are never written again. This script
stays to show what they hold.
"""

import contextlib
import itertools
import json
import shutil
import signal
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.ndimage
import xarray as xr

import l2l0ops as lo
from l2l0ops.io._store import Store
from l2l0ops.solvers.descent import Descent
from l2l0ops.tuning.parameters import as_record
from tests.released import interface, runs

GEOMETRY = """version = 1
beam = "cone"
cell_width = 0.2
cell_height = 0.25
source_origin = 100.0
origin_detector = 50.0
center = 7.25
center_row = 10.5
"""


def chords(angles, columns, discs):
    """The line integrals of discs (x, y, radius, level) in a parallel beam."""
    cells = np.arange(columns) - (columns - 1) / 2
    total = np.zeros((len(angles), columns))
    for x, y, radius, level in discs:
        offset = cells - (x * np.cos(angles) + y * np.sin(angles))[:, None]
        total += 2 * level * np.sqrt(np.maximum(radius**2 - offset**2, 0))
    return total


def write_inputs():
    rng = np.random.default_rng(0)
    truth = np.zeros((24, 28))
    truth[4:14, 5:17] = 1
    truth[11:21, 13:24] += 0.5
    psf = np.outer([1, 2, 1], [1, 2, 1]) / 16
    volume = np.zeros((24, 12, 12))
    volume[3:19, 3:9, 2:8] = 1
    angles = np.arange(30) * np.pi / 30
    sinogram = chords(angles, 24, [(0.5, 0, 9, 0.05), (3, 2, 3, 0.05)])
    arrays = {
        "noisy": truth + rng.normal(0, 0.1, truth.shape),
        "blurred": scipy.ndimage.convolve(truth, psf) + rng.normal(0, 0.02, truth.shape),
        "volume": volume + rng.normal(0, 0.1, volume.shape),
        "sinogram": sinogram + rng.normal(0, 0.01, sinogram.shape),
    }
    arrays = {name: values.astype("f4") for name, values in arrays.items()}
    np.savez_compressed("inputs.npz", psf=psf, angles=angles, **arrays)

    angles = np.arange(20) * np.pi / 20
    rows = [chords(angles, 16, [(0, 0, 6, 0.06), (2, 1, 1 + row / 12, 0.06)]) for row in range(24)]
    counts = rng.poisson(100 + 20000 * np.exp(-np.stack(rows, axis=1))).astype("u2")
    scan = xr.Dataset(
        {
            "projections": (("angle", "row", "column"), counts),
            "flats": (("flat", "row", "column"), rng.poisson(20100, (2, 24, 16)).astype("u2")),
            "darks": (("dark", "row", "column"), rng.poisson(100, (2, 24, 16)).astype("u2")),
        },
        {"angle": ("angle", angles, {"units": "rad"})},
        {"quantity": "counts"},
    )
    scan.to_netcdf("scan.nc", engine="h5netcdf")
    Path("geometry.toml").write_text(GEOMETRY)


def write_outputs(release, expected):
    given = runs.inputs()
    steps = {"y": -0.5 * np.arange(24), "x": 0.5 * np.arange(28)}
    coords = {dim: (dim, values, {"units": "mm"}) for dim, values in steps.items()}
    attrs = {"note": "café", "options": {"a": None}, "scale_factor": 2}
    image = lo.denoise(xr.DataArray(given["noisy"], coords, ("y", "x"), attrs=attrs))
    for suffix in ("nc", "tif", "npy", "png", "zarr"):
        lo.io.write_image(f"output.{suffix}", image)
    lo.io.write_preview("preview.png", image)
    expected["output"] = image.values
    expected["output.parameters"] = image.attrs["l2l0ops_parameters"]
    colours = np.moveaxis(given["volume"].reshape(3, 8, 12, 12), 0, -1)
    sides = {"z": 2.0 * np.arange(8), "y": 0.5 * np.arange(12), "x": 0.5 * np.arange(12)}
    coords = {dim: (dim, values, {"units": "µm"}) for dim, values in sides.items()}
    stack = xr.DataArray(colours, coords, ("z", "y", "x", "channel"))
    if release == "v1":
        lo.io.write_image("stack.nc", stack)
        lo.io.write_image("stack.tif", stack)
    else:  # The formats that the first release could not write.
        lo.io.write_image("stack.mrc", stack[:3, ..., 0])
        lo.io.write_image("slices", stack[:3, ..., 0])


@contextlib.contextmanager
def before_each(kind, method, action):
    calls = itertools.count()
    original = getattr(kind, method)

    def watched(*args, **options):
        action(next(calls))
        return original(*args, **options)

    with mock.patch.object(kind, method, watched):
        yield calls


def write_parameters(expected):
    for name, (recipe, fields) in runs.SECOND_FIELDS.items():
        _, details = recipe(runs.inputs(), parameters=fields, full_output=True)
        expected[name] = recipe(runs.inputs(), parameters=details.parameters)
        expected[f"{name}.parameters"] = as_record(details.parameters)


def write_checkpoints(name, recipe, expected):
    given = runs.inputs()
    with before_each(Descent, "iterate", lambda _: None) as calls:
        image, details = recipe(given, full_output=True)
    total = next(calls)
    with before_each(Descent, "iterate", lambda _: None) as calls:
        recipe(given, parameters=details.parameters)
    solve = next(calls)
    expected[name] = image
    expected[f"{name}.parameters"] = json.dumps(vars(details.parameters))
    for stage, at in {"search": (total - solve) // 2, "solve": total - 4}.items():

        def press(count, at=at):
            if count == at:
                signal.raise_signal(signal.SIGINT)

        with before_each(Descent, "iterate", press), contextlib.suppress(lo.Interrupted):
            recipe(given, checkpoint=f"{name}.{stage}.checkpoint.npz")


def write_stores(name, expected):
    def press(count):
        if count == 2:
            raise KeyboardInterrupt

    runs.write_store(name)
    expected[f"{name}.zarr"] = lo.io.read_image(f"{name}.zarr").values
    if name == "fixed":
        Path("fixed.zarr").rename("finished.zarr")
    shutil.rmtree(f"{name}.zarr", ignore_errors=True)
    for picture in (f"{name}.png", f"{name}.report.png"):
        Path(picture).unlink(missing_ok=True)
    with before_each(Store, "write_slab", press), contextlib.suppress(KeyboardInterrupt):
        runs.write_store(name)
    Path(f"{name}.png").unlink(missing_ok=True)


def write_interface(release):
    """What the first release did not have already."""
    tables = {"names": interface.public_names(), "flags": interface.command_flags()}
    for name, table in tables.items():
        first = {} if release == "v1" else json.loads((runs.FILES / f"{name}.json").read_text())
        new = {key: value for key, value in table.items() if first.get(key, ...) != value}
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in new.items()]
        Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(release):
    (runs.HERE / release).mkdir()
    with contextlib.chdir(runs.HERE / release):
        expected = {}
        if release == "v1":
            write_inputs()
        else:
            Path("scan.nc").symlink_to(runs.FILES / "scan.nc")
            write_parameters(expected)
        write_outputs(release, expected)
        for name, recipe in runs.RECIPES[release].items():
            write_checkpoints(name, recipe, expected)
        for name in runs.STORES[release]:
            write_stores(name, expected)
        np.savez_compressed("expected.npz", **expected)
        write_interface(release)
        if release != "v1":
            Path("scan.nc").unlink()


if __name__ == "__main__":
    main(sys.argv[1])

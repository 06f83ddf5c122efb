"""The calls that wrote the files in ``v1``. The tests repeat them, as a user would."""

import contextlib
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import xarray as xr

import l2l0ops as lo
from l2l0ops import cli

FILES = Path(__file__).parent / "v1"
FIXED = {"noise": 0.1, "convex_weight": 0.8, "hessian_weight": 0.0, "nonconvex_weight": 0.0}

RECIPES = {
    "denoise": lambda given, **options: lo.denoise(given["noisy"], **options),
    "deblur": lambda given, **options: lo.deblur(given["blurred"], given["psf"], **options),
    "reconstruct": lambda given, **options: lo.reconstruct(
        given["sinogram"], given["angles"], **options
    ),
}


def _volume(given):
    return xr.DataArray(given["volume"], dims=("z", "y", "x")).chunk(z=8)


def _run_command(words):
    # One process in place of a cluster, which would take seconds to start.
    with mock.patch("l2l0ops.cli.slabs.cluster", return_value=contextlib.nullcontext()):
        if status := cli.main(words.split()):
            raise (KeyboardInterrupt if status == 130 else AssertionError)(words)


# Each writes NAME.zarr in the current folder, which holds scan.nc.
_STORES = {
    "fixed": lambda given: lo.io.write_image(
        "fixed.zarr", lo.denoise(_volume(given), parameters=FIXED)
    ),
    "denoise": lambda given: lo.io.write_image("denoise.zarr", lo.denoise(_volume(given))),
    "deblur": lambda given: lo.io.write_image(
        "deblur.zarr", lo.deblur(_volume(given), given["psf"][None])
    ),
    "reconstruct": lambda _: _run_command("reconstruct scan.nc -o reconstruct.zarr --slab 8"),
}
STORES = tuple(_STORES)


def inputs():
    with np.load(FILES / "inputs.npz") as file:
        return dict(file)


def write_store(name):
    with dask.config.set(scheduler="synchronous"):
        _STORES[name](inputs())

"""The calls that wrote each release's files. The tests repeat them, as a user would.

The folder ``v1`` is that of release 8f3b347, and also holds the inputs. ``v2`` is that of 1446267.
"""

import contextlib
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import xarray as xr

import l2l0ops as lo
from l2l0ops import cli

HERE = Path(__file__).parent
FILES = HERE / "v1"
RELEASES = ("v1", "v2")
FIXED = {"noise": 0.1, "convex_weight": 0.8, "hessian_weight": 0.0, "nonconvex_weight": 0.0}


def inputs():
    with np.load(FILES / "inputs.npz") as file:
        return dict(file)


def expected(release):
    """What a release gave when nothing stopped it."""
    with np.load(HERE / release / "expected.npz") as file:
        return dict(file)


def _denoise(given, **options):
    return lo.denoise(given["noisy"], **options)


def _denoise_colours(given, **options):
    colours = np.stack([given["noisy"], 2 * given["noisy"][::-1, ::-1]])
    return lo.denoise(colours, channel_axis=0, **options)


def _deblur(given, **options):
    return lo.deblur(given["blurred"], given["psf"], **options)


def _deblur_counts(given, **options):
    return lo.deblur(np.round(50 * np.abs(given["blurred"])), given["psf"], poisson=True, **options)


def _deblur_blindly(given, **options):
    return lo.deblur(given["blurred"], "gaussian", **options)


def _reconstruct(given, **options):
    return lo.reconstruct(given["sinogram"], given["angles"], **options)


def _invert(given, **options):
    blur = lo.Blur(given["blurred"].shape, given["psf"], dtype="f4")
    return lo.invert(blur, given["blurred"], **options)


def _invert_from_x0(given, **options):
    return _invert(given, x0=given["noisy"], **options)


#: Each release left the checkpoints of these, stopped in the search and in the solve.
RECIPES = {"v1": {"denoise": _denoise, "deblur": _deblur, "reconstruct": _reconstruct}}
RECIPES["v2"] = RECIPES["v1"] | {"invert": _invert}

#: Calls whose stored parameters have, between them, every field that version 2 added.
SECOND_FIELDS = {
    "texture": (_denoise, {"texture_weight": 0.5, "nonnegative": True, "effort": 2}),
    "growth": (_denoise, {"noise_growth": (0, 0.5, 1.5, 3)}),
    "spectrum": (_denoise, {"noise_spectrum": tuple(np.geomspace(3, 0.3, 16))}),
    "colours": (_denoise_colours, {"noise_scales": (0.7, 1.4)}),
    "counts": (_deblur_counts, {"brightness_power": 0.5}),
    "blind": (_deblur_blindly, {"psf_width": (0.9, 0.7), "kept_blur": 0.5}),
    "resolution": (_reconstruct, {"resolution": 0.6, "hardening": 0.1}),
    "materials": (_reconstruct, {"levels": (0.05, 0.1), "levels_weight": 1.0}),
    "anchor": (_invert_from_x0, {"anchor_weight": 30, "trend_weight": 30, "relative_to_x0": True}),
    "stretch": (
        _invert,
        {"stretch": (1, 3), "start_hessian_weight": 0.01, "start_sparsity_weight": 0.01},
    ),
}


def _volume(given):
    return xr.DataArray(given["volume"], dims=("z", "y", "x")).chunk(z=8)


def _run_command(words):
    # One process in place of a cluster, which would take seconds to start.
    with mock.patch("l2l0ops.cli.slabs.cluster", return_value=contextlib.nullcontext()):
        if status := cli.main(words.split()):
            raise (KeyboardInterrupt if status == 130 else AssertionError)(words)


_CONE = "--beam cone --cell-width 1 --source-origin 200 --origin-detector 0"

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
    "cone": lambda _: _run_command(f"reconstruct scan.nc -o cone.zarr --slab 8 {_CONE}"),
    "fbp": lambda _: _run_command("fbp scan.nc -o fbp.zarr --slab 8"),
}
#: Each release left these with two of their three slabs.
STORES = {
    "v1": ("fixed", "denoise", "deblur", "reconstruct"),
    "v2": ("denoise", "reconstruct", "cone", "fbp"),
}


def write_store(name):
    with dask.config.set(scheduler="synchronous"):
        _STORES[name](inputs())

"""Each recipe's peak of memory, as NumPy reports it, over the estimate that it checks for.

Each case runs in a process of its own, so that no cache of another's is counted or spared.
"""

import gc
import subprocess
import sys
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pylops
import xarray as xr
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.recipes import runner
from l2l0ops.tomography.iterative.field import Field
from l2l0ops.tomography.iterative.filtering import filtered
from l2l0ops.tomography.preprocessing.scan import Settings
from l2l0ops.tuning.memory import peak_bytes
from tests.tomography.scans import turn

SHORT = {"convex_weight": 0.1, "hessian_weight": 0, "nonconvex_weight": 0, "effort": 0.02}
CONE = {"beam": "cone", "cell_width": 2.0, "source_origin": 300.0, "origin_detector": 300.0}


def blocks(side, blur=1):
    rng = np.random.default_rng(0)
    truth = np.kron(rng.uniform(20, 200, (side // 20,) * 2), np.ones((20, 20)))
    return (ndimage.uniform_filter(truth, blur) + rng.normal(0, 3, truth.shape)).astype("f4")


def ball(size, views, **attrs):
    heights = np.linspace(-1.4, 1.4, size) ** 2
    shadow = np.sqrt(np.maximum(1 - heights[:, None, None] - heights, 0))
    values = shadow + np.random.default_rng(3).normal(0, 0.02, (size, views, size))
    coords = {"angle": turn(views, 360)}
    attrs = CONE | {"center": (size - 1) / 2} | attrs
    return xr.DataArray(values.astype("f4"), coords, ("row", "angle", "column"), attrs=attrs)


def denoise(image, **options):
    return lo.denoise(image, parameters=SHORT | {"texture_weight": 0}, **options)


def invert(image):
    """Under an operator that cannot be read, so that the solver has to probe it."""
    Op = pylops.FunctionOperator(np.flip, np.flip, image.size, dtype="f4")
    return lo.invert(Op, image.ravel(), dims=image.shape, parameters=SHORT | {"noise": 3})


def reconstruct(scan):
    return lo.reconstruct(scan, parameters=SHORT)


def fbp(scan):
    filtered(scan, Field(), Settings(), "hann", "auto")
    ESTIMATES.append(peak_bytes(len(scan) ** 3, scan.size, solver_bytes=0))


# The input for a share of the full size, and the call.
CASES = {
    "denoise": (lambda k: blocks(1600 // k), denoise),
    "weighted": (lambda k: blocks(1600 // k), lambda y: denoise(y, weights=y > 30)),
    "counts": (lambda k: blocks(1600 // k).clip(0), lambda y: denoise(y, poisson=True)),
    "deblur": (lambda k: blocks(1600 // k, 3), lambda y: lo.deblur(y, PSF, parameters=SHORT)),
    "invert": (lambda k: blocks(1200 // k), invert),
    "parallel": (lambda k: ball(128 // k, 160, beam="parallel"), reconstruct),
    "cone": (lambda k: ball(128 // k, 96), reconstruct),
    "fbp": (lambda k: ball(160 // k, 200, beam="parallel"), fbp),
    "fdk": (lambda k: ball(160 // k, 200), fbp),
}
PSF = np.ones((3, 3))
ESTIMATES = []


def measure(name):
    make, call = CASES[name]
    warnings.simplefilter("ignore")
    with mock.patch.object(runner, "announce", lambda problem: ESTIMATES.append(problem.nbytes)):
        call(make(4))  # Modules and compiled code stay, and would be counted.
        data = make(1)
        gc.collect()
        tracemalloc.start()
        call(data)
    peak = tracemalloc.get_traced_memory()[1]
    print(f"{name:9} {peak / data.nbytes:5.1f} inputs, {peak / ESTIMATES[-1]:.2f} of the estimate")


if __name__ == "__main__":
    if names := sys.argv[1:]:
        measure(*names)
    for name in () if names else CASES:
        subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)

"""Each recipe's estimate of its memory, against the peak that NumPy reports."""

import gc
import tracemalloc

import numpy as np
import pylops
import pytest
import xarray as xr
from scipy import ndimage

import l2l0ops as lo
from l2l0ops import _memory
from l2l0ops.recipes import runner
from l2l0ops.tomography.iterative.field import Field
from l2l0ops.tomography.iterative.filtering import filtered
from l2l0ops.tomography.preprocessing.scan import Settings
from l2l0ops.tuning.memory import filtering_bytes
from tests.tomography.scans import turn

SHORT = {
    "convex_weight": 0.1,
    "hessian_weight": 0,
    "nonconvex_weight": 0,
    "texture_weight": 0,
    "effort": 0.01,
}
BLOCKS = np.kron(np.random.default_rng(0).uniform(20, 200, (40, 40)), np.ones((20, 20)))
NOISE = np.random.default_rng(1).normal(0, 3, BLOCKS.shape)
IMAGE = (BLOCKS + NOISE).astype("f4")
BLURRED = (ndimage.uniform_filter(BLOCKS, 3) + NOISE).astype("f4")
PSF = np.ones((3, 3))
DISC = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, 400) ** 2, 0))
SINOGRAM = (DISC + np.random.default_rng(2).normal(0, 0.02, (300, 6, 400))).astype("f4")
CONE = {"beam": "cone", "cell_width": 2.0, "source_origin": 300.0, "origin_detector": 300.0}


def ball(size, views):
    """The labelled cone-beam scan of a ball."""
    heights = np.linspace(-1.4, 1.4, size) ** 2
    shadow = np.sqrt(np.maximum(1 - heights[:, None, None] - heights, 0))
    values = shadow + np.random.default_rng(3).normal(0, 0.02, (size, views, size))
    coords = {"angle": turn(views, 360)}
    return xr.DataArray(values.astype("f4"), coords, ("row", "angle", "column"), attrs=CONE)


def inverted(step, parameters):
    """A volume under an operator that cannot be read, so that the solver has to probe it."""
    volume = BLURRED.ravel()[: (60 // step) ** 3].astype(float)
    Op = pylops.FunctionOperator(np.flip, np.flip, volume.size)
    return lo.invert(Op, volume, dims=(60 // step,) * 3, parameters=parameters)


# Each takes a step, with which a first call on a few samples compiles what it needs.
CALLS = {
    "denoise": lambda k: lo.denoise(IMAGE[::k, ::k], parameters=SHORT),
    "weighted": lambda k: lo.denoise(IMAGE[::k], weights=IMAGE[::k] > 30, parameters=SHORT),
    "counts": lambda k: lo.denoise(IMAGE[::k, ::k].clip(0), poisson=True, parameters=SHORT),
    "deblur": lambda k: lo.deblur(BLURRED[::k, ::k], PSF, parameters=SHORT),
    "reconstruct": lambda k: lo.reconstruct(
        SINOGRAM[:, ::k], turn(300, 180), center=199.5, align=False, parameters=SHORT
    ),
    "cone": lambda k: lo.reconstruct(ball(80 // k, 60), center=40 / k - 0.5, parameters=SHORT),
    "invert": lambda k: inverted(k, SHORT | {"noise": 3, "hessian_weight": 0.1, "effort": 0.2}),
}


def peak_of(call):
    """Of a call that loads nothing: modules and compiled code stay, and would be counted."""
    call(4)
    for _ in range(3):
        gc.collect()
        tracemalloc.start()
        try:
            call(1)
            gc.collect()
            stays, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        if stays < 0.02 * peak:
            return peak
    pytest.fail(f"every call keeps {stays} bytes")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_peak_is_within_a_quarter_of_the_estimate(name, monkeypatch):
    estimates = []
    monkeypatch.setattr(runner, "announce", lambda problem: estimates.append(problem.nbytes))
    peak = peak_of(CALLS[name])
    assert 0.75 < peak / estimates[-1] < 1.25


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_so_is_that_of_filtered_back_projection(beam):
    scan = ball(96, 120).assign_attrs(beam=beam)
    peak = peak_of(lambda k: filtered(scan[::k], Field(), Settings(), "hann"))
    assert 0.75 < peak / filtering_bytes((96, 96, 96), scan.size) < 1.25


def test_an_inversion_that_cannot_fit_is_refused_before_its_search(monkeypatch):
    monkeypatch.setattr(_memory, "available_memory", lambda: 2 * 10**7)
    with pytest.raises(MemoryError, match=r"Inverting for an image of shape \(60, 60, 60\)"):
        inverted(1, None)

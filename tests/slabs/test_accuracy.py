"""Slabs against the solve of the whole volume, for each kind of input."""

import json

import dask
import numba
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.slabs import reconstruction, restoration
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded
from l2l0ops.tuning.parameters import as_parameters
from tests.slabs import volumes
from tests.slabs.volumes import CHEAP, distance, labelled, seam

CONVEX = {"nonconvex_weight": 0, "hessian_weight": 0}
THIN = (40, 16, 16)


def test_the_overlap_is_what_removes_the_seam(monkeypatch):
    volume = volumes.noisy_volume(THIN)
    whole = lo.denoise(volume, parameters=CHEAP)
    assert seam(lo.denoise(volume.chunk(z=8), parameters=CHEAP), whole, 8) < 0.001
    monkeypatch.setattr(restoration, "OVERLAP", 0)
    assert seam(lo.denoise(volume.chunk(z=8), parameters=CHEAP), whole, 8) > 0.02


def test_the_result_is_lazy_and_a_part_of_it_solves_only_its_slab(monkeypatch):
    solved, slab_problem = [], restoration._Common.solved

    def counted(*args, **keywords):
        solved.append((args[1].extent(args[4]), numba.get_num_threads()))
        return slab_problem(*args, **keywords)

    monkeypatch.setattr(restoration._Common, "solved", counted)
    lazy = lo.denoise(volumes.noisy_volume(THIN).chunk(z=8), parameters=CHEAP)
    assert solved == []
    lazy[17].compute()
    assert solved == [(range(8, 32), 1)]


def test_the_survey_and_the_digest_share_one_reading():
    reads = []

    def counted(block, block_id=None):
        reads.append(block_id[0])
        return block

    volume = volumes.noisy_volume(THIN).chunk(z=8)
    volume.data = volume.data.map_blocks(counted, meta=volume.data._meta)
    lo.denoise(volume, parameters=CHEAP)
    assert np.bincount(reads).tolist() == [2] * 5  # The second is the sample, here the whole.


@pytest.mark.parametrize(
    ("chunks", "slabs"),
    [
        ({"z": 13, "y": 5}, (13, 13, 13, 1)),
        ({"z": (9, 16, 15)}, (16, 16, 8)),
        ({"z": 1}, (40,)),
        ({"x": 4}, (40,)),
    ],
)
def test_chunks_set_the_slabs(chunks, slabs):
    volume = volumes.noisy_volume(THIN)
    lazy = lo.denoise(volume.chunk(chunks), parameters=CHEAP)
    assert lazy.chunks == (slabs, (16,), (16,))
    assert json.loads(lazy.attrs["l2l0ops_slabs"])["thickness"] == slabs[0]
    assert distance(lazy, lo.denoise(volume, parameters=CHEAP)) < 0.001


def test_threads_give_the_same_bits():
    lazy = lo.denoise(volumes.noisy_volume(THIN).chunk(z=8), parameters=CHEAP)
    for count in (3, 8):
        threaded = lazy.compute(scheduler="threads", num_workers=count)
        np.testing.assert_array_equal(threaded, lazy.compute())


def test_channels_spacing_weights_and_holes_in_any_order_of_axes(rng):
    volume = xr.concat([volumes.noisy_volume(THIN, seed=k) for k in range(2)], "channel")
    volume = volume.assign_coords(z=2.0 * np.arange(40), y=np.arange(16), x=np.arange(16))
    volume = volume.transpose("y", "channel", "z", "x").rename("density").assign_attrs(units="g")
    volume[3, 0, 7:9, 4] = np.nan
    weights = labelled(rng.uniform(0.5, 2, (40, 16)), ("z", "x"))
    with pytest.warns(UserWarning, match="2 of the 20480 samples") as caught:
        lazy = lo.denoise(volume.chunk(z=8), weights=weights, parameters=CHEAP)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="2 of the 20480 samples"):
        whole = lo.denoise(volume, weights=weights, parameters=CHEAP)
    assert lazy.chunksizes["z"] == (8,) * 5
    assert (lazy.name, lazy.dims, lazy.attrs["units"]) == ("density", volume.dims, "g")
    assert distance(lazy, whole) < 0.001


@pytest.mark.parametrize("shape", [(400,), (60, 30)])
def test_signals_and_pictures_of_integers_go_in_slabs_too(shape, rng):
    steps = np.indices(shape).sum(axis=0) // 25 % 2
    image = xr.DataArray(rng.poisson(50 + 100 * steps).astype(np.uint16))
    options = {"poisson": True, "parameters": CONVEX | {"convex_weight": 0.02}}
    lazy, whole = lo.denoise(image.chunk(dim_0=20), **options), lo.denoise(image, **options)
    assert lazy.dtype == lazy.compute().dtype == whole.dtype == np.float32
    assert distance(lazy, whole) < 0.005


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "zero"])
def test_a_lopsided_blur_leaves_no_seam(boundary, rng):
    psf, shape = rng.uniform(0.2, 1, (4, 3, 1)), (64, 16, 16)
    sharp = volumes.phantom(shape).image(lo.Grid(shape))
    blurred = (
        lo.Blur(shape, psf / psf.sum(), boundary=boundary.replace("unknown", "reflect")) @ sharp
    )
    volume = labelled(blurred + rng.normal(0, 0.01, shape))
    whole = lo.deblur(volume, psf, boundary=boundary, parameters=CONVEX)
    slabs = lo.deblur(volume.chunk(z=16), psf, boundary=boundary, parameters=whole).compute()
    assert max(distance(slabs, whole), seam(slabs, whole, 16)) < 0.005


@pytest.mark.filterwarnings("ignore:.* masked as outliers")
def test_all_slabs_mask_outliers_as_the_whole_does(rng):
    volume = volumes.noisy_volume(THIN)
    volume.values[rng.random(THIN) < 0.02] = 40
    volume.values[rng.random(THIN) < 0.01] = 1.5
    options = {"parameters": CHEAP | {"outlier_delta": None}}
    lazy, whole = lo.denoise(volume.chunk(z=8), **options), lo.denoise(volume, **options)
    assert as_parameters(lazy).outlier_delta < 1
    assert distance(lazy, whole) < 0.005


def test_a_slab_with_no_samples_is_nan_and_says_so():
    weights = (np.arange(40) >= 20)[:, None, None]
    with pytest.warns(UserWarning, match="1 of the 5 slabs, the first from slice 0"):
        lazy = lo.denoise(volumes.noisy_volume(THIN).chunk(z=8), weights=weights, parameters=CHEAP)
    assert np.isnan(lazy).any(("y", "x")).values.tolist() == [True] * 8 + [False] * 32


@pytest.mark.filterwarnings("ignore:.* one constant value")
def test_the_sample_of_a_large_volume_is_not_its_padding(monkeypatch):
    monkeypatch.setattr(restoration, "_SAMPLE_SIZE", 20**3)
    volume = volumes.noisy_volume().pad(z=(48, 24), x=(30, 0), constant_values=0)
    lazy = lo.denoise(volume.chunk(z=12), parameters=CHEAP | {"noise": None})
    assert as_parameters(lazy).noise == pytest.approx(0.05, rel=0.15)


def test_the_sample_of_a_large_scan_finds_a_short_object(monkeypatch):
    monkeypatch.setattr(reconstruction, "_SAMPLE_BYTES", 0)
    sinogram = flat_fielded(volumes.counted_scan((16, 24, 24))).drop_vars("row")
    sinogram = sinogram.pad(row=(150, 34), constant_values=0)
    sinogram += np.random.default_rng(0).normal(0, 0.005, sinogram.shape).astype(np.float32)
    lazy = lo.reconstruct(sinogram.chunk(row=25), parameters=CONVEX)
    assert lazy.attrs["center"] == pytest.approx(11.5 + 1.3, abs=0.15)
    np.testing.assert_allclose(lazy["z"], 0.75 * (np.arange(200) - 99.5))
    part = sinogram.isel(row=slice(142, 183))
    whole = lo.reconstruct(part, center=lazy.attrs["center"], parameters=lazy)
    assert distance(lazy[150:175], whole[8:33]) < 0.005
    truth = 0.1 / 0.5 * volumes.phantom((16, 24, 24)).image(lo.Grid((16, 24, 24)))
    assert distance(lazy[150:166], truth[:, ::-1]) < 0.15


def test_every_slab_gets_the_margin_of_an_object_that_overhangs_in_some_rows():
    scan = volumes.counted_scan((48, 30, 30), columns=20, offset=0)
    options = {"center": 9.5, "parameters": CONVEX}
    whole = lo.reconstruct(scan, **options)
    lazy = lo.reconstruct(scan.chunk(row=8), center=9.5, parameters=whole)
    assert json.loads(lazy.attrs["l2l0ops_slabs"])["margin"] > 0
    assert distance(lazy, whole) < 0.005


def test_a_stack_of_fans_with_channels_weights_and_a_dead_cell(rng):
    angles, grid = np.linspace(0, 2 * np.pi, 20, endpoint=False), lo.Grid((16, 16))
    lengths = {"cell_width": 1.5, "source_origin": 60.0, "origin_detector": 30.0}
    R = lo.Projector(grid, lo.FanBeam(angles, columns=16, **lengths))
    slices = ndimage.gaussian_filter(volumes.noisy_volume((24, 16, 16)).values, 0.7)
    rows = np.stack([R @ each for each in slices])
    values = np.stack([rows, 0.5 * rows]) + rng.normal(0, 0.02, (2, *rows.shape))
    values[0, 7, :, 3] = np.nan
    sinogram = labelled(values, ("channel", "row", "angle", "column"))
    sinogram = sinogram.assign_attrs(beam="fan", **lengths).transpose("angle", ...)
    options = {"center": 7.5, "weights": rng.uniform(0.5, 1, (20, 24, 16))}
    with pytest.warns(UserWarning, match="20 of the 15360"):
        whole = lo.reconstruct(sinogram, angles, parameters=CONVEX, **options)
    with pytest.warns(UserWarning, match="20 of the 15360"):
        lazy = lo.reconstruct(sinogram.chunk(row=8), angles, parameters=whole, **options)
    assert lazy.dims == whole.dims
    assert lazy.coords.identical(whole.coords)
    with dask.config.set(scheduler="threads", num_workers=2):
        assert distance(lazy, whole) < 0.005


def test_dead_samples_are_warned_of_once_with_weights_by_transmission():
    sinogram = lo.preprocessing.line_integrals(volumes.counted_scan((24, 16, 16)))
    sinogram[3, ::4, 5] = np.nan
    options = {"weights": "transmission", "center": 8.8, "align": False, "parameters": CHEAP}
    with pytest.warns(UserWarning, match="6 of the 9216") as caught:
        slabs = lo.reconstruct(sinogram.chunk(row=8), **options).compute()
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="6 of the 9216"):
        assert distance(slabs, lo.reconstruct(sinogram, **options)) < 0.005


def test_weights_of_counts_mean_the_same_in_every_slab(rng):
    counts = labelled(rng.poisson(20 + 40 * volumes.phantom(THIN).image(lo.Grid(THIN))))
    weights = np.linspace(0.2, 5, THIN[0])[:, None, None] * np.ones(THIN)
    options = {"poisson": True, "weights": weights, "parameters": CONVEX}
    assert distance(lo.denoise(counts.chunk(z=8), **options), lo.denoise(counts, **options)) < 0.005

"""Cone beams in slabs, against the whole solve."""

from functools import partial

import dask
import numpy as np
import pylops
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops.backends.dask import BlockTerms
from l2l0ops.backends.halos import runs
from l2l0ops.backends.scattered import Pool, Scattered, later
from l2l0ops.objective.term import as_objective
from l2l0ops.slabs import checkpoint, cone, reconstruction
from l2l0ops.slabs.cone import ConeSlabs
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.rays import Rays
from l2l0ops.slabs.sampling import Reader
from l2l0ops.slabs.tiles import Tiles
from l2l0ops.slabs.volume import Volume
from l2l0ops.tomography.geometry import read_pair
from l2l0ops.tomography.iterative import tomogram, warm_start
from l2l0ops.tomography.phantom import random_phantom
from l2l0ops.tomography.preprocessing.scan import Settings
from l2l0ops.tomography.slabbing import Window, slices_of
from tests.slabs.volumes import at_iteration, distance, few_iterations, finished, seam
from tests.tomography.scans import moved, turn

BEAM = {"cell_width": 2.0, "source_origin": 60.0, "origin_detector": 60.0}
# With no search.
FIXED = {"convex_weight": 0.02, "sparsity_weight": 0.02, "hessian_weight": 0, "nonconvex_weight": 0}
FIXED |= {"resolution": 0, "nonnegative": False, "effort": 0.1}


@pytest.fixture(autouse=True)
def _briefly():
    with few_iterations():
        yield


def scanned(proj_geom, vol_geom):
    clean = random_phantom(vol_geom).sinogram(proj_geom)
    noisy = clean * (2 / clean.max()) + np.random.default_rng(0).normal(0, 0.02, clean.shape)
    return xr.DataArray(noisy.astype("f4"), dims=("row", "angle", "column"))


def circular(slices=48):
    """An object that is longer than the detector, with the axis off its middle."""
    proj_geom = lo.ConeBeam(turn(40), columns=32, rows=slices, center=16.3, **BEAM)
    sinogram = scanned(proj_geom, lo.Grid((slices + 30, 28, 28)))
    return sinogram.assign_coords(angle=turn(40)).assign_attrs(beam="cone", center=16.3, **BEAM)


def helix():
    proj_geom = lo.ConeBeam(
        turn(120, 4 * 360) % (2 * np.pi), columns=28, rows=16, center=13, **BEAM
    )
    return moved(proj_geom, climb=40), lo.Grid((40, 24, 24))


def test_a_dense_scan_matches_the_whole_with_no_seam(monkeypatch):
    monkeypatch.setattr(warm_start, "_LEAST_PIXELS", 0)
    monkeypatch.setattr(tomogram, "_SAMPLES", 2**13)  # As in a large scan, few views set levels.
    sinogram = circular(31)
    options = {"align": False, "remove_rings": False}
    lazy = lo.reconstruct(sinogram.chunk(row=12), parameters=FIXED, **options)
    whole = lo.reconstruct(sinogram, parameters=lazy, **options)
    assert lazy.chunks[0] == (12, 12, 7)
    xr.testing.assert_allclose(lazy.coords.to_dataset(), whole.coords.to_dataset())
    found = lazy.values
    assert distance(found, whole) < 1e-5
    assert seam(found, whole, 12) < 1e-5


def wider_than_the_detector():
    proj_geom = lo.ConeBeam(turn(24), columns=20, rows=16, **BEAM)
    return scanned(proj_geom, lo.Grid((30, 40, 40))), {"geometry": proj_geom}


def coloured():
    sinogram = circular(17)
    return xr.concat([sinogram, sinogram**2], "energy"), {"channel_axis": "energy"}


def in_a_short_grid():
    return circular(32), {"grid": lo.Grid((9, 32, 32), offset=(5, 0, 0))}


@pytest.mark.filterwarnings("ignore::l2l0ops.MisfitWarning")
@pytest.mark.parametrize(
    ("make", "given"),
    [
        (wider_than_the_detector, {"nonnegative": True, "resolution": 0.9}),
        (coloured, {"hessian_weight": 0.01, "nonconvex_weight": 1, "resolution": 0.4}),
        (in_a_short_grid, {"convex_weight": 0, "sparsity_weight": 0, "outlier_delta": np.inf}),
    ],
)
def test_slabs_take_the_steps_of_the_whole(make, given):
    """A few iterations, so that any other objective, start or step would show."""
    sinogram, options = make()
    options |= {"align": False, "remove_rings": False}
    parameters = FIXED | given
    lazy = lo.reconstruct(sinogram.chunk(row=8), parameters=parameters, **options)
    assert distance(lazy, lo.reconstruct(sinogram, parameters=lazy, **options)) < 1e-3


def test_a_penalty_of_any_reach_splits_exactly():
    rng = np.random.default_rng(0)
    kernel, (x, d) = rng.normal(size=7), rng.normal(size=(2, 21, 4, 4)).astype("f4")

    def terms_on(shape):
        Op = pylops.signalprocessing.Convolve1D(shape, kernel, offset=3, axis=0, dtype="f4")
        return as_objective(lo.Term(Op, lo.Hyperbolic(0.5)))

    pool, slabs = Pool(None), runs(21, 4)
    point, column = (
        Scattered(pool, (later(np.array, each[slab]) for slab in slabs), x.size) for each in (x, d)
    )
    terms = BlockTerms(terms_on, slabs=slabs, halo=6)
    cost, gradient, _ = terms.gradient(point, point.like(()))
    Op = terms_on(x.shape).terms[0].Op
    z, change = Op @ x, Op @ d
    root = np.sqrt(1 + (z / 0.5) ** 2)
    assert cost == pytest.approx(np.sum(root - 1), rel=1e-5)
    found = np.concatenate(pool.values(gradient.blocks))
    assert distance(found, Op.H @ (4 * z / root)) < 1e-5
    expected = [np.sum(4 * change**2 / root), np.sum(4 * z * change / root)]
    assert terms.model(point, [column], False).ravel() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("length", "width"), [(14, 24), (70, 24), (70, 40)])
def test_a_few_rows_extend_the_grid_as_all_of_them_do(length, width, monkeypatch):
    """For an object that the detector sees whole, one that is longer, and one also wider."""
    proj_geom = lo.ConeBeam(turn(24), columns=32, rows=32, **BEAM)
    sinogram = scanned(proj_geom, lo.Grid((length, width, width)))
    sinogram = sinogram.assign_coords(angle=turn(24)).assign_attrs(beam="cone", center=15.5, **BEAM)
    found = []

    def noted(*arguments):
        found.append((slabs := ConeSlabs(*arguments)).extension)
        return slabs

    monkeypatch.setattr(reconstruction, "ConeSlabs", noted)
    for limit in (np.inf, 0):
        monkeypatch.setattr(reconstruction, "_SAMPLE_BYTES", limit)
        lo.reconstruct(sinogram.chunk(row=8), parameters={"effort": 0.1})
    assert found[0][:2] == found[1][:2]
    assert [found[0].before[0] > 0, found[0].before[1] > 0] == [length > 32, width > 32]


def helix_job(**given):
    proj_geom, vol_geom = helix()
    options = {"geometry": proj_geom, "grid": vol_geom, "parameters": FIXED | given}
    return partial(lo.reconstruct, **options), scanned(proj_geom, vol_geom)


def test_a_stopped_helix_goes_on_from_its_checkpoint(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(checkpoint, "_PERIOD", 0)
    monkeypatch.setattr(checkpoint, "_SHARE_OF_TIME", np.inf)
    monkeypatch.setattr(reconstruction, "_SAMPLE_BYTES", 0)
    reconstruct, sinogram = helix_job(nonnegative=True)
    lazy, store = reconstruct(sinogram.chunk(row=16)), tmp_path / "out.zarr"

    def stop():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), at_iteration("2 of 2: iteration 3", stop):
        lo.io.write_image(store, lazy)
    assert finished(store) == []
    caplog.clear()
    with caplog.at_level("INFO", "l2l0ops"):
        lo.io.write_image(store, reconstruct(sinogram.chunk(row=16)))
    assert [line for line in caplog.messages if "iteration" in line][:2] == [
        "Going on from the checkpoint after iteration 2",
        "Stage 2 of 2: iteration 3",
    ]
    assert distance(lo.io.read_image(store), reconstruct(sinogram, parameters=lazy)) < 1e-3
    assert not list(store.glob("*checkpoint*"))


def test_without_a_cluster_vectors_that_do_not_fit_are_kept_in_files(tmp_path, monkeypatch):
    reconstruct, sinogram = helix_job()
    lazy, files = reconstruct(sinogram.chunk(row=16)), []
    monkeypatch.setattr(cone, "available_memory", lambda: 0)
    looking = at_iteration("iteration 1", lambda: files.extend(tmp_path.iterdir()))
    with dask.config.set({"temporary-directory": tmp_path}), looking:
        found = lazy.values
    assert distance(found, reconstruct(sinogram, parameters=lazy)) < 1e-3
    assert files
    assert list(tmp_path.iterdir()) == []


def test_blocks_of_rows_mask_the_spikes_that_the_whole_does():
    sinogram = circular(16)
    sinogram[:8, 5, 12] += 30  # A wire, whose last row can only be judged with the next block.
    settings = Settings("flats", rings=False, is_whole=False)
    reader = Reader.of(sinogram)
    whole = reader.blank()
    rays = Rays(lo.Grid((16, 32, 32)), whole.proj_geom, 16)
    masks = []
    for thickness in (8, 16):
        lazy = sinogram.chunk(row=thickness)
        volume = Volume("sinogram", lazy, None, Layout("row", 0, 16, thickness))
        masks.append(np.isnan(Tiles(volume, reader, settings, whole, rays).array.compute()))
    assert masks[1].any()
    np.testing.assert_array_equal(*masks)


def test_a_window_holds_every_ray_that_meets_its_slices_and_few_others():
    proj_geom, vol_geom = helix()
    grid, views = read_pair(vol_geom, proj_geom)
    window = Window.onto(grid, views, range(20, 23), corners=False)
    disc = np.hypot(*np.ogrid[-11.5:12, -11.5:12]) < 11
    shadow = lo.Projector(slices_of(vol_geom, range(20, 23)), proj_geom) @ np.stack([disc] * 3)
    held = np.zeros((window.height, len(window.views), 28), np.float32)
    for row in (0, 8):
        for view in (0, 60):
            window.fill(held, shadow[row : row + 8, view : view + 60], row, view)
    assert held.sum(dtype=float) == pytest.approx(shadow.sum(dtype=float))
    assert held.size < 0.4 * shadow.size

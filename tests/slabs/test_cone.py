"""Cone beams in slabs, against the whole solve."""

import json

import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops.slabs import passes, reconstruction
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.rays import Rays
from l2l0ops.slabs.sampling import Reader
from l2l0ops.slabs.scan_plan import ScanSlabs
from l2l0ops.slabs.tiles import Tiles
from l2l0ops.slabs.volume import Volume
from l2l0ops.tomography.geometry import read_pair
from l2l0ops.tomography.iterative import warm_start
from l2l0ops.tomography.phantom import random_phantom
from l2l0ops.tomography.preprocessing.scan import Settings
from l2l0ops.tomography.slabbing import Window, slices_of
from tests.slabs.volumes import distance, finished, seam, stamps
from tests.tomography.scans import moved, turn

BEAM = {"cell_width": 2.0, "source_origin": 60.0, "origin_detector": 60.0}
TV = lo.Parameters(nonconvex_weight=0, hessian_weight=0, resolution=0)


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


@pytest.fixture(scope="module")
def solved():
    """A circular scan that counts as dense, its whole solve, and that solve carried further."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(warm_start, "_LEAST_PIXELS", 0)
        sinogram = circular()
        whole = lo.reconstruct(sinogram, align=False, parameters=TV)
        further = lo.reconstruct(sinogram, align=False, parameters={"effort": 3}, start=whole)
    return sinogram, whole, further


@pytest.mark.parametrize("count", [1, 3])
def test_a_circular_scan_matches_the_whole_with_no_seam(solved, count, monkeypatch):
    monkeypatch.setattr(warm_start, "_LEAST_PIXELS", 0)
    monkeypatch.setattr(passes, "_LEAST_MARGIN", 99 if count == 1 else 4)
    sinogram, whole, further = solved
    lazy = lo.reconstruct(sinogram.chunk(row=8), align=False, parameters=whole)
    assert json.loads(lazy.attrs["l2l0ops_slabs"])["passes"] == count
    assert lazy.chunks[0] == (8,) * 6
    xr.testing.assert_allclose(lazy.coords.to_dataset(), whole.coords.to_dataset())
    found = lazy.values
    assert seam(found, whole, 8) < 0.01
    # Few rays see the end slices, so the whole solve too is stopped before they settle.
    assert distance(found[4:-4], whole[4:-4]) < 0.01
    assert distance(found, further) < max(distance(whole, further), 0.01)


@pytest.mark.parametrize(("length", "width"), [(14, 24), (70, 24), (70, 40)])
def test_a_few_rows_extend_the_grid_as_all_of_them_do(length, width, monkeypatch):
    """For an object that the detector sees whole, one that is longer, and one also wider."""
    proj_geom = lo.ConeBeam(turn(24), columns=32, rows=32, **BEAM)
    sinogram = scanned(proj_geom, lo.Grid((length, width, width)))
    sinogram = sinogram.assign_coords(angle=turn(24)).assign_attrs(beam="cone", center=15.5, **BEAM)
    found = []

    def noted(*arguments):
        found.append((slabs := ScanSlabs(*arguments)).extension)
        return slabs

    monkeypatch.setattr(reconstruction, "ScanSlabs", noted)
    for limit in (np.inf, 0):
        monkeypatch.setattr(reconstruction, "_SAMPLE_BYTES", limit)
        lo.reconstruct(sinogram.chunk(row=8), parameters={"effort": 0.1})
    assert found[0][:2] == found[1][:2]
    assert [found[0].before[0] > 0, found[0].before[1] > 0] == [length > 32, width > 32]


def test_a_helix_matches_the_whole_and_its_store_is_continued(tmp_path, monkeypatch):
    monkeypatch.setattr(reconstruction, "_SAMPLE_BYTES", 0)
    proj_geom, vol_geom = helix()
    sinogram = scanned(proj_geom, vol_geom)
    options = {"geometry": proj_geom, "grid": vol_geom}
    lazy = lo.reconstruct(sinogram.chunk(row=8), parameters=TV, **options)
    store = tmp_path / "out.zarr"
    lo.io.write_image(store, lazy)
    found = lo.io.read_image(store)
    whole = lo.reconstruct(sinogram, parameters=lazy, **options)
    assert distance(found.values, whole) < 0.01
    assert seam(found.values, whole, 8) < 0.01

    before = stamps(store, range(5))
    (store / "finished" / "c" / "2").unlink()
    lo.io.write_image(store, lo.reconstruct(sinogram.chunk(row=8), parameters=TV, **options))
    assert len(finished(store)) == 5
    assert [slab for slab in range(5) if stamps(store, [slab]) != [before[slab]]] == [2]
    np.testing.assert_array_equal(lo.io.read_image(store), found)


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

"""Writing Zarr: what is kept, what is done again, and what is refused."""

import json
import shutil
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops import io
from l2l0ops.cli import main
from l2l0ops.slabs import runner
from l2l0ops.slabs.sampling import Reader
from l2l0ops.tomography.preprocessing import flat_field
from tests.slabs import volumes
from tests.slabs.volumes import CHEAP, finished, solved_slabs, stamps, watched

SHAPE = (36, 12, 12)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


def denoised(volume=None, thickness=8, **changes):
    volume = volumes.noisy_volume(SHAPE) if volume is None else volume
    return lo.denoise(volume.chunk(z=thickness), parameters=CHEAP | changes)


def interrupted(store):
    (store.parent / "fail").touch()
    with pytest.raises(RuntimeError, match="the slab failed"):
        io.write_image(store, watched(denoised(), store))
    (store.parent / "fail").unlink()
    solved_slabs(store)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32", "float64", "bool"])
def test_round_trip_of_an_image_in_memory(store, rng, dtype):
    coords = {"z": ("z", [0.0, 2.0], {"units": "mm"}), "y": [3, 2, 1], "row": ("z", [7, 8])}
    attrs = {"center": 3.5, "scale_factor": 2, "options": {"a": None}}
    values = rng.uniform(0, 2, (2, 3, 5, 3)).astype(int).astype(dtype)
    image = xr.DataArray(values, coords, ("z", "y", "x", "channel"), "image", attrs)
    io.write_image(store, image.transpose())
    read = io.read_image(store)
    assert read.dtype == dtype
    xr.testing.assert_equal(read, image.drop_vars("row"))
    assert read.attrs.keys() - {"source", "bit_depth"} == attrs.keys()
    assert {name: read.attrs[name] for name in attrs} == attrs
    assert read["z"].attrs == {"units": "mm"}
    xr.testing.assert_equal(xr.open_zarr(store, consolidated=False)["image"], image)


def test_an_unfinished_store_is_marked_and_a_second_run_fills_it(store):
    interrupted(store)
    done = finished(store)
    assert len(done) == 2
    for path in (store, store / "image"):
        with pytest.raises(ValueError, match="unfinished"):
            io.open_image(path)
    with xr.open_zarr(store, consolidated=False) as raw:
        assert raw.attrs["complete"] is False
        is_written = np.isfinite(raw["image"]).all(("y", "x")).values
        assert np.flatnonzero(is_written[::8]).tolist() == done

    io.write_image(store, watched(denoised(), store))
    assert solved_slabs(store) == sorted(set(range(5)) - set(done))
    np.testing.assert_array_equal(io.read_image(store), denoised())
    io.write_image(store, watched(denoised(), store), force=True)
    assert solved_slabs(store) == []


def test_a_lost_chunk_is_noticed_and_solved_again(store):
    io.write_image(store, watched(denoised(), store))
    solved_slabs(store)
    shutil.rmtree(store / "image" / "c" / "3")
    io.write_image(store, watched(denoised(), store))
    assert solved_slabs(store) == [3]
    np.testing.assert_array_equal(io.read_image(store), denoised())


def test_a_store_of_other_data_parameters_or_slabs_is_refused(store):
    interrupted(store)
    touched, done = volumes.noisy_volume(SHAPE), finished(store)
    touched[-1, 3, 4] += 1e-3
    others = [
        denoised(touched),
        denoised(convex_weight=0.31),
        denoised(thickness=9),
        denoised() + 1,
    ]
    for other in others:
        with pytest.raises(FileExistsError, match="other data, parameters or slabs"):
            io.write_image(store, watched(other, store))
    assert finished(store) == done
    io.write_image(store, others[0], force=True)
    np.testing.assert_array_equal(io.read_image(store), others[0])


@pytest.mark.parametrize("suffix", [".nc", ".tif", ".zarr"])
def test_a_job_is_known_by_its_values_and_not_by_their_file(store, suffix):
    interrupted(store)
    source = store.with_name("in" + suffix)
    io.write_image(source, volumes.noisy_volume(SHAPE))
    image = io.open_image(source).drop_vars(["z", "y", "x"], errors="ignore")
    io.write_image(store, watched(denoised(image), store))
    assert len(solved_slabs(store)) == 3


def without_slab(store, slab):
    """The image of a whole store, which then loses a slab."""
    image = io.read_image(store)
    (store / "finished" / "c" / str(slab)).unlink()
    return image


def test_a_store_goes_on_with_its_own_choices_if_the_search_now_makes_others(store, monkeypatch):
    scan = volumes.counted_scan((24, 16, 16)).chunk(row=8)
    given = {"hessian_weight": 0, "nonconvex_weight": 0, "effort": 0.25}
    io.write_image(store, lo.reconstruct(scan, align=False, parameters=given))
    begun, before = without_slab(store, 1), stamps(store, [0, 2])
    choose, whole = runner.choose, Reader.whole

    def heavier(problem, **options):
        parameters, misfits = choose(problem, **options)
        return replace(parameters, convex_weight=9 * parameters.convex_weight), misfits

    def off_centre(reader, sample):
        if "center_uncertainty" in sample.attrs and sample.values.size:
            sample = sample.with_orbit(center=7).with_attrs(center=7)
        return whole(reader, sample)

    monkeypatch.setattr(runner, "choose", heavier)
    monkeypatch.setattr(Reader, "whole", off_centre)
    other = lo.reconstruct(scan, align=False, parameters=given)
    assert other.attrs["center"] == 7
    assert volumes.distance(other[8:16], begun[8:16]) > 0.1
    io.write_image(store, other)
    assert stamps(store, [0, 2]) == before
    np.testing.assert_allclose(io.read_image(store), begun, atol=1e-6)


def test_the_command_knows_a_scan_by_its_counts(store, monkeypatch, capsys):
    monkeypatch.setattr("l2l0ops.cli.slabs.cluster", lambda *_, **__: nullcontext())
    path, scan = store.with_name("scan.nc"), volumes.counted_scan((16, 16, 16))
    scan.to_netcdf(path, engine="h5netcdf")
    command = ["reconstruct", str(path), "-o", str(store), "--slab=8", "--effort=0.02"]
    command += ["--no-report", "--center=8.8", "--no-align"]
    assert main(command) == 0
    without_slab(store, 1)
    minus_log = flat_field._minus_log  # As another processor might round it.
    monkeypatch.setattr(flat_field, "_minus_log", lambda t: minus_log(t) * np.float32(1 + 1e-6))
    assert main(command) == 0
    assert "already has 1 of its 2 slabs" in capsys.readouterr().err
    scan["flats"][0, 15, 3] += 1
    scan.to_netcdf(path, engine="h5netcdf")
    assert main(command) == 1
    assert "other data" in capsys.readouterr().err


def test_other_lazy_arrays_are_never_taken_for_done(store):
    source = store.with_name("in.npy")
    np.save(source, np.zeros(SHAPE))
    io.write_image(store, io.open_image(source).chunk(z=8))
    np.save(source, np.ones(SHAPE))
    with pytest.raises(FileExistsError, match="--force"):
        io.write_image(store, io.open_image(source).chunk(z=8))
    io.write_image(store, io.open_image(source).chunk(z=8), force=True)
    assert (io.read_image(store) == 1).all()


def test_a_whole_store_outlives_a_failed_replacement_and_may_be_its_input(store):
    volume = volumes.noisy_volume(SHAPE)
    io.write_image(store, volume)
    new = watched(denoised(io.open_image(store)), store.with_name("out.zarr.replacement"))
    (store.parent / "fail").touch()
    with pytest.raises(RuntimeError, match="the slab failed"):
        io.write_image(store, new, force=True)
    np.testing.assert_array_equal(io.read_image(store), volume)
    (store.parent / "fail").unlink()
    solved_slabs(store)
    io.write_image(store, new, force=True)
    assert len(solved_slabs(store)) == 3
    np.testing.assert_array_equal(io.read_image(store), denoised())
    assert list(store.parent.iterdir()) == [store]


def test_force_replaces_neither_a_plain_folder_nor_an_input(store):
    store.mkdir()
    (store / "notes.txt").touch()
    with pytest.raises(OSError, match="not a Zarr store"):
        io.write_image(store, np.ones((3, 3)), force=True)
    (store / "notes.txt").unlink()
    io.write_image(store, np.ones((3, 3)))
    for source in (store, store / "image"):
        with pytest.raises(ValueError, match="the input"):
            io.check_writable(store, inputs=[source], force=True)
    with pytest.raises(ValueError, match="the input"):
        io.check_writable(store / "inner.zarr", inputs=[store], force=True)


def test_a_later_version_is_refused(store):
    io.write_image(store, denoised())
    metadata = json.loads((store / "zarr.json").read_text())
    assert metadata["attributes"]["l2l0ops_store"]["version"] == 1
    metadata["attributes"]["l2l0ops_store"]["version"] = 2
    (store / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match=r"out\.zarr: has store version 2"):
        io.read_image(store)
    with pytest.raises(ValueError, match=r"out\.zarr: has store version 2"):
        io.write_image(store, denoised())

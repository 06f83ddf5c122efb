"""``l2l0ops fbp``, in memory and in slabs, and what a compressed scan costs to read."""

import gc

import h5py
import numpy as np
import pytest

import l2l0ops as lo
from l2l0ops.cli import fbp, main
from l2l0ops.io._hdf5 import Hdf5Array
from l2l0ops.tomography.phantom import shepp_logan
from tests.slabs.volumes import distance, finished, stamps
from tests.tomography.scans import turn

CENTER = 25.0
DISTANCES = {"source_origin": 120.0, "origin_detector": 120.0}
BEAM_FLAGS = ["--cell-width=2", "--source-origin=120", "--origin-detector=120"]


def write_scan(path, beam="parallel", **options):
    """Data Exchange counts of a head, which is returned as the command lays it out."""
    grid = lo.Grid((24, 48, 48))
    detector = {"columns": 48, "rows": 24, "center": CENTER}
    if beam == "parallel":
        angles = turn(72, 180)
        proj_geom = lo.ParallelBeam(angles, **detector)
    else:
        angles = turn(120)
        proj_geom = lo.ConeBeam(angles, cell_width=2, **detector, **DISTANCES)
    head = shepp_logan(lo.Grid((24, 48, 48), spacing=0.9))
    with h5py.File(path, "w") as file:
        counts = 30000 * np.exp(-0.05 * head.sinogram(proj_geom).swapaxes(0, 1))
        file.create_dataset("exchange/data", data=np.rint(counts).astype("u2"), **options)
        file["exchange/data_white"] = np.full((2, 24, 48), 30000, "u2")
        file["exchange/data_dark"] = np.zeros((2, 24, 48), "u2")
        file["exchange/theta"] = np.rad2deg(angles)
    return 0.05 * head.image(grid)[:, ::-1]


@pytest.mark.parametrize("beam", ["parallel", "fan", "cone"])
def test_slabs_give_what_memory_gives_and_that_is_the_object(beam, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    truth = write_scan("head.h5", beam)
    command = ["fbp", "head.h5", "--filter", "ramp", "--keep-rings"]
    command += [] if beam == "parallel" else [f"--beam={beam}", *BEAM_FLAGS]
    assert main(command) == 0
    whole = lo.io.read_image("head_fbp.tif")
    assert whole.attrs["center"] == pytest.approx(CENTER, abs=0.2)
    assert distance(whole, truth) < 0.4 < distance(whole[:, :, ::-1].roll(x=2), truth)
    assert (tmp_path / "head_fbp.png").is_file()

    center = str(whole.attrs["center"])
    assert main([*command, "-o", "slabs.zarr", "--slab", "8", "--center", center]) == 0
    assert "A first slice is in slabs.png" in capsys.readouterr().out
    in_slabs = lo.io.read_image("slabs.zarr")
    assert distance(in_slabs, whole) < 0.002
    np.testing.assert_allclose(in_slabs["z"], np.arange(24) - 11.5, atol=1e-5)


def test_a_store_goes_on_only_with_the_same_scan_and_flags(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fbp, "_MOST_SAMPLES_AT_ONCE", 0)
    write_scan("head.h5")
    store = tmp_path / "head_fbp.zarr"
    command = ["fbp", "head.h5", "--slab", "8"]
    assert main(command) == 0
    before = stamps(store, [0, 2])
    (store / "finished" / "c" / "1").unlink()
    assert main(command) == 0
    assert finished(store) == [0, 1, 2]
    assert stamps(store, [0, 2]) == before
    assert main([*command, "--filter", "ramp"]) == 1
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--bin", "2", "--columns", "2:46"]])
def test_the_true_centre_gives_the_cleanest_trial(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_scan("head.h5")
    assert main(["fbp", "head.h5", "--centers", "21:28:1", "-o", "trials.nc", *flags]) == 0
    trials = lo.io.read_image("trials.nc")
    assert list(trials.attrs["centers"]) == list(range(21, 29))
    negative = np.square(np.minimum(trials.values, 0)).sum(axis=(1, 2))
    assert trials.attrs["centers"][np.argmin(negative)] == CENTER
    assert (tmp_path / "trials.png").is_file()
    assert main(["fbp", "head.h5", "--centers", "40:60:5"]) == 1
    assert "must lie on the detector" in capsys.readouterr().err


def test_a_compressed_scan_is_decoded_once_for_all_slabs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scan("plain.h5")
    write_scan("packed.h5", chunks=(1, 24, 48), compression="gzip")
    frames = []
    read = Hdf5Array.__getitem__

    def counted(array, key):
        values = read(array, key)
        frames.append(len(values) * bool(array.compressed_block))
        return values

    monkeypatch.setattr(Hdf5Array, "__getitem__", counted)
    for name in ("plain", "packed"):
        assert main(["fbp", f"{name}.h5", "-o", f"{name}.nc", "--slab", "8"]) == 0
    assert 72 <= sum(frames) < 1.5 * 72
    np.testing.assert_array_equal(lo.io.read_image("packed.nc"), lo.io.read_image("plain.nc"))
    gc.collect()
    assert not list(tmp_path.glob("*.tmp"))

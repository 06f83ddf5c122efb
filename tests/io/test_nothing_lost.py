"""Faults around files cost neither the user's data nor the work done."""

import errno
import os
import sys

import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

import l2l0ops as lo
from l2l0ops import _scheduler
from l2l0ops.cli import build_parser, main, running
from l2l0ops.io import read_image, write_image
from l2l0ops.io._store import Store, store_attrs
from l2l0ops.solvers import checkpoint

VOLUME = np.random.default_rng(0).normal(size=(20, 12, 12)).astype("f4")
FIXED = ["--noise", "1", "--set", "nonconvex_weight=0"]


def mark(store, *, complete):
    Store(store, store_attrs(store)["l2l0ops_store"]["job"]).mark(complete=complete)


@pytest.mark.parametrize("complete", [True, False])
def test_force_removes_only_a_stores_own_files(tmp_path, complete):
    zarr = pytest.importorskip("zarr")
    store = tmp_path / "o.zarr"
    write_image(store, VOLUME)
    mark(store, complete=complete)
    names = ["notes.txt", "plots/1", "image/readme"]
    for name in names:
        (store / name).parent.mkdir(exist_ok=True)
        (store / name).write_text(name)
    zarr.save_array(store / "mask", np.arange(3))
    write_image(store, VOLUME[:5], force=True)
    assert_array_equal(read_image(store), VOLUME[:5])
    assert [(store / name).read_text() for name in names] == names
    (kept,) = tmp_path.glob("o.zarr.*.old")
    assert [entry.name for entry in kept.iterdir()] == ["mask"]
    assert_array_equal(zarr.load(kept / "mask"), np.arange(3))


def flipped(data):
    return data[:-50] + bytes([data[-50] ^ 1]) + data[-49:]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("image/c/2/0/0", lambda data: b""),
        ("image/c/2/0/0", lambda data: data[:100]),
        ("image/c/1/0/0", flipped),
        ("finished/c/1", lambda data: b"junk"),
    ],
)
def test_a_damaged_chunk_is_solved_again(tmp_path, name, damage):
    pytest.importorskip("zarr")
    noisy = xr.DataArray(VOLUME, dims=("z", "y", "x")).chunk(z=8)
    lazy = lo.denoise(noisy, parameters={"noise": 1, "nonconvex_weight": 0})
    store = tmp_path / "o.zarr"
    write_image(store, lazy)
    whole = read_image(store)
    (store / name).write_bytes(damage((store / name).read_bytes()))
    with pytest.raises(ValueError, match=r"lost files|damaged"):
        read_image(store)
    write_image(store, lazy)
    assert_array_equal(read_image(store), whole)


def test_a_matlab_file_that_crashes_scipy_gets_an_error(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"image": VOLUME})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[content.index(VOLUME.tobytes("F")) - 7] = 0xFF  # In the tag of the values' type.
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match=r"a\.mat: is truncated or damaged"):
        read_image(tmp_path / "a.mat")


@pytest.fixture
def picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", VOLUME[0])


@pytest.mark.usefixtures("picture")
class TestCommands:
    @pytest.mark.filterwarnings("default:.*The run goes on")
    def test_a_checkpoint_that_does_not_fit_is_a_warning(self, monkeypatch, capsys):
        def full(*_, **__):
            raise OSError(errno.ENOSPC, "")

        monkeypatch.setattr(np, "savez", full)
        monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
        assert main(["denoise", "a.npy", "-o", "o.nc", "--no-report", *FIXED]) == 0
        assert capsys.readouterr().err.count("No space left on device. The run goes on") == 1
        assert read_image("o.nc").shape == (12, 12)

    @pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError("no room")])
    def test_a_stop_in_the_report_says_what_was_written(self, monkeypatch, capsys, fault):
        def stop(*_, **__):
            raise fault

        write_image("o.nc", VOLUME)
        monkeypatch.setattr(running, "write_figure", stop)
        assert main(["denoise", "a.npy", "-o", "o.nc", "--force", *FIXED])
        last = capsys.readouterr().err.splitlines()[-1]
        assert "o.nc was written" in last.replace(" itself", "")

    @pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
    def test_names_that_are_not_utf8(self):
        source = os.fsdecode(b"caf\xe9.npy")
        output = os.fsdecode(b"th\xe9.nc")
        np.save(source, VOLUME[0])
        assert main(["denoise", source, "-o", output, *FIXED]) == 0
        assert read_image(output).source == source

    def test_an_absurd_spacing_is_named(self, capsys):
        assert main(["denoise", "a.npy", "-o", "o.nc", "--spacing", "1e-300", "1"]) == 1
        assert "give them in one unit" in capsys.readouterr().err


def test_a_checkpoint_gives_its_room_to_the_result(tmp_path):
    args = build_parser().parse_args(["denoise", "a.npy", "-o", str(tmp_path / "o.npy")])
    run = running.Run(args, [])
    hog = tmp_path / "o.npy.checkpoint.npz"

    def writer(path, image, force):
        if hog.exists():
            raise OSError(errno.ENOSPC, "")
        write_image(path, image)

    hog.write_bytes(bytes(100))
    with pytest.raises(OSError, match="Errno 28"):  # Too small to help, so it is kept.
        run.write(writer, args.output, VOLUME)
    hog.write_bytes(bytes(10**5))
    run.write(writer, args.output, VOLUME)
    assert_array_equal(read_image(args.output), VOLUME)


def test_the_memory_of_every_worker_is_checked(monkeypatch):
    class Client:
        def scheduler_info(self, n_workers=5):
            limits = [2**40] * 7 + [2**20]
            workers = [{"nthreads": 1, "memory_limit": limit} for limit in limits]
            return {"workers": dict(enumerate(workers if n_workers < 0 else workers[:n_workers]))}

    monkeypatch.setattr(_scheduler, "active_client", Client)
    with pytest.raises(MemoryError, match="limited to 1 MiB"):
        _scheduler.require_task_memory(1, tasks=8, what="A slab", advice="thin it")


def test_colour_is_refused_as_mrc_before_the_solve(tmp_path, capsys, monkeypatch):
    np.save(tmp_path / "a.npy", VOLUME[..., :3])
    monkeypatch.setattr(running.Run, "compute", None)
    assert main(["denoise", str(tmp_path / "a.npy"), "-o", str(tmp_path / "o.mrc")]) == 1
    assert "MRC has no channel axis" in capsys.readouterr().err

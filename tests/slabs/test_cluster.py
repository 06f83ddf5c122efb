"""On a real cluster: a scheduler and two worker processes, on the loopback interface."""

import argparse
import ast
import os
import platform
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import dask.array
import distributed
import numba
import numpy as np
import psutil
import pytest
import xarray as xr
from scipy import ndimage
from threadpoolctl import threadpool_info

import l2l0ops as lo
from l2l0ops import _scheduler
from l2l0ops.cli import main
from l2l0ops.cli.cluster import cluster
from l2l0ops.slabs import checkpoint
from tests.slabs import volumes
from tests.slabs.test_cone import FIXED, circular
from tests.slabs.volumes import CHEAP, distance, finished, seam, solved_slabs, stamps, watched

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def workers():
    """The client of the very cluster that ``--workers 2 --worker-memory 1GB`` starts."""
    flags = argparse.Namespace(workers=2, worker_memory=10**9, scheduler=None)
    with cluster(flags, slabs=2, slab_bytes=0):
        yield distributed.get_client()


@pytest.fixture
def client(workers):
    workers.wait_for_workers(2, timeout=30)
    with dask.config.set(scheduler="dask.distributed"), workers.as_current():
        yield workers


# In three planes they would double the time. `denoise` takes them through the slabs.
NO_EXPERTS = {"experts_weight": 0}


def problem(name):
    shape = (48, 16, 16)
    if name == "denoise":
        return lo.denoise, volumes.noisy_volume(shape), {"z": 12}
    if name == "reconstruct":
        return (
            partial(lo.reconstruct, parameters=NO_EXPERTS),
            volumes.counted_scan((48, 20, 20)),
            {"row": 12},
        )
    psf = np.ones((3, 3, 3)) / 27
    sharp = volumes.phantom(shape).image(lo.Grid(shape))
    noise = np.random.default_rng(0).normal(0, 0.01, sharp.shape)
    blurred = volumes.labelled(ndimage.convolve(sharp, psf) + noise)
    return lambda image: lo.deblur(image, psf, parameters=NO_EXPERTS), blurred, {"z": 12}


@pytest.mark.parametrize("name", ["denoise", "deblur", "reconstruct"])
def test_slabs_match_the_whole_with_no_seam_on_one_worker_or_two(client, name):
    recipe, data, chunks = problem(name)
    whole, lazy = recipe(data), recipe(data.chunk(chunks))
    assert lazy.chunks[0] == (12, 12, 12, 12)
    assert {key: lazy.attrs[key] for key in whole.attrs} == whole.attrs
    assert lazy.coords.identical(whole.coords)

    first, second = client.nthreads()
    with distributed.get_task_stream(client) as stream:
        on_two = lazy.values
    assert {task["worker"] for task in stream.data} <= {first, second}
    assert distance(on_two, whole) < 0.005
    assert seam(on_two, whole, 12) < 0.005

    volumes.wait_for(lambda: not any(client.has_what().values()))
    with distributed.get_task_stream(client) as stream:
        on_one = client.compute(lazy.data, workers=[second]).result()
    assert {task["worker"] for task in stream.data} == {second}
    np.testing.assert_array_equal(on_one, on_two)


def test_workers_are_processes_on_one_thread_that_listen_only_on_loopback(client):
    def threads():
        return numba.config.NUMBA_NUM_THREADS, {pool["num_threads"] for pool in threadpool_info()}

    assert list(client.run(threads).values()) == [(1, {1})] * 2
    pids = {os.getpid(), *client.run(os.getpid).values()}
    assert len(pids) == 3
    sockets = [each for pid in pids for each in psutil.Process(pid).net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert not any(name.startswith("bokeh") for name in sys.modules)


def test_a_slab_too_large_for_a_worker_is_refused_before_any_work(client):
    huge = xr.DataArray(dask.array.zeros((64, 2048, 2048), dtype="f4"), dims=("z", "y", "x"))
    with pytest.raises(MemoryError, match=r"48 slices.* [89]\.\d+ GiB.* limited to 954 MiB.*z=N"):
        lo.denoise(huge.chunk(z=40, y=-1, x=-1))


def job(store):
    return watched(lo.denoise(volumes.noisy_volume().chunk(z=8), parameters=CHEAP), store)


def test_a_killed_client_loses_no_finished_slab(client, tmp_path):
    store = tmp_path / "out.zarr"
    (tmp_path / "hang").touch()
    script = (
        "import sys, pathlib, distributed, l2l0ops as lo;"
        "from tests.slabs.test_cluster import job;"
        "client, store = distributed.Client(sys.argv[1]), pathlib.Path(sys.argv[2]);"
        "lo.io.write_image(store, job(store))"
    )
    command = [sys.executable, "-c", script, client.scheduler.address, store]
    process = subprocess.Popen(command, cwd=Path(__file__).parents[2])
    try:
        volumes.wait_for(lambda: any(tmp_path.glob("hanging-*")) or process.poll())
        assert process.poll() is None
    finally:
        process.kill()
        process.wait()
        volumes.wait_for(lambda: not any(client.processing().values()))
        (tmp_path / "hang").unlink()
    volumes.wait_for(lambda: not any(client.run(_busy).values()))
    done = finished(store)
    before = stamps(store, done)
    assert 2 <= len(done) < 6
    with pytest.raises(ValueError, match="unfinished"):
        lo.io.read_image(store)

    solved_slabs(store)
    lo.io.write_image(store, job(store))
    assert solved_slabs(store) == sorted(set(range(6)) - set(done))
    assert stamps(store, done) == before
    whole = lo.denoise(volumes.noisy_volume(), parameters=CHEAP)
    assert distance(lo.io.read_image(store), whole) < 0.005


def _status(dask_worker):
    return dask_worker.status.name


def _pause_above(share, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = share


def test_workers_that_would_wait_for_ever_are_an_error_and_the_run_goes_on(
    client, tmp_path, monkeypatch
):
    monkeypatch.setattr(_scheduler, "_SECONDS_TO_RESUME", 0.2)
    store = tmp_path / "out.zarr"
    lazy = lo.denoise(volumes.noisy_volume().chunk(z=24), parameters=CHEAP)
    client.run(_pause_above, 0.01)
    try:
        volumes.wait_for(lambda: _scheduler._is_stalled(client))
        with pytest.raises(MemoryError, match="every worker has paused"):
            lo.io.write_image(store, lazy)
    finally:
        client.run(_pause_above, 10.0)
        volumes.wait_for(lambda: set(client.run(_status).values()) == {"running"})
        client.run(_pause_above, False)
    lo.io.write_image(store, lazy)
    assert finished(store) == [0, 1]


def test_the_commands_workers_neither_pause_nor_hoard_call_stacks(client):
    def state(dask_worker):
        return dask_worker.memory_manager.memory_pause_fraction, len(dask_worker.profile_history)

    assert list(client.run(state).values()) == [(False, 0)] * 2


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is the GNU library's")
def test_a_slab_reuses_freed_arrays(client):
    def page_faults():
        np.ones(2**18)
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(50):
            np.ones(2**18)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    assert client.submit(page_faults).result() < 2 * 512  # Each array has 512 pages.


def _busy(dask_worker):
    return bool(dask_worker.state.tasks)


def test_a_killed_worker_loses_no_finished_slab(client, tmp_path):
    store, pids = tmp_path / "out.zarr", set(client.run(os.getpid).values())
    (tmp_path / "die").touch()
    lo.io.write_image(store, job(store))
    assert sum(map(psutil.pid_exists, pids)) == 1
    done, before = ast.literal_eval((tmp_path / "before").read_text())
    assert len(done) >= 2
    assert stamps(store, done) == before
    solved = solved_slabs(store)
    assert [solved.count(slab) for slab in done] == [1] * len(done)
    whole = lo.denoise(volumes.noisy_volume(), parameters=CHEAP)
    assert distance(lo.io.read_image(store), whole) < 0.005


def test_a_cone_is_one_solve_that_survives_a_killed_worker(client, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_PERIOD", 0)
    options = {"parameters": FIXED | {"effort": 0.01}, "align": False, "remove_rings": False}
    sinogram, store = circular(16), tmp_path / "out.zarr"
    lazy = lo.reconstruct(sinogram.chunk(row=12), **options)
    assert distance(lazy, lo.reconstruct(sinogram, **options)) < 1e-3  # Run by a worker.
    worker = psutil.Process(next(iter(client.run(os.getpid).values())))
    with volumes.few_iterations():
        with volumes.at_iteration("2 of 2: iteration 2", worker.kill):
            lo.io.write_image(store, lazy)
        whole = lo.reconstruct(sinogram, **options)
    assert not worker.is_running()
    assert distance(lo.io.read_image(store), whole) < 1e-3


def test_work_goes_on_after_all_workers_died_at_once(client, monkeypatch):
    monkeypatch.setattr(_scheduler, "_SECONDS_TO_RESUME", 0.2)
    pids = client.run(os.getpid)
    future = client.submit(time.sleep, 1, workers=list(pids), allow_other_workers=True, pure=False)
    for pid in pids.values():
        psutil.Process(pid).kill()
    assert [each.status for each in _scheduler.finishing(client, [future])] == ["finished"]


def test_the_command_joins_a_scheduler_and_does_nothing_twice(client, tmp_path, capsys):
    scan, store = tmp_path / "scan.nc", tmp_path / "out.zarr"
    volumes.counted_scan((49, 40, 40)).to_netcdf(scan, engine="h5netcdf")
    flags = ["--bin", "2", "--beam-hardening", "0.05", "--transmission-weights", "--no-align"]
    flags += ["--set", "nonconvex_weight=0", "--set", "hessian_weight=0"]
    assert (
        main(["reconstruct", str(scan), "-o", str(tmp_path / "whole.nc"), "--no-report", *flags])
        == 0
    )
    command = ["reconstruct", str(scan), "-o", str(store), "--slab", "8", *flags]
    command += ["--scheduler", client.scheduler.address]
    assert main(command) == 0
    assert "Finished 3 of 3 slabs" in capsys.readouterr().err
    image, whole = lo.io.read_image(store), lo.io.read_image(tmp_path / "whole.nc")
    assert distance(image, whole) < 0.005
    assert image.coords.identical(whole.coords)
    assert lo.io.read_image(tmp_path / "out.png").shape == (20, 20)

    before = stamps(store, range(3))
    assert main(command) == 0
    assert "already has 3 of its 3 slabs" in capsys.readouterr().err
    # That centre is wrong, which the check of the fit sees.
    with warnings.catch_warnings(action="ignore", category=lo.MisfitWarning):
        assert main([*command, "--center", "24"]) == 1
    assert "other data, parameters or slabs" in capsys.readouterr().err
    assert stamps(store, range(3)) == before


def test_the_command_gathers_slabs_for_other_formats(client, tmp_path):
    volume, weights = volumes.noisy_volume(), np.ones(volumes.SHAPE, np.uint8)
    volume[10:14, 5:9], weights[10:14, 5:9] = 5, 0
    lo.io.write_image(tmp_path / "in.tif", volume)
    lo.io.write_image(tmp_path / "weights.tif", weights)
    command = ["denoise", str(tmp_path / "in.tif"), "-o", str(tmp_path / "out.npy")]
    command += [f"--set={name}={value}" for name, value in CHEAP.items()]
    command += ["--weights", str(tmp_path / "weights.tif"), "--slab", "12"]
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    whole = lo.denoise(volume, weights=weights, parameters=CHEAP)
    assert distance(np.load(tmp_path / "out.npy"), whole) < 0.005

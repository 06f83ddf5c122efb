"""What cannot go in slabs is solved in memory if it fits, and otherwise refused unread."""

import subprocess
import sys

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops.cli import main
from tests.slabs import volumes
from tests.slabs.volumes import CHEAP

SIZE = r"needs about [\d.]+ [GT]iB"
CONE = {"beam": "cone", "cell_width": 1.0, "source_origin": 20000.0, "origin_detector": 100.0}


def unreadable(dims, shape=(4096, 4096, 4096), chunk=1024, **attrs):
    def fail(block):
        raise AssertionError("it was read")

    values = da.zeros(shape, chunks=chunk, dtype="f4").map_blocks(fail, meta=np.empty(0, "f4"))
    return xr.DataArray(values, dims=dims, attrs=attrs)


IMAGE, SINOGRAM = unreadable(("z", "y", "x")), unreadable(("angle", "row", "column"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: lo.segment(IMAGE), "a region"),
        (lambda: lo.denoise(IMAGE, full_output=True), "full_output"),
        (lambda: lo.denoise(IMAGE, checkpoint="never.npz"), "a checkpoint"),
        (lambda: lo.deblur(IMAGE, np.ones((3, 3, 3)), boundary="periodic"), "periodic"),
        (lambda: lo.denoise(IMAGE.data), "Dask-backed DataArray"),
        (lambda: lo.denoise(IMAGE), r"thinner, with \.chunk\(z=N\)"),
        (
            lambda: lo.reconstruct(SINOGRAM, np.arange(4096) / 1304),
            r"thinner, with \.chunk\(row=N\)",
        ),
        (lambda: lo.reconstruct(SINOGRAM, grid=lo.Grid((4, 4, 4))), "geometry or grid"),
        (lambda: lo.reconstruct(SINOGRAM.assign_attrs(CONE), np.arange(4096) / 652), "thinner"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_estimate(call, cause):
    with pytest.raises(MemoryError, match=f"{SIZE}.*{cause}"):
        call()


def test_only_zarr_takes_a_lazy_image_that_cannot_fit(tmp_path):
    with pytest.raises(MemoryError, match=rf"{SIZE}.*write \.zarr"):
        lo.io.write_image(tmp_path / "out.npy", IMAGE)
    assert list(tmp_path.iterdir()) == []


def test_huge_files_are_refused_unread(tmp_path, capsys):
    path = tmp_path / "huge.h5"
    with h5py.File(path, "w") as file:  # No chunk is stored, so it takes no room.
        file.create_dataset("data", (360, 8192, 8192), "f4", chunks=(1, 1, 8192))
    with pytest.raises(MemoryError, match=rf"{SIZE}.*chunk\(z=32\)"):
        lo.denoise(lo.io.open_image(path))
    command = ["reconstruct", str(path), "-o", str(tmp_path / "out.zarr"), "--workers", "2"]
    command += ["--angles", "0:360", "--axes", "angle,row,column", "--quantity", "line_integrals"]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in CONE.items()]
    assert main(command) == 1
    error = capsys.readouterr().err
    assert "GiB of memory" in error
    assert "cone beam" in error
    assert list(tmp_path.iterdir()) == [path]


def test_what_fits_is_solved_in_memory_with_a_notice(caplog):
    volume = volumes.noisy_volume((20, 12, 12))
    image, _ = lo.denoise(volume.chunk(z=8), parameters=CHEAP, full_output=True)
    assert "not in slabs, since full_output" in caplog.text
    assert image.chunks is None
    xr.testing.assert_identical(image, lo.denoise(volume, parameters=CHEAP))


def test_the_command_solves_one_row_in_memory_and_writes_zarr(tmp_path, capsys):
    volumes.counted_scan().to_netcdf(tmp_path / "scan.nc", engine="h5netcdf")
    command = ["reconstruct", str(tmp_path / "scan.nc"), "--rows", "24", "--no-report"]
    command += ["-o", str(tmp_path / "out.zarr"), "--set", "nonconvex_weight=0"]
    assert main(command) == 0
    assert "not in slabs, since it has one row" in capsys.readouterr().err
    assert lo.io.read_image(tmp_path / "out.zarr").shape == (24, 24)
    assert main(command) == 1
    assert "--force" in capsys.readouterr().err


SMALL = (32, 16, 16)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: lo.denoise(x, spacing=(1, 2)), "spacing must be"),
        (lambda x: lo.denoise(x, weights=np.ones((3, 3))), "weights must fit"),
        (lambda x: lo.denoise(x, parameters={"nois": 1}), "each parameter"),
        (lambda x: lo.deblur(x, np.ones((3, 3))), "psf must have 3 axes"),
        (lambda x: lo.deblur(x, np.ones((3, 3, 3)), boundary="mirror"), "boundary"),
        (lambda x: lo.reconstruct(x.rename(z="row")), "dimensions angle, column"),
        (lambda x: lo.reconstruct(x.rename(z="row", y="angle", x="column")), "angles must be"),
    ],
)
def test_bad_arguments_are_refused_before_the_volume_is_read(call, message):
    with pytest.raises(ValueError, match=message):
        call(unreadable(("z", "y", "x"), SMALL, 8))


def test_bad_values_in_any_slab_are_refused_before_the_solve():
    volume, weights = abs(volumes.noisy_volume(SMALL)), np.ones(SMALL)
    volume[-1, 0, 0] = weights[-1, 0, 0] = -2
    with pytest.raises(ValueError, match="counts, which are not negative, got -2"):
        lo.denoise(volume.chunk(z=8), poisson=True)
    with pytest.raises(ValueError, match="weights must be finite and not negative, got -2"):
        lo.denoise(volume.chunk(z=8), weights=weights)
    with pytest.raises(ValueError, match="no finite sample"):
        lo.denoise((volume * np.nan).chunk(z=8))


@pytest.mark.parametrize(
    "flags",
    [
        ["--workers", "0"],
        ["--slab", "2"],
        ["--worker-memory", "4"],
        ["--workers=1", "--scheduler=x"],
    ],
)
def test_bad_flags(flags, capsys):
    with pytest.raises(SystemExit):
        main(["denoise", "in.tif", "-o", "out.zarr", *flags])
    assert flags[0].split("=")[0] in capsys.readouterr().err.splitlines()[-1]


def test_without_the_extra_recipes_work_and_slabs_name_the_command(tmp_path):
    np.save(tmp_path / "in.npy", np.zeros((8, 8)))
    script = (
        "from importlib.machinery import PathFinder; find = PathFinder.find_spec;"
        "PathFinder.find_spec = lambda name, *rest:"
        " None if name in ('dask', 'distributed', 'zarr') else find(name, *rest);"
        "import l2l0ops as lo; from l2l0ops.cli import main; lo.reconstruct, lo.deblur;"
        "lo.io.write_image('out.nc', lo.denoise(lo.io.open_image('in.npy')));"
        "main(['denoise', 'in.npy', '-o', 'out.zarr']);"
        "main(['denoise', 'in.npy', '-o', 'other.nc', '--workers', '2'])"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stderr.count('pip install ".[distributed]"') == 2, run.stderr
    assert (tmp_path / "out.nc").exists()

"""A job's identity follows all that the user gave, and nothing else."""

import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops._identity import digest
from l2l0ops.solvers import checkpoint

VALUES = np.arange(12.0).reshape(3, 4)
IMAGE = xr.DataArray(VALUES, {"x": np.arange(4)}, ("y", "x"), attrs={"center": 1.5, "source": "a"})


def test_it_is_the_same_in_every_process_and_release_of_its_version():
    job = {"recipe": "denoise", "image": IMAGE, "bounds": (0, None), "open_beam": slice(2, 5)}
    assert digest(job)[:16] == "837b5d349221a0c2"


def test_it_ignores_the_files_name_the_memorys_layout_and_arguments_left_out():
    moved = IMAGE.copy(data=np.asfortranarray(VALUES)).assign_attrs(source="b")
    job = {"image": moved, "center": 2.0, "new": None}
    assert digest(job) == digest({"center": 2, "image": IMAGE})


def test_it_follows_every_value_mask_and_label():
    variants = [
        VALUES,
        VALUES.reshape(4, 3),
        np.ma.masked_equal(VALUES, 0),
        IMAGE,
        IMAGE.copy(data=VALUES + 1e-12 * (VALUES == 7)),
        IMAGE.rename(y="channel"),
        IMAGE.assign_coords(x=2 * IMAGE["x"]),
        IMAGE.assign_attrs(center=1.6),
        IMAGE.assign_attrs(beam="cone"),
        xr.Dataset({"projections": IMAGE, "flats": IMAGE}),
        xr.Dataset({"projections": IMAGE, "flats": IMAGE.copy(data=VALUES + 1)}),
    ]
    assert len(set(map(digest, variants))) == len(variants)


def test_a_checkpoint_knows_its_operator(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    options = {"checkpoint": tmp_path / "run.npz", "parameters": {"noise": 1, "effort": 0.1}}
    Op = rng.normal(size=(30, 20))
    y = rng.normal(Op.sum(axis=1))
    first = lo.invert(Op, y, **options)
    np.testing.assert_allclose(lo.invert(Op.copy(), y, **options), first)
    with pytest.raises(ValueError, match="other data"):
        lo.invert(1.01 * Op, y, **options)

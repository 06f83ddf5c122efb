"""Runs that an earlier release began go on from their image, or from their finished slabs."""

import json
from pathlib import Path

import numpy as np
import pytest

import l2l0ops as lo
from tests.released.runs import FIXED, RECIPES, STORES, expected, inputs, write_store
from tests.slabs.volumes import distance, labelled

pytestmark = pytest.mark.usefixtures("copied")
CHECKPOINTS = [(release, name) for release, names in RECIPES.items() for name in names]


def contents(folder):
    files = [file for file in Path(folder).rglob("*") if file.is_file()]
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


@pytest.mark.parametrize(("stage", "key"), [("search", "kept.trial0"), ("solve", "run.x")])
@pytest.mark.parametrize(("release", "name"), CHECKPOINTS)
def test_a_checkpoint_is_a_warm_start(release, name, stage, key, monkeypatch, caplog):
    path = Path(f"{name}.{stage}.checkpoint.npz")
    content = path.read_bytes()
    with np.load(path) as file:
        saved = file[key].ravel()
    then = expected(release)
    starts, setup = [], lo.MMSubspace.setup

    def noted(solver, x0=None, **options):
        starts.append(np.array(x0))
        return setup(solver, x0, **options)

    monkeypatch.setattr(lo.MMSubspace, "setup", noted)
    parameters = json.loads(str(then[f"{name}.parameters"]))  # These spare the test a search.
    image = RECIPES[release][name](inputs(), parameters=parameters, checkpoint=path)
    assert any(np.isin(start, saved).all() for start in starts)
    assert distance(image, then[name]) < 0.03
    assert "earlier release" in caplog.text
    assert [file.read_bytes() for file in Path().glob(f"{path}.*.old")] == [content]


@pytest.mark.parametrize("release", RECIPES)
def test_the_parameters_are_chosen_again_and_a_second_call_goes_on_from_there(release, caplog):
    path = "denoise.solve.checkpoint.npz"
    with np.load(path) as file:
        saved = dict(file)
    notes = json.loads(str(saved["notes"]))
    notes["chosen"]["convex_weight"] = 1e3  # It would flatten the image.
    np.savez(path, **saved | {"notes": json.dumps(notes)})
    options = {"checkpoint": path, "parameters": {"noise": 0.1}}
    image, details = lo.denoise(inputs()["noisy"], full_output=True, **options)
    assert details.trials
    assert distance(image, expected(release)["denoise"]) < 0.1
    np.testing.assert_array_equal(lo.denoise(inputs()["noisy"], **options), image)
    assert caplog.text.count("earlier release") == 1


@pytest.mark.parametrize("change", [lambda y: y[::-1] - 1, lambda y: y[:, :15], np.transpose])
@pytest.mark.parametrize("release", RECIPES)
def test_a_checkpoint_of_other_data_is_refused_and_left_alone(release, change):
    before = contents(".")
    with pytest.raises(ValueError, match="comes from other data"):
        lo.denoise(change(inputs()["noisy"]), checkpoint="denoise.solve.checkpoint.npz")
    assert contents(".") == before


def test_a_solvers_checkpoint_is_not_taken_for_a_recipes():
    with pytest.raises(ValueError, match="comes from other data"):
        lo.denoise(inputs()["blurred"], checkpoint="solver.default.npz")


@pytest.mark.filterwarnings("ignore:The psf does not fit")  # That volume was never blurred.
@pytest.mark.parametrize(("release", "name"), [(r, n) for r in STORES for n in STORES[r]])
def test_an_unfinished_store_keeps_its_slabs_and_gets_the_rest(release, name, caplog):
    store = f"{name}.zarr"
    before = contents(f"{store}/image/c")
    with pytest.raises(ValueError, match="unfinished"):
        lo.io.open_image(store)
    write_store(name)
    after = contents(f"{store}/image/c")
    assert (len(before), len(after)) == (2, 3)
    assert before.items() <= after.items()
    image = lo.io.read_image(store)
    inner = np.s_[1:-1] if name == "cone" else ...  # Its end slices depend on the grid's margin.
    assert distance(image.values[inner], expected(release)[store][inner]) < 0.01
    assert "prepared by this later version" in caplog.text
    kept = json.loads(image.attrs["l2l0ops_slabs"])["from_an_earlier_release"]
    assert kept == sorted(int(file.parts[3]) for file in before)


@pytest.mark.parametrize(
    ("change", "parameters"),
    [
        (lambda y: y[..., ::-1], FIXED),
        (lambda y: 1.5 * y, FIXED),
        (np.copy, FIXED | {"noise": 0.11}),
    ],
)
def test_a_store_of_other_data_or_parameters_is_refused_and_left_alone(change, parameters):
    before = contents("fixed.zarr")
    volume = labelled(change(inputs()["volume"])).chunk(z=8)
    with pytest.raises(FileExistsError, match="other data, parameters or slabs"):
        lo.io.write_image("fixed.zarr", lo.denoise(volume, parameters=parameters))
    assert contents("fixed.zarr") == before


def test_the_call_that_finished_a_store_leaves_it_as_it_is():
    before = contents("finished.zarr/image")
    volume = labelled(inputs()["volume"]).chunk(z=8)
    lo.io.write_image("finished.zarr", lo.denoise(volume, parameters=FIXED))
    assert contents("finished.zarr/image") == before


def test_a_store_that_was_stopped_before_its_first_slab_is_begun_again():
    for mark in Path("fixed.zarr/finished/c").iterdir():
        mark.unlink()
    write_store("fixed")
    assert distance(lo.io.read_image("fixed.zarr").values, expected("v1")["fixed.zarr"]) < 0.01

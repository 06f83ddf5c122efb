"""Runs that version 0.1.0 began go on from where they stopped."""

import json
from pathlib import Path

import numpy as np
import pytest

import l2l0ops as lo
from tests.released.runs import RECIPES, STORES, inputs, write_store

pytestmark = pytest.mark.usefixtures("copied")


def distance(image, reference):
    return np.linalg.norm(image - reference) / np.linalg.norm(reference)


def saved_scores(path):
    with np.load(path) as file:
        return [score for _, score in json.loads(str(file["notes"]))["trials"]]


@pytest.mark.parametrize("name", RECIPES)
def test_a_run_stopped_in_its_search(name, expected):
    path = f"{name}.search.checkpoint.npz"
    scores = saved_scores(path)
    # Marked in their last digits, so that trials which were run again would show.
    with np.load(path) as file:
        saved = dict(file)
    notes = json.loads(str(saved["notes"]))
    notes["trials"] = [[values, score * (1 + 1e-9)] for values, score in notes["trials"]]
    np.savez(path, **saved | {"notes": json.dumps(notes)})

    image, details = RECIPES[name](inputs(), checkpoint=path, full_output=True)
    assert len(scores) > 2
    assert {score * (1 + 1e-9) for score in scores} <= {trial.score for trial in details.trials}
    assert distance(image, expected[name]) < 0.1


@pytest.mark.parametrize("name", RECIPES)
def test_a_run_stopped_in_its_solve(name, expected, monkeypatch):
    path = f"{name}.solve.checkpoint.npz"
    scores = saved_scores(path)
    with np.load(path) as file:
        saved = dict(file)
    saved["run.costs"][0] *= 1 + 1e-9  # A stage that started over would not have this mark.
    np.savez(path, **saved)
    first_costs, finalize = [], lo.MMSubspace.finalize

    def noted(*args, **options):
        result = finalize(*args, **options)
        first_costs.append(result.cost[0])
        return result

    monkeypatch.setattr(lo.MMSubspace, "finalize", noted)
    image, details = RECIPES[name](inputs(), checkpoint=path, full_output=True)
    assert [trial.score for trial in details.trials] == scores
    chosen = json.loads(str(expected[f"{name}.parameters"]))
    assert {key: getattr(details.parameters, key) for key in chosen} == chosen
    assert first_costs[0] == saved["run.costs"][0]
    assert distance(image, expected[name]) < 0.01


def chunk_files(store):
    files = [file for file in Path(store, "image", "c").rglob("*") if file.is_file()]
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


@pytest.mark.filterwarnings("ignore:The psf does not fit")  # That volume was never blurred.
@pytest.mark.parametrize("name", STORES)
def test_an_unfinished_store_keeps_its_slabs_and_gets_the_rest(name, expected):
    store = f"{name}.zarr"
    before = chunk_files(store)
    with pytest.raises(ValueError, match="unfinished"):
        lo.io.open_image(store)
    write_store(name)
    after = chunk_files(store)
    assert (len(before), len(after)) == (2, 3)
    assert before.items() <= after.items()
    assert distance(lo.io.read_image(store).values, expected[store]) < 0.01

"""The stored notebooks are always checked. ``pytest -m tutorials`` also executes them afresh."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "tutorials"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)

TRACES_OF_A_RUN = {
    "a path": r"(?<![\w./])/[\w.-]+/[\w.-]+|\b[A-Z]:\\",
    "a date or a time": r"\d{4}-\d\d-\d\d|\d\d:\d\d",
    "an address": r"0x[0-9a-f]{8}|127\.0\.0\.1|localhost",
    "a compile notice": r"Compiling",
}


def tags_of(cell):
    return cell["metadata"].get("tags", [])


def has_picture(cell):
    return any("image/png" in output.get("data", {}) for output in cell.get("outputs", []))


def cells_of(path):
    return json.loads(path.read_text(encoding="utf-8"))["cells"]


def faults(path):
    found = ["over 500 kB"] if path.stat().st_size >= 500_000 else []
    code = [cell for cell in cells_of(path) if cell["cell_type"] == "code"]
    if [cell["execution_count"] for cell in code] != list(range(1, len(code) + 1)):
        found.append("not run from top to bottom")
    if any("execution" in cell["metadata"] for cell in code):
        found.append("timestamps")
    outputs = [output for cell in code for output in cell["outputs"]]
    if not any(has_picture(cell) for cell in code if "thumbnail" in tags_of(cell)):
        found.append("no thumbnail")
    for output in outputs:
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        text = "".join(line for lines in [output.get("text", ""), *texts] for line in lines)
        if output["output_type"] == "error" or output.get("name") == "stderr":
            found.append(f"an error or a warning: {text}")
        for name, pattern in TRACES_OF_A_RUN.items():
            found += [f"{name}: {match}" for match in re.findall(pattern, text)]
    return found


@each_notebook
def test_stored_notebook_is_small_and_clean(path):
    assert faults(path) == []


@each_notebook
def test_notebook_is_listed_and_its_links_lead_somewhere(path):
    assert path.name in (FOLDER / "README.md").read_text(encoding="utf-8")
    links = re.findall(r"\]\(([\w./-]+\.(?:md|ipynb))", path.read_text(encoding="utf-8"))
    assert [link for link in links if not (FOLDER / link).exists()] == []


@each_notebook
def test_every_picture_is_followed_by_prose(path):
    cells = cells_of(path)
    for cell, following in zip(cells, [*cells[1:], {}], strict=True):
        if has_picture(cell):
            assert following.get("cell_type") == "markdown"
            assert not following["source"][0].startswith("#")


@pytest.mark.tutorials
@each_notebook
def test_notebook_runs_alone_and_leaves_no_files(path, tmp_path):
    if "L2L0OPS_DATA" in path.read_text(encoding="utf-8") and "L2L0OPS_DATA" not in os.environ:
        pytest.skip("L2L0OPS_DATA does not name the folder of the measured scans")
    copy = Path(shutil.copy(path, tmp_path))
    subprocess.run([sys.executable, FOLDER / "run.py", copy], check=True)
    assert faults(copy) == []
    assert list(tmp_path.iterdir()) == [copy]


@pytest.mark.parametrize(
    ("output", "fault"),
    [
        ({"name": "stdout", "text": ["Wrote /home/user/image.nc"]}, "a path"),
        ({"data": {"text/plain": ["<Figure at 0x7f3a5c2d9e10>"]}}, "an address"),
        ({"name": "stdout", "text": ["12/12 [00:01<00:00]"]}, "a date or a time"),
        ({"name": "stderr", "text": ["UserWarning"]}, "an error or a warning"),
    ],
)
def test_a_trace_of_the_run_is_found(output, fault, tmp_path):
    notebook = json.loads((FOLDER / "01_first_steps.ipynb").read_text(encoding="utf-8"))
    cell = next(cell for cell in notebook["cells"] if cell["cell_type"] == "code")
    cell["outputs"].append({"output_type": "stream", **output})
    (tmp_path / "edited.ipynb").write_text(json.dumps(notebook))
    assert {found.split(":")[0] for found in faults(tmp_path / "edited.ipynb")} == {fault}

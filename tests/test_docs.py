"""The Python blocks of the README and the manual run, and the manual's lists are complete."""

import re
import runpy
import textwrap
import tomllib
import traceback
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import l2l0ops as lo
from l2l0ops.recipes.methods import CITATION, bibliography

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def run_blocks(page):
    text, namespace = text_of(page), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is not fenced in the usual way"
    for block in blocks:
        # The padding makes a traceback point to the page's own line.
        padding = "\n" * text.count("\n", 0, block.start(2))
        exec(compile(padding + textwrap.dedent(block[2]), page, "exec"), namespace)


PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        run_blocks(page)
    finally:
        plt.close("all")


def test_a_failing_block_is_reported_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nzero = 0\n```\n\n- Then:\n\n  ```python\n  1 / zero\n  ```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run_blocks(page)
    assert traceback.extract_tb(caught.tb)[-1].lineno == 8


def test_api_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (?:\w+\.)*(\w+)$", text_of(DOCS / "api.md"), re.MULTILINE)
    assert set(lo.__all__) - set(listed) == set()


def test_the_bibliography_holds_just_what_is_cited():
    texts = map(text_of, [*PAGES, *(ROOT / "l2l0ops").rglob("*.py")])
    cited = {key for text in texts for key in CITATION.findall(text) if key[0].isalpha()}
    assert cited == bibliography().keys()


def test_every_picture_is_shown_and_can_be_drawn_again():
    shown = {name for page in PAGES for name in re.findall(r"images/([\w-]+)\.png", text_of(page))}
    assert shown == {path.stem for path in (DOCS / "images").iterdir()}
    of_paper = {name for name in shown if name.startswith("paper-")}
    assert shown - of_paper == runpy.run_path(DOCS / "pictures.py")["PICTURES"].keys()


def test_every_dependency_has_a_licence_and_every_extra_is_described():
    project = tomllib.loads(text_of(ROOT / "pyproject.toml"))["project"]
    extras = project["optional-dependencies"]
    requirements = project["dependencies"] + extras["distributed"] + extras["graphcut"]
    names = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    assert names - set(re.findall(r"[\w-]+", text_of(DOCS / "licences.md"))) == set()
    assert [extra for extra in extras if f"`{extra}`" not in text_of(DOCS / "install.md")] == []

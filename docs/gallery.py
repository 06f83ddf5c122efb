"""A Sphinx extension that brings the folder ``tutorials`` into the manual, as a gallery.

Sphinx reads only what lies under ``docs``, so each build copies the notebooks to
``docs/tutorials``, which git ignores. Links are written to work in the repository, and are
adjusted here. The gallery is the folder's README, with a card for each row of its table.
"""

import base64
import json
import re
from pathlib import Path

from sphinx.application import Sphinx

TUTORIALS = Path(__file__).parents[1] / "tutorials"
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
ROW = re.compile(r"^\| \[(?P<title>.+)\]\((?P<name>\w+)\.ipynb\) \| (?P<topic>.+) \|$", re.M)

CARD = """
:::{{grid-item-card}} {title}
:img-top: {name}.png
:img-alt: A picture from the tutorial
:link: {name}
:link-type: doc

{topic}
:::
"""

GRID = """
::::{{grid}} 1 2 2 2
:gutter: 3
{cards}
::::

```{{toctree}}
:hidden:

{names}
```
"""


def thumbnail(notebook: Path) -> bytes:
    """The picture of the cell that is tagged "thumbnail"."""
    cells = json.loads(notebook.read_bytes())["cells"]
    tagged = [cell for cell in cells if "thumbnail" in cell["metadata"].get("tags", [])]
    for cell in tagged:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                return base64.b64decode(output["data"]["image/png"])
    raise ValueError(f'{notebook.name} needs a cell with a stored picture and the tag "thumbnail"')


def as_cards(table: re.Match[str]) -> str:
    rows = [row.groupdict() for row in ROW.finditer(table[0])]
    cards = "".join(CARD.format(**row) for row in rows)
    return GRID.format(cards=cards, names="\n".join(row["name"] for row in rows))


def gallery_files() -> dict[str, bytes]:
    listing = (TUTORIALS / "README.md").read_text(encoding="utf-8")
    files = {"README.md": TABLE.sub(as_cards, listing).encode()}
    for notebook in TUTORIALS.glob("*.ipynb"):
        files[notebook.name] = notebook.read_bytes()
        files[f"{notebook.stem}.png"] = thumbnail(notebook)
    return files


def copy_tutorials(app: Sphinx) -> None:
    folder = Path(app.srcdir, "tutorials")
    folder.mkdir(exist_ok=True)
    files = gallery_files()
    for path in folder.iterdir():
        # A file that is up to date stays, so that Sphinx does not read it again.
        if files.get(path.name) != path.read_bytes():
            path.unlink()
    for name, content in files.items():
        if not (folder / name).exists():
            (folder / name).write_bytes(content)


def adjust_links(app: Sphinx, docname: str, source: list[str]) -> None:
    if docname.startswith("tutorials/"):
        source[0] = source[0].replace("](../docs/", "](../")
    else:
        source[0] = source[0].replace("](../tutorials/", "](tutorials/")


def offer_download(app: Sphinx, docname: str, source: list[str]) -> None:
    """Put a link to the notebook's own file under its title."""
    path = Path(app.env.doc2path(docname))
    if path.suffix == ".ipynb":
        notebook = json.loads(source[0])
        link = f"\n{{download}}`Download this notebook <{path.name}>`\n"
        notebook["cells"][0]["source"].insert(1, link)
        source[0] = json.dumps(notebook)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", copy_tutorials)
    app.connect("source-read", adjust_links)
    app.connect("source-read", offer_download)
    return {"parallel_read_safe": True}

"""A Sphinx extension that fills the page of references, and links each [Author year] to it."""

import re

from sphinx.application import Sphinx

from l2l0ops.recipes.methods import CITATION, bibliography


def target(key: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", key.lower())


def cite(app: Sphinx, docname: str, source: list[str]) -> None:
    entries = bibliography()

    def linked(match: re.Match[str]) -> str:
        key = match[1]
        return rf"\[[{key}](#{target(key)})\]" if key in entries else match[0]

    if not docname.startswith("tutorials/"):
        source[0] = CITATION.sub(linked, source[0])
    if docname == "references":
        items = [f"({target(key)})=\n**{key}.** {entry}" for key, entry in entries.items()]
        source[0] = source[0].partition("\n[The list")[0] + "\n" + "\n\n".join(items)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", cite)
    return {"parallel_read_safe": True}

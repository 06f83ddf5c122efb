"""Sphinx's settings. The build needs no network."""

import sys
from pathlib import Path

import l2l0ops

sys.path.append(str(Path(__file__).parent))

project = "l2l0ops"
release = l2l0ops.__version__

extensions = [
    "bibliography",
    "gallery",
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_design",
    "sphinxarg.ext",
]
# The notebooks are shown with the outputs that they store.
nb_execution_mode = "off"
myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 3
myst_ref_domains = ["std", "py"]
default_role = "py:obj"

# A named tuple's fields are in its docstring, and would come again as aliases.
autodoc_default_options = {"members": True, "exclude-members": "ncp, center, uncertainty"}
autodoc_member_order = "bysource"
# Each stock function would repeat the methods of its base class.
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
# These keep "a, b" as one entry, and leave out NumPy's long type aliases.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_attr_annotations = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
# Dashes must stay as they are typed in the command line's flags.
smartquotes = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["notebooks.css", "tables.css"]

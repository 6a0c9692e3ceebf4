"""Sphinx's settings. The source folder is the checkout, so the pages' links work in both places."""

import sys
from pathlib import Path

import adaptgrid

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project, release = "adaptgrid", adaptgrid.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*/*.md", "paper_figures/README.md"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "manual"]
myst_heading_anchors = 4
smartquotes = False  # It would turn the `--` of flags into dashes.

default_role = "literal"
autodoc_typehints = "none"  # The annotations use private aliases; the docstrings give the shapes.
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_custom_sections = [("Warns", "params_style")]
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 100

html_theme = "furo"
html_title = "adaptgrid"
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # A browser cannot fetch the excerpts from files on disk.
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]

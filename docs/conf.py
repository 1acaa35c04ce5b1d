"""Sphinx settings. Notebooks are shown with their stored outputs; the tests execute them.

The pages are plain Markdown, so that they can be read in the repository too. What only Sphinx
needs is added here.
"""

import re
from importlib.metadata import version as installed
from typing import Any

project, author, copyright = "dsscanpy", "The dsscanpy developers", "2026, The dsscanpy developers"
release = installed("dsscanpy")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme, html_title = "sphinx_book_theme", "dsscanpy"
html_static_path, html_css_files = ["_static"], ["wide.css"]
html_theme_options = {"secondary_sidebar_items": []}  # the tables need its room
napoleon_custom_sections = ["Returns"]  # ours are prose, and not one value for each line
nb_execution_mode = "off"
myst_heading_anchors = 3
autodoc_typehints = "none"


def _for_sphinx(_: Any, name: str, source: list[str]) -> None:
    # Sphinx sees the notebooks through the link `docs/tutorials`.
    source[0] = source[0].replace("](../tutorials/", "](tutorials/").replace("](../docs/", "](../")
    if name == "index":
        source[0] += _side_bar(source[0])


def _side_bar(index: str) -> str:
    """One section for each list of pages in the index."""
    trees = ""
    for caption, listed in re.findall(r"^## (.+)\n\n((?:(?:- \[|  ).*\n)+)", index, re.M):
        pages = re.findall(r"^- \[.+?\]\((.+?)\.\w+\)", listed, re.M)
        trees += "\n".join(["\n```{toctree}", f":caption: {caption}", ":hidden:", *pages, "```\n"])
    return trees


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.connect("source-read", _for_sphinx)

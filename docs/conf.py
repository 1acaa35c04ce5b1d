"""Sphinx settings. Notebooks are shown with their stored outputs; the tests execute them."""

from importlib.metadata import version as installed

project, author, copyright = "dsscanpy", "The dsscanpy developers", "2026, The dsscanpy developers"
release = installed("dsscanpy")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme, html_title = "sphinx_book_theme", "dsscanpy"
nb_execution_mode = "off"
myst_heading_anchors = 3
autodoc_typehints = "none"

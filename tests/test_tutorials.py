"""Every notebook runs."""

from pathlib import Path

import nbformat
import pytest
from helpers import public
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "tutorials"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    if path.stem == "pbmc_transition_error":
        public("zheng")  # skips, where the notebook would download
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": FOLDER}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)

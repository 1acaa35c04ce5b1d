"""Every notebook runs and draws. They run in this process, which has its loops compiled."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import public, uses_umap

FOLDER = Path(__file__).parent.parent / "tutorials"
NOTEBOOKS = [
    pytest.param(
        path, id=path.stem, marks=uses_umap if "sc.tl.umap" in path.read_text("utf-8") else ()
    )
    for path in sorted(FOLDER.glob("*.ipynb"))
]


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("path", NOTEBOOKS)
def test_notebook(path, monkeypatch):
    if path.stem == "pbmc_transition_error":
        public("zheng")  # skips, where the notebook would download
    if needed := {"batches": "kang", "abundance": "tal1"}.get(path.stem):
        public(needed)
    pictures, names = [], {}

    def show():
        for figure in map(plt.figure, plt.get_fignums()):
            figure.canvas.draw()
            pictures.append(np.asarray(figure.canvas.buffer_rgba()).std())
        plt.close("all")

    monkeypatch.chdir(FOLDER)
    monkeypatch.setattr(plt, "show", show)
    with plt.rc_context():
        for number, cell in enumerate(json.loads(path.read_text("utf-8"))["cells"]):
            if cell["cell_type"] == "code":
                exec(compile("".join(cell["source"]), f"{path.name}, cell {number}", "exec"), names)
                show()
    assert min(pictures) > 10

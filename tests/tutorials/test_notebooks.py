"""Every notebook runs and draws. They run in this process, which has its loops compiled."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from support.environment import public, uses_umap

FOLDER = Path(__file__).parents[2] / "tutorials"
DATA = {
    "antibodies": "tea",
    "knockout": "tal1",
    "one_sample": "pbmc3k",
    "pbmc_transition_error": "zheng",
    "simulations": None,
    "study": "kang",
    "trajectory": "worm",
}
MARKS = {
    "sc.tl.umap": uses_umap,
    "import cellrank": pytest.mark.ecosystem,
    "import muon": pytest.mark.ecosystem,
}
NOTEBOOKS = [
    pytest.param(
        path, id=path.stem, marks=[MARKS[use] for use in MARKS if use in path.read_text("utf-8")]
    )
    for path in sorted(FOLDER.glob("*.ipynb"))
]


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("path", NOTEBOOKS)
def test_notebook(path, monkeypatch):
    if needed := DATA[path.stem]:
        public(needed)  # skips, where the notebook would download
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

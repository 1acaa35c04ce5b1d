"""Settings and table writing, shared by the benchmarks."""

from __future__ import annotations

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc

import dsscanpy as ds

DOCS = Path(__file__).parent.parent / "docs"


def configure(threads: int = 2) -> None:
    """The same threads for both sides, and no chatter."""
    sc.settings.n_jobs, ds.settings.progress = threads, False
    warnings.simplefilter("ignore")


def save(name: str, table: pd.DataFrame, digits: str = ".3g") -> None:
    """Print a table, and put it in its place in the docs."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else format(value, ",.0f" if abs(value) > 999 else digits)
        return f"{value:,}" if isinstance(value, int) else str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    text = "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)
    print(f"\n{name}\n{text}", flush=True)
    publish(name, text)


def publish(name: str, text: str) -> None:
    """Replace the rows under the comment `<!-- table: name -->`, on the page that has it."""
    place = re.compile(rf"(<!-- table: {name} -->\n\n)(\|.*\n)*\n*")
    for page in DOCS.glob("*.md"):
        new, found = place.subn(lambda match: f"{match[1]}{text}\n", page.read_text("utf-8"))
        if found:
            page.write_text(new.rstrip() + "\n", "utf-8")
            return
    msg = f"No page in {DOCS} has the line `<!-- table: {name} -->`, followed by an empty one."
    raise LookupError(msg)

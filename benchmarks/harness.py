"""What every benchmark shares: its command line, new processes, time, memory and tables.

A script defines a function for each table, and hands them to `main`. A timed table gets each of its
figures from a workload, which is a plain function that `in_new_process` runs.
"""

from __future__ import annotations

import argparse
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scanpy as sc

import dsscanpy as ds

_T = TypeVar("_T")
Figures = dict[str, Any]

DOCS = Path(__file__).parent.parent / "docs"
# This variable of the environment tells new processes that the run is a trial.
_TRIAL = "DSSCANPY_BENCHMARK_TRIAL"
# A trial has at most this many cells or genes in any set that it makes.
_TRIAL_SIZE = 1_500


def main(*tables: Callable[[], None]) -> None:
    """Make the tables that the command line names, or else all of them."""
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description="Measure, and write the tables into the manual.")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(by_name)}; by default all")
    parser.add_argument("--trial", action="store_true", help="use tiny sizes, and only print")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.tables if name not in by_name]:
        parser.error(f"there is no table {unknown[0]!r}; choose from {', '.join(by_name)}")
    if arguments.trial:
        os.environ[_TRIAL] = "1"
    configure()
    for name in arguments.tables or by_name:
        by_name[name]()


def configure(threads: int = 2) -> None:
    """Give both sides the same threads, and silence them."""
    sc.settings.n_jobs, ds.settings.progress = threads, False
    warnings.simplefilter("ignore")


def size(n: int) -> int:
    """How many cells or genes to make: `n`, or few in a trial."""
    return min(n, _TRIAL_SIZE) if _TRIAL in os.environ else n


def cases(every: Iterable[_T]) -> list[_T]:
    """The cases to run: all, or only the first in a trial."""
    return list(every)[: 1 if _TRIAL in os.environ else None]


def scratch() -> tempfile.TemporaryDirectory[str]:
    """A folder for large inputs, within $DSSCANPY_SCRATCH if that is set."""
    return tempfile.TemporaryDirectory(dir=os.environ.get("DSSCANPY_SCRATCH"))


def in_new_process(workload: Callable[..., _T], *arguments: object) -> _T:
    """Run a workload where no other has left anything, so that the peak of memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), initializer=configure) as pool:
        return pool.submit(workload, *arguments).result()


def timed(work: Callable[..., _T], *arguments: object, **options: object) -> tuple[_T, float]:
    """The result of one call, and its wall time in seconds."""
    start = time.perf_counter()
    result = work(*arguments, **options)
    return result, time.perf_counter() - start


def seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    """The wall time of one call."""
    return timed(work, *arguments, **options)[1]


def peak() -> float:
    """The process's largest resident memory so far, in GiB (Linux)."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def new_peak() -> float:
    """Let the peak start again from the memory that is held now, and return that."""
    Path("/proc/self/clear_refs").write_text("5")
    return peak()


def beside_peers(works: Mapping[str, Figures]) -> pd.DataFrame:
    """A row for each work, whose figures start with "ours, s" and "peer, s", with their ratio."""
    table = pd.DataFrame([{"work": work, **figures} for work, figures in works.items()])
    table.insert(3, "ratio", table["ours, s"] / table["peer, s"])
    return table


def over_ours(rows: Iterable[Figures]) -> pd.DataFrame:
    """A row for each set and method, with its "seconds" over those of the set's first method."""
    table = pd.DataFrame(rows)
    ours = table.groupby("data")["seconds"].transform("first")
    return table.assign(**{"over ours": table["seconds"] / ours}).sort_values("data", kind="stable")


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
    """Replace the rows under the comment `<!-- table: name -->`, on the page that has it.

    A trial checks that there is such a page, and leaves it as it is.
    """
    place = re.compile(rf"(<!-- table: {name} -->\n\n)(\|.*\n)*\n*")
    for page in DOCS.glob("*.md"):
        new, found = place.subn(lambda match: f"{match[1]}{text}\n", page.read_text("utf-8"))
        if found:
            if _TRIAL not in os.environ:
                page.write_text(new.rstrip() + "\n", "utf-8")
            return
    msg = f"No page in {DOCS} has the line `<!-- table: {name} -->`, followed by an empty one."
    raise LookupError(msg)

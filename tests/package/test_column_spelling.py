"""Every argument that names a column of `obs` takes scanpy's `"obs.KEY"` too."""

import inspect
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dsscanpy as ds

from support.checks import snapshot
from support.small import analysed, counts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# These arguments name columns, wherever they occur, and this is the column that each gets.
COLUMNS = {
    "batch": "lane",
    "batch_key": "lane",
    "color": "label",
    "condition_key": "treated",
    "covariates": "age",
    "depth": "ds_total_counts",
    "groupby": "label",
    "obs": "pseudotime",
    "preserve": "treated",
    "pseudotime": "pseudotime",
    "relative_to": "steady",
    "sample_key": "mouse",
    "vote": "label",
}
FUNCTIONS = {
    f"{module}.{name}": function
    for module in ("pp", "tl", "pl")
    for name in getattr(ds, module).__all__
    if COLUMNS.keys()
    & inspect.signature(function := getattr(getattr(ds, module), name)).parameters.keys()
}


@cache
def prepared():
    adata, cell = analysed(counts(240)), np.arange(240)
    adata.obs = adata.obs.assign(mouse=cell % 8, treated=cell % 8 < 4, steady=cell < 200)
    adata.obs = adata.obs.assign(lane=np.where(cell % 2, "a", "b"), age=(cell % 8 % 3) / 2 + 0.25)
    ds.tl.abundance(adata, "treated", sample_key="mouse")
    return adata


def outcome(name, spell, left_out):
    function, adata = FUNCTIONS[name], prepared().copy()
    parameters = inspect.signature(function).parameters
    others = {"adata_ref": prepared(), "genes": adata.var_names[0], "show": False}
    given = {key: spell(column) for key, column in COLUMNS.items() if key != left_out} | others
    given = {key: value for key, value in given.items() if key in parameters}
    if "kwargs" in parameters:
        given["mask_obs"] = spell("steady")
    result = function(adata, **given)
    if isinstance(result, pd.DataFrame):
        result = result.to_csv()
    elif result is not None:
        result.figure.canvas.draw()
        result = bytes(result.figure.canvas.buffer_rgba())
        plt.close("all")
    return result, snapshot(adata)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_both_spellings_give_the_same(name):
    takes_both = "batch" in inspect.signature(FUNCTIONS[name]).parameters
    expected = outcome(name, str, "batch")
    for left_out in ("batch", "batch_key")[: 1 + takes_both]:
        assert outcome(name, "obs.{}".format, left_out) == expected


def test_a_column_with_that_very_name_wins():
    adata = prepared().copy()
    adata.obs["obs.label"] = adata.obs["lane"]
    assert list(ds.tl.transition_error(adata, "obs.label").index) == ["a", "b"]

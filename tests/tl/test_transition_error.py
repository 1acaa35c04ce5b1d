"""`tl.transition_error` on a matrix worked by hand."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import dsscanpy as ds

from support.checks import one_warning, refused

MATRIX = np.array([[0, 3, 1, 0], [1, 0, 0, 1], [2, 0, 0, 8], [0, 0, 5, 0]])


def labelled(labels):
    return AnnData(obs=pd.DataFrame({"type": labels}, index=list("wxyz")))


@pytest.mark.parametrize(
    "labels", [list("aabb"), pd.Categorical(list("aabb"), list("abc")), [1, 1, 2, 2]]
)
def test_by_hand(labels):
    table = ds.tl.transition_error(labelled(labels), "type", transitions=MATRIX)
    assert table.to_dict("list") == {"error": [0.375, 0.1], "n_cells": [2, 2]}
    assert list(table.index) == sorted(set(labels))


def test_one_group():
    assert ds.tl.transition_error(labelled(["a"] * 4), "type", transitions=MATRIX)[
        "error"
    ].tolist() == [0]


def test_unlabelled_cells_are_left_out():
    with one_warning(ds.DesignWarning, "1 cell", "'type'"):
        table = ds.tl.transition_error(labelled(["a", "a", "b", None]), "type", transitions=MATRIX)
    assert table.to_dict("list") == {"error": [0.125, 1], "n_cells": [2, 1]}


@pytest.mark.parametrize(
    ("matrix", "fact"),
    [
        (MATRIX[:3], "(4, 4)"),
        (-MATRIX, "negative"),
        (MATRIX * 0, "4 cell"),
        (MATRIX * np.nan, "NaN"),
    ],
)
def test_bad_matrices(matrix, fact):
    adata = labelled(list("aabb"))
    with refused(adata, ds.InputError, fact):
        ds.tl.transition_error(adata, "type", transitions=matrix)

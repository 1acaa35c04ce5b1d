"""One rule tells numbers that name groups from numbers that were measured."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import dsscanpy as ds
from dsscanpy._store.call.obs_columns import groups, is_measurement

from support.checks import raises

DRAW = np.random.default_rng(0)
LABELS = {
    "text": ["a", "b", "c", "d"],
    "truths": [True, False, True],
    "one cell": [7],
    "clusters, one of a single cell": [*DRAW.integers(12, size=500), 12],
    "barcodes of donors": DRAW.choice([1015, 1244, 1488], 300),
    "paired donors": [1, 1, 2, 2, 3, 3],
    "hundreds of wells, some nearly empty": np.repeat(np.arange(300), DRAW.integers(1, 20, 300)),
    "whole floats with gaps": [1.0, 1.0, np.nan, 2.0, 2.0],
}
MEASUREMENTS = {
    "ages of samples": [30, 30, 41, 52, 60, 61],
    "doses": [0.5, 0.5, 1.5, 1.5],
    "depths of few cells": DRAW.poisson(DRAW.lognormal(7, 0.5, 40)),
    "depths of many cells": DRAW.poisson(DRAW.lognormal(7, 0.5, 200_000)),
}


@pytest.mark.parametrize("name", LABELS | MEASUREMENTS)
def test_labels_and_measurements(name):
    assert is_measurement(pd.Series((LABELS | MEASUREMENTS)[name])) == (name in MEASUREMENTS)


def test_floats_that_repeat_are_groups():
    clones = DRAW.zipf(1.5, 2000) % 900 / 2
    adata = AnnData(obs=pd.DataFrame({"clone": clones, "time": DRAW.random(2000)}).rename(str))
    assert len(groups(adata, "clone").categories) == len(set(clones))
    with raises(ds.InputError, "'time'"):
        groups(adata, "time")

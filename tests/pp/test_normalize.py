"""`pp.normalize` at the limits of its input's type."""

import anndata
import numpy as np

import dsscanpy as ds


def test_totals_do_not_overflow_a_small_dtype():
    adata = anndata.AnnData(np.full((3, 400), 200, dtype=np.uint8))
    ds.pp.normalize(adata)
    assert adata.obs["ds_total_counts"].tolist() == [80_000] * 3

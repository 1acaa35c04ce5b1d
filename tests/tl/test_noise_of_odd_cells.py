"""What the manual says that noise and signal find, among real cells."""

import pytest
from sklearn.metrics import roc_auc_score

from benchmarks.quality import odd_cells
from support.environment import public


@pytest.mark.parametrize(
    ("kind", "column", "sign"),
    [("ambient droplets", "ds_signal", -1), ("lone cells", "ds_noise_ratio", 1)],
)
def test_odd_cells_stand_out(kind, column, sign):
    adata = odd_cells.spiked(public("pbmc3k")[:1200], kind)
    odd_cells.our_columns(adata)
    assert roc_auc_score(adata.obs["odd"], sign * adata.obs[column]) > 0.95
    assert roc_auc_score(adata.obs["odd"], adata.obs["ds_total_counts"]) == pytest.approx(
        0.5, abs=0.2
    )

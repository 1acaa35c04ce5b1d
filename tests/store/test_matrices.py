"""An array on a GPU is refused, with the way to move it."""

import numpy as np
import pytest

import dsscanpy as ds

from support.checks import raises
from support.small import analysed, counts


class OnGpu:
    """Answers as CuPy's arrays do."""

    __module__ = "cupy"

    def __init__(self, shape):
        self.shape, self.ndim, self.dtype = shape, 2, np.dtype("f4")

    def __getitem__(self, _):
        return self

    def __array__(self, *_, **__):
        msg = "Implicit conversion to a NumPy array is not allowed."
        raise TypeError(msg)


@pytest.mark.parametrize(
    ("slot", "key", "call"),
    [
        ("layers", "counts", lambda a: ds.pp.pca(a, layer="counts")),
        ("obsm", "X_ds_pca", ds.pp.neighbors),
        ("obsm", "X_diffmap", lambda a: ds.pl.diffmap(a, show=False)),
        ("obsp", "connectivities", ds.tl.diffmap),
        ("obsp", "mine", lambda a: ds.pp.neighbors(a, distances=a.obsp["mine"])),
    ],
)
def test_a_cupy_array_is_told_to_move(slot, key, call, monkeypatch):
    adata = analysed(counts(300, 300))
    held = getattr(adata, slot)
    monkeypatch.setattr(type(held), "_validate_value", lambda _, value, key: value)
    held[key] = OnGpu((300, 300))
    with raises(TypeError, "CuPy", "anndata_to_CPU"):
        call(adata)

"""Calls that between them write every AnnData key that a release has written."""

import warnings
from collections.abc import Mapping
from functools import cache

import numpy as np
import scanpy as sc
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

import dsscanpy as ds
from dsscanpy._core import plan


def keys_of(adata):
    def paths(prefix, mapping):
        for name, value in mapping.items():
            yield f"{prefix}/{name}"
            if isinstance(value, Mapping):
                yield from paths(f"{prefix}/{name}", value)

    slots = ("obs", "var", "obsm", "varm", "obsp", "layers", "uns")
    return {path for slot in slots for path in paths(slot, getattr(adata, slot))} - {"layers/None"}


def default_keys(adata):
    ds.pp.normalize(adata)
    ds.pp.pca(adata)
    ds.pp.neighbors(adata)
    for tool in (ds.tl.noise, ds.tl.density, ds.tl.diffmap, ds.tl.corrected_distances):
        tool(adata)


def chosen_keys(adata):
    ds.pp.normalize(adata, key_added="shares")
    ds.pp.pca(adata, key_added="pcs")
    ds.pp.neighbors(adata, n_pcs=10, use_rep="pcs", bandwidth="global", key_added="graph")
    tools = {"a": ds.tl.noise, "b": ds.tl.density, "c": ds.tl.diffmap}
    for key, tool in {**tools, "d": ds.tl.corrected_distances}.items():
        tool(adata, neighbors_key="graph", key_added=key)


def given_distances(adata):
    points = adata.X.toarray()
    ds.pp.neighbors(adata, distances=cdist(points, points))


def mapped(adata):
    default_keys(reference := adata.copy())
    reference.obsm["X_umap"] = np.array(reference.obsm["X_ds_pca"][:, :2])
    ds.tl.ingest(adata, reference, obs=["label", "pseudotime"])


def study(adata):
    adata.obs["mouse"] = np.arange(adata.n_obs) % 6
    adata.obs["diet"] = np.array(list("abc"))[adata.obs["mouse"] % 3]
    ds.pp.pca(adata, batch_key="mouse", covariates="depth")
    ds.pp.neighbors(adata)
    ds.tl.abundance(adata, "diet", sample_key="mouse")
    ds.tl.abundance(adata, "diet", sample_key="mouse", key_added="again")
    adata.uns["by_group"] = dict.fromkeys(ds.tl.abundance_by(adata, "diet"))


def someone_elses_pca(adata):
    sc.pp.normalize_total(logged := adata.copy())
    sc.pp.log1p(logged)
    adata.obsm["X_pca"] = PCA(20, svd_solver="full").fit_transform(logged.X.toarray())
    ds.pp.neighbors(adata)


def scanpys_newer_keywords(adata):
    ds.pp.normalize(adata, out={"normalized": "layers.shares", "norm_factor": "obs.totals"})
    ds.pp.pca(adata, out={"embedding": "obsm.pcs", "loadings": "varm.weights"})
    ds.pp.neighbors(adata, use="obsm.pcs", out="obsp.graph")
    ds.tl.diffmap(adata, use="obsp.graph", out="obsm.map")


def many_cells(adata):
    with plan.forced(all_pairs_search_cells=50, list_size=30):
        ds.pp.neighbors(adata)


def only_proportions(adata):
    ds.pp.normalize(adata)


SCRIPTS = (default_keys, chosen_keys, given_distances, mapped, study, someone_elses_pca,
           scanpys_newer_keywords, many_cells, only_proportions)  # fmt: skip


@cache
def written_keys():
    found = {}
    for calls in SCRIPTS:
        adata = ds.datasets.simulated_counts(120, 100, trajectory_share=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            calls(adata)
        found[calls.__name__] = " ".join(sorted(keys_of(adata)))
    for name in ("circle", "two_circles", "pbmc68k_counts"):
        found[name] = " ".join(sorted(keys_of(getattr(ds.datasets, name)())))
    return found

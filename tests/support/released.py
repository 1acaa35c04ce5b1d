"""Calls that between them write every AnnData key of the first release."""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy.spatial.distance import cdist

import dsscanpy as ds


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


def written_keys():
    found = {}
    for calls in (default_keys, chosen_keys, given_distances, mapped):
        adata = ds.datasets.simulated_counts(120, 100, trajectory_share=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            calls(adata)
        found[calls.__name__] = " ".join(sorted(keys_of(adata)))
    for name in ("circle", "two_circles", "pbmc68k_counts"):
        found[name] = " ".join(sorted(keys_of(getattr(ds.datasets, name)())))
    return found

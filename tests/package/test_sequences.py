"""Random sequences of what scripts do. Each step is right or says why not, and loses nothing.

The truth is kept apart from AnnData, by cell name: which fit placed each cell, and what it gave.
"""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import dsscanpy as ds

from support.checks import snapshot
from support.small import counts, with_rep

N_COMPS = 6
REUSED_KEYS = ["neighbors", "ds_pca", "X_ds_pca", "ds_pca_cells", "connectivities", "spare"]
WRITES = {
    ds.pp.pca: ("obsm", "uns"),
    ds.pp.neighbors: ("uns",),
    ds.tl.diffmap: ("obsm", "uns"),
    ds.tl.density: ("obs",),
    ds.tl.corrected_distances: ("obsp",),
}
HELPERS = [
    ("obs", "ds_left_out"),
    ("obs", "ds_total_counts"),
    ("obsm", "ds_pca_cells"),
    ("uns", "ds_pca"),
]


class Outcome(NamedTuple):
    error: str
    warned: str


def fitted(adata, name):
    ds.pp.pca(adata, N_COMPS)
    return adata.obs[["ds_left_out"]].assign(fit=name)


class Script(RuleBasedStateMachine):
    @initialize()
    def start(self):
        cells = counts(400, 60)
        self.adata, self.spare = cells[:150].copy(), cells[150:].copy()
        self.truth, self.n_fits = fitted(self.adata, 0), 1
        self.built_on = None  # the components under the default graph, while it should be valid
        self.intact = True  # nothing was dropped since the latest fit
        self.neighbors()

    def attempt(self, call, **options):
        before = snapshot(self.adata)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                call(self.adata, **options)
                error = ""
            except ds.InputError as refusal:
                error = str(refusal)
                assert snapshot(self.adata) == before
        return Outcome(error, " ".join(str(warning.message) for warning in caught))

    @property
    def one_fit(self):
        return self.truth.loc[self.adata.obs_names, "fit"].nunique() == 1

    @property
    def graph_is_valid(self):
        return np.array_equal(self.built_on, self.adata.obsm["X_ds_pca"])

    @rule()
    def pca(self):
        self.truth = fitted(self.adata, self.n_fits)
        self.n_fits, self.intact = self.n_fits + 1, True

    @rule()
    def neighbors(self):
        outcome = self.attempt(ds.pp.neighbors)
        if self.one_fit:
            assert not outcome.error
        else:
            assert "ds.pp.pca" in (outcome.error if self.intact else "".join(outcome))
        if not outcome.error:
            self.built_on = self.adata.obsm["X_ds_pca"].copy()

    @rule()
    def noise(self):
        outcome = self.attempt(ds.tl.noise)
        assert bool(outcome.error) != self.graph_is_valid
        if outcome.error or (not self.intact and "ds.pp.pca" in outcome.warned):
            return
        if self.one_fit:
            np.testing.assert_allclose(self.adata.obs["ds_noise"], self.true_noise(), rtol=1e-4)

    def true_noise(self):
        plain = with_rep(self.built_on)
        ds.pp.neighbors(plain, use_rep="rep", bandwidth="global")
        ds.tl.noise(plain)
        left_out = self.truth.loc[self.adata.obs_names, "ds_left_out"]
        return plain.obs["ds_noise"].to_numpy() + left_out.to_numpy()

    @rule()
    def diffmap(self):
        outcome = self.attempt(ds.tl.diffmap, n_comps=4)
        assert bool(outcome.error) != self.graph_is_valid
        if not outcome.error:
            vectors = self.adata.obsm["X_diffmap"]
            values = self.adata.uns["neighbors"]["ds"]["tools"]["diffmap"]["eigenvalues"]
            stepped = self.adata.obsp["connectivities"] @ vectors
            np.testing.assert_allclose(stepped, vectors * values, atol=1e-4)

    @rule()
    def map_own_cells(self):
        new = anndata.AnnData(self.adata.X[:10], obs=self.adata.obs[:10][[]], var=self.adata.var)
        outcome = self.attempt(lambda reference: ds.tl.ingest(new, reference))
        if outcome.error:
            assert not (self.graph_is_valid and self.intact and "ds_pca" in self.adata.uns)
            assert not new.obsm
            return
        assert self.graph_is_valid
        assert self.one_fit
        np.testing.assert_allclose(new.obsm["X_ds_pca"], self.built_on[:10], atol=1e-4)
        np.testing.assert_allclose(new.obs["ds_noise"], self.true_noise()[:10], rtol=1e-3)

    @rule(call=st.sampled_from(list(WRITES)), key=st.sampled_from(REUSED_KEYS))
    def reuse_a_key(self, call, key):
        if (call, key) in [(ds.pp.pca, "X_ds_pca"), (ds.pp.neighbors, "neighbors")]:
            return  # these are the default keys
        ours = ["ds_pca", "neighbors"]
        kept = {k: set(self.adata.uns[k]) for k in ours if k in self.adata.uns}
        components, outcome = self.adata.obsm["X_ds_pca"], self.attempt(call, key_added=key)
        assert self.adata.obsm["X_ds_pca"] is components
        assert {k: set(self.adata.uns[k]) for k in kept} == kept
        if not outcome.error and key != "spare":  # nothing held the key: free it again
            for slot in WRITES[call]:
                del getattr(self.adata, slot)[key]

    @precondition(lambda self: self.adata.n_obs > 80)
    @rule(seed=st.integers(0, 9), share=st.sampled_from([0.8, 1]))
    def subset_or_shuffle(self, seed, share):
        order = np.random.default_rng(seed).permutation(self.adata.n_obs)
        self.adata = self.adata[order[: int(share * len(order))]].copy()
        self.built_on = None

    @precondition(lambda self: self.spare.n_obs > 0)
    @rule(mapped=st.booleans(), join=st.sampled_from(["inner", "outer"]))
    def join_a_sample(self, mapped, join):
        sample, self.spare = self.spare[:50].copy(), self.spare[50:].copy()
        if mapped and not self.attempt(lambda reference: ds.tl.ingest(sample, reference)).error:
            fit = self.truth.loc[self.adata.obs_names[0], "fit"]
            truth = sample.obs[["ds_left_out"]].assign(fit=fit)
        else:
            truth, self.n_fits = fitted(sample, self.n_fits), self.n_fits + 1
        self.truth = pd.concat([self.truth, truth])
        self.adata = anndata.concat([self.adata, sample], join=join)
        self.built_on = None

    @rule(helper=st.sampled_from(HELPERS))
    def drop(self, helper):
        slot, key = helper
        if key in getattr(self.adata, slot):
            del getattr(self.adata, slot)[key]
            self.intact &= slot == "obs"

    @rule()
    def save_and_open(self):
        with tempfile.TemporaryDirectory() as folder:
            self.adata.write_h5ad(path := Path(folder) / "saved.h5ad")
            self.adata = anndata.read_h5ad(path)


TestScript = Script.TestCase
TestScript.settings = settings(
    max_examples=25,
    stateful_step_count=14,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)

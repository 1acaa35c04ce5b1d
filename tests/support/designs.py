"""Designs in which batches are bound up with biology, so that a correction can do harm."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.interpolate import CubicSpline

from support import makers

_BLOOD_MARKERS = {
    "T": ["CD3D", "CD3E", "IL7R", "TRAC"],
    "NK": ["GNLY", "KLRF1", "SPON2", "KLRD1"],
    "B": ["CD79A", "MS4A1", "CD79B", "IGHM"],
    "monocytes": ["LYZ", "FCN1", "CST3", "S100A8"],
}


def time_course(overlap: float, effect: float = 0, n: int = 1600, seed: int = 0) -> AnnData:
    """Four days of one differentiation, in which `overlap` is a day's spread over the days' gap.

    With a batch `effect`, each day has two samples. The labels are eight stretches of true time.
    """
    draw, n_genes = np.random.default_rng(seed), 1500
    day = draw.integers(4, size=n)
    time = np.clip((day + 0.5 + draw.normal(0, overlap, n)) / 4, 0, 1)
    swing = 2 * draw.choice([-1, 1], n_genes) * (draw.random(n_genes) < 0.3)
    switched = 1 / (1 + np.exp(10 * (draw.random(n_genes) - time[:, None])))
    rate = np.exp(draw.normal(0, 1.3, n_genes) + swing * switched)
    rate *= draw.lognormal(8, 0.4, (n, 1)) / rate.sum(axis=1, keepdims=True)
    adata = AnnData(sparse.csr_matrix(draw.poisson(rate), dtype=np.float32))
    adata = (
        makers.with_batches(adata, 2 * day + draw.integers(2, size=n), effect, seed)
        if effect
        else adata
    )
    adata.obs["day"], adata.obs["time"] = pd.Categorical(day.astype(str)), time
    adata.obs["label"] = pd.Categorical(np.minimum(8 * time, 7).astype(int).astype(str))
    return adata if effect else by_column(adata, "day")


def by_column(adata: AnnData, column: str, most: int = 1600) -> AnnData:
    """At most so many random cells, with `column` as their batch."""
    adata = adata[np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:most])].copy()
    adata.obs["batch"] = adata.obs[column].astype(str).astype("category")
    return adata


def opposite_shares(kang: AnnData) -> AnnData:
    """One batch is nine tenths myeloid, and the other as much lymphoid."""
    myeloid = kang.obs["label"].str.contains("Monocytes|DC").to_numpy()
    stimulated = (kang.obs["batch"] == "stim").to_numpy()
    kept = np.where(stimulated, np.where(myeloid, 0.6, 0.03), np.where(myeloid, 0.06, 0.3))
    return kang[np.random.default_rng(0).random(kang.n_obs) < kept].copy()


def blood(covid: AnnData, most: int = 4000) -> AnnData:
    """Six samples after ordinary quality control, labelled by each cell's strongest markers."""

    def share(genes: object) -> np.ndarray:
        return np.ravel(covid[:, genes].X.sum(axis=1)) / np.ravel(covid.X.sum(axis=1))

    markers = pd.DataFrame({name: share(genes) for name, genes in _BLOOD_MARKERS.items()})
    label = (markers / markers.quantile(0.95)).idxmax(axis=1)
    label[share(["PF4", "PPBP", "NRGN"]) > 0.01] = "platelets"
    sound = (covid.X.getnnz(axis=1) >= 200) & (share(covid.var_names.str.startswith("MT-")) < 0.2)
    covid = AnnData(covid.X, covid.obs.assign(label=pd.Categorical(label)), covid.var)
    return by_column(covid[sound], "sample", most)


def in_wells(adata: AnnData, per_batch: int) -> AnnData:
    """Each batch is cut into so many random wells, which `obs["well"]` names."""
    well = np.random.default_rng(0).integers(per_batch, size=adata.n_obs).astype(str)
    return AnnData(adata.X, adata.obs.assign(well=adata.obs["batch"].astype(str) + well), adata.var)


def with_shallow(adata: AnnData, label: str, kept: float = 1 / 8) -> AnnData:
    """The cells of one type keep only this share of their molecules."""
    shares = np.where(adata.obs["label"] == label, kept, 1)
    return AnnData(makers.sampled(adata.X, shares, np.random.default_rng(0)), adata.obs, adata.var)


def with_rare(adata: AnnData, label: str, cells: dict[str, int]) -> AnnData:
    """One type has only so many cells in the named batches, and none in the others."""
    rank = adata.obs.groupby(["label", "batch"], observed=True).cumcount()
    most = adata.obs["batch"].astype(str).map(cells).fillna(0)
    return adata[(adata.obs["label"] != label) | (rank < most)].copy()


def outer_join(adata: AnnData, lacking: float = 0.14) -> AnnData:
    """Each batch lacks its own random share of the genes, and has zeros for those."""
    batch = pd.factorize(adata.obs["batch"])[0]
    lacked_by = np.random.default_rng(0).permutation(adata.n_vars) // int(lacking * adata.n_vars)
    counts = sparse.csr_matrix(adata.X, copy=True)
    counts.data *= lacked_by[counts.indices] != np.repeat(batch, np.diff(counts.indptr))
    counts.eliminate_zeros()
    return AnnData(counts, adata.obs, adata.var.assign(shared=lacked_by > batch.max()))


def with_a_panel(adata: AnnData, every: int = 10) -> AnnData:
    """An outer join, in which all batches but the first measured only one gene in `every`."""
    first = pd.factorize(adata.obs["batch"])[0] == 0
    panel, counts = np.arange(adata.n_vars) % every == 0, sparse.csr_matrix(adata.X, copy=True)
    counts.data *= panel[counts.indices] | np.repeat(first, np.diff(counts.indptr))
    counts.eliminate_zeros()
    return AnnData(counts, adata.obs, adata.var.assign(shared=panel))


def cycling_time_course(seed: int = 1, span: float = 1.3, days: int = 4) -> AnnData:
    """Days whose cells also cycle, with no batch effect. A day holds cells of `span` days' age."""
    draw, n, n_genes = np.random.default_rng(seed), 1600, 1000
    day = draw.integers(days, size=n)
    time, phase = (day + span * draw.random(n)) / (days - 1 + span), draw.uniform(0, 2 * np.pi, n)
    steps = draw.normal(0, 0.6, (6, n_genes)) * (draw.random(n_genes) < 0.3)
    path = CubicSpline(np.linspace(0, 1, 6), steps.cumsum(axis=0))(time)
    cycling = draw.normal(size=(2, n_genes)) * (draw.random(n_genes) < 0.1)
    cycle = np.column_stack([np.cos(phase), np.sin(phase)]) @ cycling
    rate = np.exp(draw.normal(0, 1.2, n_genes) + path + cycle)
    rate *= draw.lognormal(7.5, 0.3, (n, 1)) / rate.sum(axis=1, keepdims=True)
    adata = AnnData(sparse.csr_matrix(draw.poisson(rate), dtype=np.float32))
    adata.obs["day"], adata.obs["time"] = pd.Categorical(day.astype(str)), time
    adata.obs["label"] = pd.Categorical((8 * time).astype(int).astype(str))
    return by_column(adata, "day")


def in_two_samples(days: AnnData, effect: float, *, lanes: bool = False) -> AnnData:
    """Halve each day. Each half has a batch effect of its own, or that of one of two `lanes`."""
    half = np.arange(days.n_obs) % 2
    sample = 2 * days.obs["day"].cat.codes.to_numpy() + half
    adata = makers.with_batches(days, half if lanes else sample, effect)
    adata.obs["batch"] = pd.Categorical(sample.astype(str))
    return adata

"""One graph from several modalities, against known types and against each modality alone."""

import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData

import dsscanpy as ds

from support import designs, makers, modalities, scores
from support.checks import assert_doubly_stochastic, raises, refused, snapshot, weights
from support.environment import public, uses_umap
from support.small import cloud, graph_of, with_own_coordinates

mudata = pytest.importorskip("mudata")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:mudata")


def joined(parts=None, **options):
    mdata = mudata.MuData(parts or modalities.simulated())
    mdata.obs["label"] = mdata["rna"].obs["label"]
    ds.pp.neighbors(mdata, **options)
    return mdata


def alone(adata):
    ds.pp.neighbors(adata := adata.copy())
    return adata


def weights_in(adata):
    return dict(adata.uns["neighbors"]["params"]["modality_weights"])


def test_types_that_neither_modality_can_tell_are_found():
    mdata = joined()
    assert_doubly_stochastic(mdata)
    assert min(scores.transition_error(alone(one)) for one in mdata.mod.values()) > 0.45
    assert scores.transition_error(mdata) < 0.02
    ds.tl.clusters(mdata)
    assert len(mdata.obs.groupby(["label", "ds_clusters"], observed=True)) == 6
    assert mdata.obs["ds_clusters"].nunique() == 6


def test_a_list_gives_an_anndata_the_same_graph():
    parts = modalities.simulated()
    both = sc.concat(list(parts.values()), axis=1, merge="same")
    both.var["feature_types"] = ["Gene Expression"] * 150 + ["Antibody Capture"] * 10
    ds.pp.pca(both, mask_var=np.arange(160) < 150)
    ds.pp.pca(both, mask_var=np.arange(160) >= 150, key_added="X_adt")
    ds.pp.neighbors(both, use_rep=["X_ds_pca", "X_adt"])
    np.testing.assert_allclose(weights(both), weights(joined(parts)), atol=1e-3)
    new = AnnData(both.X[:60], both.obs[:60][[]], both.var[["feature_types"]])
    ds.tl.ingest(new, both, obs="label", align=False)
    np.testing.assert_allclose(new.obsm["X_ds_joint"], both.obsm["X_ds_joint"][:60], atol=1e-4)


def test_units_do_not_matter_and_a_weight_is_a_share_of_the_noise():
    adata, types = graph_of(cloud(600, 12)), 10.0 * np.eye(20)[np.arange(600) % 2]
    adata.obsm["other"] = 1000 * (types + cloud(600, 20, seed=1))
    ds.pp.neighbors(adata, use_rep=["rep", "other"], modality_weights={"other": 1, "rep": 3})
    assert weights_in(adata) == {"rep": 0.75, "other": 0.25}
    within_a_type = adata.obsm["X_ds_joint"][::2].var(axis=0)
    assert within_a_type[:12].sum() == pytest.approx(0.75, rel=0.1)
    assert within_a_type[12:].sum() == pytest.approx(0.25, rel=0.2)


def test_each_cells_own_noise_in_one_modality_cancels():
    adata = graph_of(cloud(150))
    extra = np.random.default_rng(0).uniform(0, 5, 150)
    adata.obsm["other"] = with_own_coordinates(cloud(150, 3, seed=1), extra)
    ds.pp.neighbors(adata, use_rep=["rep", "other"], modality_weights=[1, 1])
    clean = graph_of(adata.obsm["X_ds_joint"][:, :9])
    np.testing.assert_allclose(weights(adata), weights(clean), atol=1e-3)


@pytest.mark.parametrize("n_features", [3, 5, 10, 500])
def test_sampling_noise_counts_for_little(n_features):
    rna = ds.datasets.simulated_counts(1000, 300, median_depth=300)
    ds.pp.pca(noise := modalities.sampling_noise(rna.obs, n_features))
    mdata = joined({"rna": rna, "noise": noise})
    assert weights_in(mdata)["noise"] < 0.05
    assert scores.transition_error(mdata) < 1.03 * scores.transition_error(alone(rna))


def _background(generator, obs):
    """Ten antibodies that bind nothing. Some stick to a sticky cell more than others do."""
    sticky = generator.normal(size=(len(obs), 1)) * generator.normal(0, 0.3, 10)
    levels = np.exp(generator.normal(2.5, 1, 10) + sticky + generator.normal(0, 0.4, sticky.shape))
    ds.pp.pca(panel := modalities.of_counts(generator.poisson(levels), obs, "p"))
    return panel


@pytest.mark.parametrize("spreads", [[1], [3, 1, 0.3], np.arange(1, 51) ** -0.7, None])
def test_noise_of_any_shape_counts_for_little(spreads):
    rna, draw = ds.datasets.simulated_counts(2000, 300, median_depth=300), np.random.default_rng(0)
    if spreads is None:
        noise = _background(draw, rna.obs)
    else:
        noise = AnnData(draw.normal(0, spreads, (2000, len(spreads))), rna.obs)
        noise.var_names = "n" + noise.var_names
    mdata = joined({"rna": rna, "noise": noise})
    # Counts are skewed even when logged, and a skew is a slight sign of structure.
    bound = 1.05 if spreads is not None else 1.1
    assert scores.transition_error(mdata) < bound * scores.transition_error(alone(rna))


def test_whitened_components_hold_their_own_beside_shallow_counts():
    cells = designs.by_column(public("kang"), "label", 3000)
    rna, other = cells[:, ::2].copy(), cells[:, 1::2].copy()
    rna.X = makers.sampled(rna.X, np.full(3000, 0.1), np.random.default_rng(0))
    ds.pp.pca(rna)
    rna.obsm["X_lsi"] = modalities.lsi(other)
    ds.pp.neighbors(rna, use_rep="X_lsi", depth=False)
    least = scores.transition_error(rna)
    ds.pp.neighbors(rna, use_rep=["X_ds_pca", "X_lsi"], depth=False)
    assert scores.transition_error(rna) < 1.25 * least


@pytest.mark.parametrize("gap", [8, 800])
def test_a_gradient_in_one_modality_is_kept_beside_types_in_the_other(gap):
    draw, label = np.random.default_rng(0), np.arange(2000) % 4
    types, time = draw.normal(size=(2000, 20)) + gap * np.eye(20)[label], draw.random(2000)
    gradient = draw.normal(size=(2000, 10)) + 20 * time[:, None] * np.eye(1, 10)
    adata = AnnData(obs={"label": label.astype(str)}, obsm={"types": types, "gradient": gradient})
    ds.pp.neighbors(adata, use_rep=["types", "gradient"])
    assert np.corrcoef(time, scores.walk(adata) @ time)[0, 1] > 0.95
    assert scores.transition_error(adata) < 0.01


def _types_and_noise(n):
    draw, label = np.random.default_rng(0), np.arange(n) % 4
    types, other = draw.normal(size=(n, 20)) + 4 * np.eye(20)[label], draw.normal(size=(n, 20))
    return AnnData(obs={"label": label.astype(str)}, obsm={"types": types, "other": other})


@pytest.mark.parametrize("spread", [1, 0.3, 0])
def test_a_rare_type_that_only_one_modality_sees_is_kept(spread):
    adata, rare = _types_and_noise(12_000), np.isin(np.arange(12_000), 4 * np.arange(25))
    adata.obsm["other"][:, 0] = spread * adata.obsm["other"][:, 0] + 9 * rare
    ds.pp.neighbors(adata, use_rep=["types", "other"])
    assert (scores.walk(adata) @ rare)[rare].mean() > 0.9


def test_two_kinds_in_one_of_many_noisy_columns_are_kept():
    adata, kind = _types_and_noise(2000), np.arange(2000) < 1000
    adata.obsm["types"] += 8 * np.eye(20)[np.arange(2000) % 4]
    adata.obsm["other"] = cloud(2000, 50, seed=1) + 6 * kind[:, None] * np.eye(1, 50)
    ds.pp.neighbors(adata, use_rep=["types", "other"])
    assert (scores.walk(adata) @ kind)[kind].mean() > 0.8


@pytest.mark.parametrize("seed", range(6))
def test_a_modality_of_a_few_kinds_counts_whatever_the_seed(seed):
    (adata := _types_and_noise(600)).obsm["other"] = np.eye(4)[np.arange(600) // 150]
    ds.pp.neighbors(adata, use_rep=["types", "other"], random_state=seed)
    assert weights_in(adata)["other"] > 0.4


def test_a_far_cell_does_not_sway_the_join():
    ds.pp.neighbors(adata := _types_and_noise(1500), use_rep=["types", "other"])
    plain = scores.transition_error(adata)
    adata.obsm["types"][0, 10] += 10_000
    ds.pp.neighbors(adata, use_rep=["types", "other"])
    assert scores.transition_error(adata) < 1.1 * plain


def test_the_depth_of_each_modality_is_discounted():
    cells = makers.pure_types([700, 700])
    halves = enumerate((cells[:, ::2].copy(), cells[:, 1::2].copy()))
    parts = {("rna", "other")[k]: makers.thinned(half, seed=k) for k, half in halves}
    for depth, holds in ((None, lambda r: abs(r) < 0.1), (False, lambda r: r > 0.2)):
        walk = scores.walk(joined(parts, depth=depth))
        for kept in (one.obs["log_kept"] for one in parts.values()):
            assert holds(np.corrcoef(kept, walk @ kept)[0, 1])


def test_modalities_and_their_representations_can_be_chosen():
    parts = modalities.simulated()
    parts["prot"].obsm["X_clr"] = modalities.clr(parts["prot"])
    mdata = joined(parts, use_rep=["rna", "prot:X_clr"], n_pcs=20)
    assert mdata.obsm["X_ds_joint"].shape[1] == 30
    assert "X_ds_pca" not in parts["prot"].obsm
    assert scores.transition_error(mdata) < 0.02
    for only in ({"modality_weights": {"rna": 1, "prot": 0}}, {"use_rep": "rna"}):
        ds.pp.neighbors(mdata, **only)
        np.testing.assert_allclose(weights(mdata), weights(alone(parts["rna"])), atol=2e-3)


def test_each_modality_gets_the_noise_that_it_has_alone():
    ds.tl.noise(mdata := joined())
    for name, one in mdata.mod.items():
        ds.tl.noise(one := alone(one))
        for column in ("ds_noise", "ds_signal", "ds_noise_ratio"):
            np.testing.assert_allclose(mdata.obs[f"{column}_{name}"], one.obs[column], rtol=1e-4)
    mdata["prot"].obsm["X_ds_pca"] = 2 * mdata["prot"].obsm["X_ds_pca"]
    with raises(ds.StaleGraphError, "'prot'"):
        ds.tl.noise(mdata)


def test_a_saved_graph_maps_new_cells(tmp_path):
    ds.tl.noise(mdata := joined())
    for one in mdata.mod.values():  # mudata 0.3 cannot write the `X` of the newest anndata
        one.layers["counts"], one.X = one.X, None
    mdata.write(tmp_path / "both.h5mu")
    reference = mudata.read_h5mu(tmp_path / "both.h5mu")
    assert weights_in(reference) == weights_in(mdata)
    new = mudata.MuData(modalities.simulated(120, seed=1))
    ds.tl.ingest(new, reference, obs="label")
    assert np.mean(new.obs["label"] == new["rna"].obs["label"]) > 0.97
    assert new.obs["ds_novelty"].median() < 1.25
    for name in mdata.mod:
        assert new[name].obsm["X_ds_pca"].shape[1] == mdata[name].obsm["X_ds_pca"].shape[1]
        ratio = f"ds_noise_ratio_{name}"
        assert new.obs[ratio].median() == pytest.approx(mdata.obs[ratio].median(), rel=0.15)
    with refused(rna := modalities.simulated(60)["rna"], ds.InputError, "'prot'", "MuData"):
        ds.tl.ingest(rna, reference)


def test_a_batch_effect_in_one_modality_is_no_novelty():
    parts = modalities.simulated(600, seed=1)
    parts["rna"] = makers.with_batches(parts["rna"], np.zeros(600, int), 0.8)
    reference, novelty = joined(), {}
    for align in (False, True):
        new = ds.tl.ingest(mudata.MuData(parts), reference, obs="label", align=align, copy=True)
        novelty[align] = new.obs["ds_novelty"].median()
    assert np.mean(new.obs["label"] == new["rna"].obs["label"]) > 0.97
    assert novelty[True] < 1 < novelty[False]
    ds.tl.ingest(new := mudata.MuData(parts), joined(use_rep=["rna"]))
    plain = ds.tl.ingest(parts["rna"], alone(reference["rna"]), copy=True)
    np.testing.assert_allclose(new.obs["ds_novelty"], plain.obs["ds_novelty"], rtol=0.01)


def test_features_of_either_modality_are_smoothed():
    mdata = joined()
    mdata["prot"].var_names = ["g0", *mdata["prot"].var_names[1:]]
    for asked, name, column in (("p3", "prot", 3), ("rna:g0", "rna", 0), ("prot:g0", "prot", 0)):
        counts = mdata[name].X[:, column].toarray().ravel()
        pooled = ds.tl.smooth(mdata, asked, steps=3)[asked]
        assert pooled.sum() == pytest.approx(counts.sum(), rel=1e-4)
        assert pooled.std() < 0.9 * counts.std()
    mdata.obsm["X_diffmap"] = mdata.obsm["X_ds_joint"]
    dots = ds.pl.diffmap(mdata, color="prot:g0", show=False).collections[0]
    np.testing.assert_array_equal(np.sort(dots.get_array()), np.sort(counts))
    with raises(ds.InputError, "'gg2'"):
        ds.tl.smooth(mdata, ["g1", "gg2"])
    for asked in ("g0", ["g1", "p1"]):
        with raises(ds.InputError, "one modality"):
            ds.tl.smooth(mdata, asked)


def test_abundance_finds_a_type_of_both_modalities_and_knows_their_corrections():
    parts, generator = modalities.simulated(2400), np.random.default_rng(0)
    lost = (parts["rna"].obs["label"] == "0").to_numpy()
    treated = generator.random(2400) < np.where(lost, 0.15, 0.5)
    mdata = joined(parts)
    mdata.obs = mdata.obs.assign(
        treated=treated, sample=4 * treated + generator.integers(4, size=2400)
    )
    ds.tl.abundance(mdata, "treated", sample_key="sample")
    called = mdata.obs["ds_abundance_qvalue"] < 0.1
    assert called[lost].mean() > 0.9
    assert called[~lost].mean() < 0.05
    assert ds.tl.abundance_by(mdata, "label")["lfc"].idxmin() == "0"
    parts["prot"].obs["lane"] = treated.astype(str)
    ds.pp.pca(parts["prot"], batch_key="lane")
    ds.pp.neighbors(mdata)
    with pytest.warns(ds.DesignWarning, match="'lane'"):
        ds.tl.abundance(mdata, "treated", sample_key="sample")


def test_pseudotime_follows_a_path_that_each_modality_sees_half_of():
    generator, time = np.random.default_rng(0), np.linspace(0, 1, 600)
    halves = {"rna": np.minimum(time, 0.5), "prot": np.maximum(time, 0.5)}
    parts = {
        name: AnnData(20 * half[:, None] * np.eye(1, 8) + generator.normal(0, 0.3, (600, 8)))
        for name, half in halves.items()
    }
    for name, part in parts.items():
        part.var_names = name + part.var_names
    ds.pp.neighbors(mdata := mudata.MuData(parts))
    ds.tl.pseudotime(mdata, "0")
    assert np.corrcoef(mdata.obs["ds_pseudotime"], time)[0, 1] > 0.98
    ds.tl.diffmap(mdata)
    assert abs(np.corrcoef(mdata.obsm["X_diffmap"][:, 1], time)[0, 1]) > 0.95


@uses_umap
def test_scanpys_umap_keeps_the_types_apart():
    sc.tl.umap(mdata := joined())
    layout = graph_of(mdata.obsm["X_umap"])
    layout.obs["label"] = mdata.obs["label"].to_numpy()
    assert scores.transition_error(layout) < 0.03


def _without_a_cell(prot):
    return prot[1:].copy()


def _reversed(prot):
    return prot[::-1].copy()


def _with_an_empty_cell(prot):
    prot.X.data[: prot.X.indptr[1]] = 0
    return prot


def _without_counts_or_components(prot):
    return AnnData(obs=prot.obs, var=prot.var)


@pytest.mark.parametrize(
    ("spoil", "fact"),
    [
        (_without_a_cell, "lacks 1 of the 600"),
        (_reversed, "order"),
        (_with_an_empty_cell, "'c0'"),
        (_without_counts_or_components, "no PCA"),
    ],
)
def test_an_unfit_modality_is_named_and_nothing_changes(spoil, fact):
    parts = modalities.simulated()
    mdata = mudata.MuData({"rna": parts["rna"], "prot": spoil(parts["prot"])})
    before = [snapshot(one) for one in mdata.mod.values()]
    with raises(ds.InputError, "'prot'", fact):
        ds.pp.neighbors(mdata)
    assert [snapshot(one) for one in mdata.mod.values()] == before
    assert not [key for key in (*mdata.uns, *mdata.obsp, *mdata.obsm) if key not in mdata.mod]


@pytest.mark.parametrize(
    ("options", "fact"),
    [
        ({"use_rep": "rep", "modality_weights": [1]}, "a list"),
        ({"use_rep": []}, "use_rep"),
        ({"use_rep": ["rep", "rep"]}, "once"),
        ({"use_rep": ["rep", "gone"]}, "'gone'"),
        ({"use_rep": ["rep", "X_ds_joint"]}, "joined"),
        ({"use_rep": ["rep"], "modality_weights": {"rap": 1}}, "'rep'"),
        ({"use_rep": ["rep"], "modality_weights": [0]}, "above 0"),
        ({"use_rep": ["rep"], "modality_weights": [-1]}, "-1"),
    ],
)
def test_bad_arguments(options, fact):
    with refused(adata := graph_of(cloud()), ds.InputError, fact):
        ds.pp.neighbors(adata, **options)


def test_a_copy_or_a_return_leaves_the_modalities_alone():
    mdata = mudata.MuData(modalities.simulated())
    before = [snapshot(one) for one in mdata.mod.values()]
    copy, returned = ds.pp.neighbors(mdata, copy=True), ds.pp.neighbors(mdata, out=True)
    assert [snapshot(one) for one in mdata.mod.values()] == before
    np.testing.assert_array_equal(weights(copy), returned.connectivities.toarray())
    ds.tl.noise(copy)
    ds.pp.neighbors(view := copy[:300])
    assert (view.obsp["connectivities"].shape[0], copy.obsp["connectivities"].shape[0]) == (
        300,
        600,
    )


@pytest.mark.parametrize("thinned", [False, True])
def test_real_antibodies_improve_on_either_modality(thinned):
    public("tea")
    mdata = joined(modalities.public("tea", thinned=thinned))
    errors = [scores.transition_error(alone(one)) for one in mdata.mod.values()]
    assert scores.transition_error(mdata) < min(errors)

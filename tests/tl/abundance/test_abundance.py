"""Which cell states change between conditions."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dsscanpy as ds

from support import makers
from support.abundances import FOUR, assert_only_the_first_changed, by_type, sizes_with, study
from support.checks import one_warning, refused
from support.environment import public
from support.small import counts


def test_the_counts_are_those_of_a_dense_walk():
    adata = study(sizes_with(np.ones(8), n=15))
    by_type(adata, steps=2, relative_to="all")
    walk = adata.obsp["connectivities"].toarray()
    walk = np.linalg.matrix_power(walk / walk.sum(axis=1, keepdims=True), 2)
    width, treated = 1 / (walk**2).sum(axis=1), walk @ (adata.obs["condition"] == "b")
    expected = np.log2(
        (width * treated / treated.mean() + 1) / (width * (1 - treated) / (1 - treated.mean()) + 1)
    )
    np.testing.assert_allclose(adata.obs["ds_abundance_lfc"], expected, atol=0.02)
    assert adata.uns["ds_abundance"]["neighborhood_size"] == pytest.approx(np.median(width), 0.2)
    assert adata.uns["ds_abundance"]["steps"] == 2


def test_growth_of_one_type_does_not_make_the_others_fall():
    adata = study(sizes_with([1] * 4 + [6] * 4))
    assert_only_the_first_changed(guarded := by_type(adata), np.log2(6))
    np.testing.assert_allclose(by_type(adata, reference="b")["lfc"], -guarded["lfc"], atol=1e-3)
    plain = by_type(adata, relative_to="all")
    np.testing.assert_allclose(plain["lfc"], np.log2(np.array([36, *[6] * 5]) / 11), atol=0.08)
    adata.obs["known"] = adata.obs["label"] == 0
    np.testing.assert_allclose(by_type(adata, relative_to="known")["lfc"][1:], -2.585, atol=0.15)


def test_each_of_many_levels_has_its_own_unchanged_states():
    """Every type grows in some level, and sampling is noisy enough to add up over the levels."""
    level = np.arange(57) // 3
    means = np.where((level[:, None] - 1) % 6 == np.arange(6), 120, 20)
    means[:3] = 20
    sizes = np.random.default_rng(0).poisson(means)
    by_type(adata := study(sizes, condition=pd.Categorical(level)))
    for one in range(1, 19):
        folds = ds.tl.abundance_by(adata, "label", level=one)["lfc"]
        counted, grown = np.log2(sizes[level == one].sum(0) / sizes[:3].sum(0)), (one - 1) % 6
        expected = counted[grown] - np.delete(counted, grown).mean()
        assert folds.pop(grown) == pytest.approx(expected, abs=0.3)
        assert abs(folds.mean()) < 0.2  # plain shares would fall by 0.87


def test_a_level_that_does_not_mix_leaves_the_others_their_guard():
    sizes = np.column_stack([sizes_with(np.repeat([1, 6, 1], 3)), np.zeros(9)])
    sizes[6:] = 360 * np.eye(7)[-1]
    sizes[6:, :6] = np.geomspace(2, 200, 6)
    adata = study(sizes, condition=list("aaabbbccc"))
    with one_warning(ds.DesignWarning, "relative_to='all'"):
        table = by_type(adata, level="b")
    assert_only_the_first_changed(table[:6], np.log2(6))


@pytest.mark.parametrize(
    ("condition", "options"),
    [
        (list("aaaaaaccc"), {}),
        (list("aaaaaaccc"), {"reference": "c"}),
        (list("aaabbbccc"), {}),
        (np.repeat([0, 1, 9], 3), {}),
    ],
)
def test_states_that_a_condition_lacks_are_not_the_unchanged_ones(condition, options):
    sizes = 100 * np.repeat([[1, 1, 1, 0, 0, 0], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]], 3, axis=0)
    adata = study(sizes, condition=condition)
    with one_warning(ds.DesignWarning, "relative_to='all'"):
        found = by_type(adata, **options)
    plain = by_type(adata, relative_to="all", **options)
    np.testing.assert_allclose(found["lfc"], plain["lfc"], rtol=0.02)
    assert found["enriched"].sum() == found["depleted"].sum() == 3


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_dose_names_its_level_as_a_number_or_as_text(dtype):
    dose = np.repeat([0, 0.1, 20], 3).astype(dtype)
    adata = study(sizes_with(np.repeat([1, 1, 4], 3)), condition=dose)
    for level in (20, 20.0, "20"):
        assert_only_the_first_changed(by_type(adata, level, reference=0.1), 2)
    assert list(adata.uns["ds_abundance"]["levels"]) == ["0.1", "0.0", "20.0"]


def test_a_condition_of_hubs_is_not_enriched_everywhere():
    adata = study(sizes_with(np.ones(8)))
    hubs = sparse.diags(np.where(adata.obs["condition"] == "a", 1.0, 3.0))
    adata.obsp["connectivities"] = hubs @ adata.obsp["connectivities"] @ hubs
    for relative_to in ("all", "unchanged"):
        assert by_type(adata, relative_to=relative_to)["lfc"].abs().max() < 0.1


def test_three_against_three_of_very_unequal_sizes():
    scale = np.array([[0.2], [0.4], [0.5], [1], [2], [4]])
    adata = study(scale * sizes_with([1, 1, 1, 0.25, 0.25, 0.25], 100), condition=list("aaabbb"))
    assert_only_the_first_changed(by_type(adata), -2)


def test_samples_are_the_replicates():
    p_values = []
    for seed in range(6):
        adata = study(np.random.default_rng(seed).gamma(3, 10, (8, 15)), seed)
        assert by_type(adata)["lfc"].abs().max() > 0.8  # a test of cells would call this
        p_values.append(adata.obs["ds_abundance_pvalue"])
    assert 0.005 < (np.concatenate(p_values) < 0.05).mean() < 0.07


def test_pairs_show_what_donors_hide():
    donors = np.random.default_rng(0).lognormal(0, 0.8, (4, 6))
    sizes = np.tile(donors, (2, 1)) * sizes_with([1] * 4 + [2.5] * 4, 50)
    adata = study(sizes, donor=list("wxyz") * 2, sex=list("ffmm") * 2, **FOUR)
    assert by_type(adata)["enriched"][0] < 0.1
    options = {"sample_key": ["donor", "condition"], "covariates": ["donor", "sex"]}
    assert_only_the_first_changed(by_type(adata, **options), np.log2(2.5))


def test_a_number_gives_the_fold_per_unit_beside_a_covariate():
    dose, age = np.arange(8) * 10.0, np.array([0, 2, 0.5, 1, 3, 1, 2, 3.5])
    adata = study(sizes_with(2 ** (dose / 35 - age / 2), 100), condition=dose, age=age)
    assert_only_the_first_changed(by_type(adata, covariates="age"), 1 / 35)
    assert ds.pl.abundance(adata, "label", show=False).get_xlim()[1] < 0.1
    adata.obs["condition"] = (adata.obs["sample"] > 3) * 5.0
    assert by_type(adata, reference="5")["lfc"][0] == pytest.approx(
        -5 * by_type(adata)["lfc"][0], 0.01
    )


def test_more_levels_get_columns_that_are_saved_and_replaced(tmp_path):
    condition = pd.Categorical(np.repeat(["wt", "+/-", "ko"], 3), ["unused", "wt", "ko", "+/-"])
    adata = study(sizes_with(np.repeat([1, 1, 0.2], 3), 80), condition=condition)
    assert_only_the_first_changed(by_type(adata), np.log2(0.2))
    adata.write_h5ad(tmp_path / "saved.h5ad")
    adata = anndata.read_h5ad(tmp_path / "saved.h5ad")
    assert_only_the_first_changed(ds.tl.abundance_by(adata, "label", level="ko"), np.log2(0.2))
    assert ds.tl.abundance_by(adata, "label", level="+/-")["qvalue"].min() > 0.5
    with refused(adata, ds.InputError, "level='wt'", "'ko'"):
        ds.tl.abundance_by(adata, "label", level="wt")
    adata.obs["condition"] = adata.obs["condition"] == "ko"
    other = ds.tl.abundance(adata, "condition", sample_key="sample", key_added="ko", copy=True)
    assert "ko_abundance" not in adata.uns
    pd.testing.assert_frame_equal(by_type(adata), ds.tl.abundance_by(other, "label", key="ko"))
    assert adata.obs.columns.str.startswith("ds_abundance").sum() == 4


@pytest.mark.parametrize(
    ("condition", "options", "fact"),
    [
        ("abbb", {}, "'a'"),
        ([0, 1, 1, 1], {}, "'0'"),
        ("aabb", {"sample_key": None}, "`sample_key`"),
        ("aabb", {"covariates": ["x", "y"]}, "4 samples"),
    ],
)
def test_without_replicates_there_is_a_fold_and_no_p_value(condition, options, fact):
    folds = [1 if level in ("a", 0) else 3 for level in condition]
    adata = study(sizes_with(folds, 150), condition=list(condition), x=list("uvuv"), y=list("uvvu"))
    with one_warning(ds.DesignWarning, "p-values", fact):
        table = by_type(adata, **options)
    assert table["lfc"][0] == pytest.approx(np.log2(3), rel=0.1)
    assert table[["qvalue", "enriched"]].isna().all(axis=None)
    assert adata.obs["ds_abundance_pvalue"].isna().all()


def test_a_call_has_the_fold_of_the_level_that_earned_it():
    sizes = [[60] * 6] * 4 + [[180] + [60] * 5] * 4 + [[0] + [4] * 5] * 2
    by_type(adata := study(sizes, condition=list("aaaabbbbcc")))
    first = adata.obs[adata.obs["label"] == 0]
    np.testing.assert_allclose(first["ds_abundance_lfc"], np.log2(3), atol=0.2)


def test_each_type_shows_its_most_different_level():
    sizes = sizes_with(np.repeat([1, 3, 1 / 3], 3), 80)
    sizes[6:, 1] *= 3
    adata = study(sizes, condition=list("aaabbbccc"))
    table = by_type(adata)
    np.testing.assert_allclose(table["lfc"][:2].abs(), np.log2(3), rtol=0.12)
    assert table[["enriched", "depleted"]].loc[0].min() == 0
    assert table["level"][1] == "c"
    assert ds.pl.abundance(adata, "label", show=False).get_yticklabels()[1].get_text() == "1, in c"


def test_conditions_that_do_not_mix_get_a_warning():
    adata = study(np.repeat(100 * np.eye(2), 4, axis=0))
    with one_warning(ds.DesignWarning, "relative_to='all'"):
        table = by_type(adata)
    assert table["depleted"][0] == table["enriched"][1] == 1


@pytest.mark.parametrize(
    ("options", "kind", "facts"),
    [
        ({"sample_key": "donor"}, ds.DesignError, ["'w'", "'condition'", "`donor_key`"]),
        ({"donor_key": "label"}, ds.DesignError, ["'label'", "one donor"]),
        ({"donor_key": "gaps"}, ds.DesignError, ["'gaps'", "60 cell"]),
        ({"donor_key": "mouse"}, ds.InputError, ["donor_key", "mouse"]),
        ({"sample_key": "cell"}, ds.DesignError, ["['cell']", "480 samples"]),
        ({"covariates": "lane"}, ds.DesignError, ["'lane'", "'condition'", "`donor_key`"]),
        ({"covariates": ["donor", "lane"]}, ds.DesignError, ["covariate 'lane'"]),
        (
            {"covariates": "donor", "sample_key": None},
            ds.DesignError,
            ["['donor']", "`sample_key`"],
        ),
        ({"covariates": "label"}, ds.DesignError, ["'label'"]),
        ({"covariates": "gaps"}, ds.DesignError, ["'gaps'", "60 cell"]),
        ({"condition_key": "same"}, ds.DesignError, ["'same'"]),
        ({"condition_key": "state"}, ds.InputError, ["state", "adata.obs"]),
        ({"reference": "c"}, ds.DesignError, ["reference='c'", "['a', 'b']"]),
        ({"steps": 0}, ds.InputError, ["`steps`", "1"]),
        ({"relative_to": "lane"}, ds.DesignError, ["`relative_to`", "'lane'", "True"]),
        ({"relative_to": "first"}, ds.DesignError, ["7 sample", "'first'"]),
        ({"neighbors_key": "other"}, ds.InputError, ["uns['other']"]),
    ],
)
def test_refusals(options, kind, facts):
    columns = {"donor": list("wxyz") * 2, "lane": list("ppqqrrss"), "gaps": [np.nan, *range(7)]}
    adata = study(sizes_with(np.ones(8), 10), same=1, first=np.arange(8) == 0, **columns, **FOUR)
    adata.obs["cell"] = adata.obs_names
    with refused(adata, kind, *facts):
        ds.tl.abundance(adata, **{"condition_key": "condition", "sample_key": "sample"} | options)
    with refused(adata, ds.InputError, "`ds.tl.abundance`"):
        ds.tl.abundance_by(adata, "label")


def test_donors_that_are_numbered_are_labels_once_they_are_in_the_sample_key():
    sizes = np.random.default_rng(0).gamma(5, 10, (7, 6))
    adata = study(sizes, donor=[1, 2, 3, 4, 1, 2, 3], condition=list("aaaabbb"))
    found = by_type(adata, sample_key=["sample", "donor"], covariates="donor")
    adata.obs["donor"] = adata.obs["donor"].astype(str)
    pd.testing.assert_frame_equal(found, by_type(adata, covariates="donor"))


@pytest.mark.parametrize(("argument", "column"), [("batch_key", "sample"), ("covariates", "dose")])
def test_a_correction_that_follows_the_condition_gets_a_warning(argument, column):
    adata, sample = counts(), np.arange(300) % 4
    adata.obs = adata.obs.assign(sample=sample, condition=sample > 1, lane=sample % 2)
    adata.obs["dose"] = 100 + 5.0 * adata.obs["condition"]
    for removed in ("lane", column):
        ds.pp.pca(adata, 5, same_cells=argument == "batch_key", **{argument: removed})
        ds.pp.neighbors(adata)
        if removed == "lane":
            by_type(adata)
    with one_warning(ds.DesignWarning, f"['{column}']", "'condition'", f"`{argument}`"):
        by_type(adata)
    del adata.obs[column]
    adata.obs["mouse"] = sample
    with one_warning(ds.DesignWarning, f"['{column}']", "`obs`"):
        by_type(adata, sample_key="mouse")


def test_the_warning_of_confounded_batches_survives_a_join():
    adata, sample = counts(), np.arange(300) % 4
    adata.obs = adata.obs.assign(sample=sample, condition=sample > 1)
    ds.pp.pca(adata, 5, batch_key="sample", same_cells=True)
    joined = anndata.concat([adata[:100], adata[100:]])
    ds.pp.neighbors(joined)
    with one_warning(ds.DesignWarning, "'condition'", "`batch_key`"):
        by_type(joined)


@pytest.mark.parametrize("removed", [{"batch_key": "lane"}, {"covariates": "condition"}])
def test_a_correction_that_follows_some_levels_gets_a_warning_with_any_baseline(removed):
    adata, sample = counts(), np.arange(300) % 6
    adata.obs = adata.obs.assign(sample=sample, condition=sample // 2, lane=sample > 1)
    ds.pp.pca(adata, 5, **removed)
    ds.pp.neighbors(adata)
    (argument,) = removed
    for reference in range(3):
        with one_warning(ds.DesignWarning, "'condition'", f"`{argument}`"):
            by_type(adata, reference=reference)


@pytest.mark.parametrize("preserve", ["condition", "day", ["lane", "day"]])
def test_a_graph_that_preserved_the_condition_is_refused(preserve):
    adata, sample = counts(), np.arange(300) % 8
    adata.obs = adata.obs.assign(
        sample=sample, condition=sample > 3, day=sample // 4 + 1, lane=sample % 2
    )
    ds.pp.pca(adata, 5, batch_key="sample", preserve=preserve, same_cells=True)
    joined = anndata.concat([adata[:100], adata[100:]])
    for form in (adata, joined):
        ds.pp.neighbors(form)
        with refused(form, ds.DesignError, "'condition'", "without `preserve`"):
            ds.tl.abundance(form, "condition", sample_key="sample")
    ds.pp.pca(adata, 5, batch_key="sample", preserve="lane", same_cells=True)
    ds.pp.neighbors(adata)
    with one_warning(ds.DesignWarning, "`batch_key`"):
        by_type(adata)


def test_the_plot_shows_each_cell_in_its_group():
    adata = study(sizes_with([1] * 4 + [4] * 4))
    table = by_type(adata)
    ax = ds.pl.abundance(adata, "label", show=False)
    grey, _, enriched = (np.asarray(dots.get_offsets()) for dots in ax.collections[:3])
    called = adata.obs.query("ds_abundance_qvalue < 0.1 and ds_abundance_lfc > 0")
    np.testing.assert_allclose(enriched[:, 0], called["ds_abundance_lfc"])
    np.testing.assert_array_equal(np.rint(enriched[:, 1]), called["label"])
    assert len(grey) > 0.9 * table["n_cells"][1:].sum()
    assert ax.get_xlabel().endswith("b against a")


def blood_at_a_quarter_of_the_depth(moved):
    """Each cell's true and estimated fold change, and whether it is called changed."""
    adata = makers.with_conditions(public("zheng"), moved, kept=0.25)
    ds.pp.neighbors(adata)
    ds.tl.abundance(adata, "condition", sample_key="sample")
    return adata.obs["truth"], adata.obs["ds_abundance_lfc"], adata.obs["ds_abundance_qvalue"] < 0.1


def test_depth_makes_no_calls():
    *_, called = blood_at_a_quarter_of_the_depth(())
    assert called.mean() <= 0.01


def test_moved_types_are_found():
    truth, lfc, called = blood_at_a_quarter_of_the_depth(("b_cells", "cd56_nk"))
    moved = truth != 0
    assert (called & (lfc * truth > 0))[moved].mean() >= 0.8
    assert (~moved)[called].mean() <= 0.15
    folds = (lfc / truth)[moved].groupby(truth[moved]).median()
    np.testing.assert_allclose(folds.to_numpy(), [1, 1], atol=0.25)


@pytest.mark.filterwarnings("ignore::dsscanpy.DesignWarning")
def test_cells_without_tal1_make_no_blood():
    adata = public("tal1")
    ds.pp.neighbors(adata)
    blood = by_type(adata, reference="WT").filter(like="Blood", axis=0)
    assert blood["depleted"].min() > 0.9
    assert blood["lfc"].max() < -4

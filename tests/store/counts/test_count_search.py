"""`pp.pca` in the middle of a script: wherever the counts are, it gives their components."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds
from dsscanpy._core import plan

from support.checks import one_warning, refused, snapshot
from support.small import counts

VARIABLE = np.arange(200) % 3 == 0


@pytest.fixture(scope="module")
def expected():
    return ds.pp.pca(counts(), 10, copy=True)


def logged(adata=None, total=None, base=None):
    adata = counts() if adata is None else adata
    sc.pp.normalize_total(adata, target_sum=total)
    sc.pp.log1p(adata, base=base)
    return adata


def scaled(adata):
    adata.X = sc.pp.scale(sparse.csr_matrix(adata.X).toarray())
    return adata


def cut(adata):
    adata.var["highly_variable"] = VARIABLE
    return adata[:, VARIABLE].copy()


def keeping(adata, *, raw=None, **layers):
    adata.layers.update(layers)
    adata.raw = raw
    return adata


def with_totals(adata):
    adata.obs["total_counts"] = np.ravel(counts().X.sum(axis=1))
    return adata


def rounded(adata=None):
    adata = sc.pp.normalize_total(counts(), target_sum=1e4, copy=True) if adata is None else adata
    adata.X.data = adata.X.data.round()
    return adata


def halved():
    return counts().X.multiply(0.5).floor().tocsr()


SCRIPTS = {
    "logs": (logged, "adata.X`, recovered"),
    "log2 of a million": (lambda: logged(total=1e6, base=2), "adata.X`, recovered"),
    "dense logs": (lambda: AnnData(logged().X.toarray()), "adata.X`, recovered"),
    "log without normalising": (lambda: AnnData(counts().X.log1p()), "adata.X`, recovered"),
    "size factors": (
        lambda: AnnData(sparse.diags(500 / counts().obs["depth"].to_numpy()) @ counts().X),
        "adata.X`, recovered",
    ),
    "a layer": (lambda: keeping(scaled(logged()), umis_a=counts().X), "umis_a"),
    "the usual layer": (
        lambda: keeping(scaled(logged()), spliced=halved(), counts=counts().X),
        "'counts'",
    ),
    "stored before recovered": (lambda: keeping(logged(), anything=counts().X), "anything"),
    "a mask": (lambda: keeping(logged(), seen=counts().X > 0), "adata.X`, recovered"),
    "whole numbers per 10,000": (lambda: keeping(rounded(), counts=counts().X), "'counts'"),
    "rounded logs": (lambda: keeping(rounded(logged()), raw=counts()), "adata.raw.X`\n"),
    "scaled without centring": (
        lambda: keeping(AnnData(sc.pp.scale(counts().X, zero_center=False)), a=counts().X),
        "'a'",
    ),
    "a layer that one cell lacks": (
        lambda: keeping(logged(), counts=sparse.diags(1.0 * (np.arange(300) != 7)) @ counts().X),
        "adata.X`, recovered",
    ),
    "X before a partial layer": (
        lambda: keeping(logged(), spliced=halved()),
        "adata.X`, recovered",
    ),
    "equal layers": (
        lambda: keeping(scaled(logged()), a=counts().X, b=counts().X.toarray()),
        "'a'",
    ),
    "logs in a layer": (lambda: keeping(scaled(logged()), a=logged().X), "'a']`, recovered"),
    "counts in raw": (lambda: keeping(logged(), raw=counts()), "adata.raw.X`\n"),
    "the tutorial": (
        lambda: scaled(cut(keeping(logged(), raw=logged()))),
        "adata.raw.X`, recovered",
    ),
    "cut counts": (lambda: cut(keeping(counts(), raw=logged())), "adata.raw.X`, recovered"),
    "a cut layer": (lambda: cut(keeping(logged(), raw=logged(), counts=counts().X)), "adata.raw.X"),
}


@pytest.mark.parametrize("script", SCRIPTS)
def test_the_components_of_the_counts(script, expected, monkeypatch):
    make, place = SCRIPTS[script]
    adata, said = make(), []
    before = snapshot(adata)
    monkeypatch.setattr(sc.logging, "info", lambda message, **_: said.append(message + "\n"))
    ds.pp.pca(adata, 10)
    assert any("counts" in line and place in line for line in said)
    np.testing.assert_array_equal(adata.obsm["X_ds_pca"], expected.obsm["X_ds_pca"])
    genes = VARIABLE if adata.n_vars < 200 else slice(None)
    np.testing.assert_array_equal(adata.varm["ds_loadings"], expected.varm["ds_loadings"][genes])
    assert all(snapshot(adata)[slot] == before[slot] for slot in ("X", "layers"))


@pytest.mark.parametrize("kind", ["backed", "dask"])
@pytest.mark.parametrize("cut_too", [False, True])
@plan.forced(block_entries=5_000)
def test_logs_are_streamed(kind, cut_too, tmp_path):
    adata = cut(with_totals(logged())) if cut_too else logged()
    in_memory = ds.pp.pca(adata, 5, out=True).embedding
    if kind == "dask":
        adata.X = da.from_array(adata.X.toarray(), chunks=((100, 0, 130, 70), 40))
    else:
        adata.write_h5ad(tmp_path / "logs.h5ad")
        adata = anndata.read_h5ad(tmp_path / "logs.h5ad", backed="r")
    np.testing.assert_allclose(ds.pp.pca(adata, 5, out=True).embedding, in_memory, atol=1e-4)


def test_cells_without_a_count_of_one_and_rounded_files():
    deep = counts(100, 30, 20_000)
    assert np.median(deep.X.toarray().min(axis=1)) > 5
    rounded = logged(total=1e4)
    rounded.X.data = rounded.X.data.round(3)
    for adata, original in ((logged(deep.copy()), deep), (rounded, counts())):
        ds.pp.pca(adata, 3)
        np.testing.assert_array_equal(
            adata.obs["ds_total_counts"], np.ravel(original.X.sum(axis=1))
        )


@pytest.mark.parametrize("start", [counts, logged])
def test_cut_genes_take_their_depth_from_obs(start, tmp_path):
    adata = cut(with_totals(start()))
    ds.pp.pca(adata, 10)
    masked = ds.pp.pca(counts(), 10, mask_var=VARIABLE, copy=True)
    np.testing.assert_allclose(adata.obsm["X_ds_pca"], masked.obsm["X_ds_pca"], atol=1e-5)
    ds.pp.neighbors(adata)
    adata.write_h5ad(tmp_path / "cut.h5ad")
    for new in (counts(), cut(with_totals(logged()))):
        ds.tl.ingest(new, anndata.read_h5ad(tmp_path / "cut.h5ad"))
        np.testing.assert_allclose(new.obsm["X_ds_pca"], masked.obsm["X_ds_pca"], atol=1e-5)


def test_totals_that_counted_antibodies_are_no_depth_once_those_are_gone():
    adata = with_totals(counts())
    adata.obs["total_counts"] += np.random.default_rng(0).integers(900, size=300)
    adata = cut(logged(adata))
    with one_warning(ds.CountsWarning, "obs['total_counts']"):
        ds.pp.pca(adata, 10)
    own = counts().X[:, VARIABLE].sum(axis=1)
    np.testing.assert_array_equal(adata.obs["ds_total_counts"], np.ravel(own))


@pytest.mark.parametrize("normalise", [True, False])
def test_totals_hold_if_the_cut_came_first_or_nothing_was_normalised(normalise):
    adata = cut(with_totals(counts()))
    adata = logged(adata) if normalise else sc.pp.log1p(adata, copy=True)
    ds.pp.pca(adata, 10)
    np.testing.assert_array_equal(adata.obs["ds_total_counts"], adata.obs["total_counts"])


@pytest.mark.parametrize("start", [counts, logged])
def test_cut_genes_without_a_depth_get_a_warning(start):
    with one_warning(ds.CountsWarning, "`adata.raw`", "obs['total_counts']"):
        ds.pp.pca(cut(start()), 10)


@pytest.mark.parametrize("start", [lambda: with_totals(counts()), logged])
def test_a_panel_whose_genes_are_all_variable_is_not_cut(start, expected):
    adata = start()
    adata.var["highly_variable"] = True
    np.testing.assert_array_equal(ds.pp.pca(adata, 10, out=True)[0], expected.obsm["X_ds_pca"])


def test_a_cut_that_lost_its_flag(expected):
    masked = ds.pp.pca(counts(), 10, mask_var=VARIABLE, out=True).embedding
    adata = keeping(counts(), raw=logged())[:, VARIABLE]
    np.testing.assert_array_equal(ds.pp.pca(adata, 10, out=True)[0], expected.obsm["X_ds_pca"])
    new = with_totals(counts())[:, VARIABLE].copy()
    with one_warning(ds.CountsWarning, "%", "obs['total_counts']", "highly_variable"):
        ds.pp.pca(new, 10, out=True)
    reference = ds.pp.neighbors(ds.pp.pca(cut(with_totals(counts())), 10, copy=True), copy=True)
    np.testing.assert_allclose(
        ds.tl.ingest(new, reference, copy=True).obsm["X_ds_pca"], masked, atol=1e-5
    )
    with one_warning(ds.MappingWarning, "obs['total_counts']"):
        ds.tl.ingest(counts()[:, VARIABLE].copy(), reference)


def test_genes_that_were_filtered_out_stay_out():
    adata = scaled(keeping(logged(), raw=logged())[:, 20:].copy())
    expected = ds.pp.pca(counts()[:, 20:], 10, out=True)
    np.testing.assert_allclose(ds.pp.pca(adata, 10, out=True)[0], expected.embedding, atol=1e-5)
    adata.var_names = "renamed" + adata.var_names
    with one_warning(ds.CountsWarning, "`varm`"):
        ds.pp.pca(adata, 10)


def test_antibodies_beside_logs_and_fractional_counts_in_a_layer(expected):
    antibodies = np.random.default_rng(0).normal(size=(300, 5))
    adata = AnnData(np.hstack([logged().X.toarray(), antibodies]))
    adata.var["feature_types"] = ["Gene Expression"] * 200 + ["Antibody Capture"] * 5
    with one_warning(ds.CountsWarning, "5 features", "`mask_var`"):
        np.testing.assert_array_equal(ds.pp.pca(adata, 10, out=True)[0], expected.obsm["X_ds_pca"])
    corrected = counts()
    corrected.X.data -= np.random.default_rng(0).uniform(0, 0.2, corrected.X.nnz)
    totals = np.ravel(corrected.X.sum(axis=1))
    adata = logged(keeping(corrected, counts=corrected.X.copy()))
    with one_warning(ds.CountsWarning, "'counts'", "check_counts=False"):
        ds.pp.pca(adata, 10)
    np.testing.assert_allclose(adata.obs["ds_total_counts"], totals, rtol=1e-5)


def test_use_raw_and_a_mask(expected):
    adata = keeping(AnnData(halved(), var=counts().var), raw=counts())
    np.testing.assert_array_equal(
        ds.pp.pca(adata, 10, use_raw=True, out=True)[0], expected.obsm["X_ds_pca"]
    )
    adata = cut(with_totals(keeping(counts(), raw=counts())))
    masked = ds.pp.pca(counts(), 10, mask_var=VARIABLE, out=True).embedding
    for options in ({"use_raw": False}, {"mask_var": "highly_variable"}):
        np.testing.assert_allclose(ds.pp.pca(adata, 10, out=True, **options)[0], masked, atol=1e-5)


def test_new_cells_come_from_logs_too(expected):
    reference, new = ds.pp.neighbors(expected, copy=True), logged()
    ds.tl.ingest(new, reference)
    np.testing.assert_array_equal(new.obsm["X_ds_pca"], expected.obsm["X_ds_pca"])


def test_no_counts_or_several_are_refused():
    adata = scaled(logged())
    with refused(adata, ds.NotCountsError, "scaled", "adata.layers['counts']"):
        ds.pp.pca(adata)
    with refused(partial := keeping(adata.copy(), unspliced=halved()), ds.NotCountsError, "scaled"):
        ds.pp.pca(partial)
    with refused(
        keeping(adata, one=halved(), other=counts().X),
        ds.InputError,
        "'one', 'other'",
        "`layer=`",
    ):
        ds.pp.pca(adata)
    with refused(adata, ds.NotCountsError, "scaled", "layer='one'"):
        ds.pp.pca(adata, use="X")


def test_logs_that_are_not_of_whole_counts_are_refused():
    adata = counts(600)
    adata.X.data[adata.X.indptr[590] :] += np.random.default_rng(0).random(adata.X[590:].nnz)
    with refused(logged(adata), ds.NotCountsError, "10 cell", "cell590"):
        ds.pp.pca(adata)
    with refused(adata := adata[590:].copy(), ds.NotCountsError, "`adata.X`"):
        ds.pp.pca(adata)


@pytest.mark.parametrize(
    ("make", "taken", "other"),
    [
        (lambda: keeping(logged(), counts=halved(), b=counts().X), "layers['b']", "'counts'"),
        (lambda: keeping(counts(), counts=halved()), "adata.X", "'counts'"),
        (
            lambda: keeping(AnnData(halved().log1p(), var=counts().var), raw=counts()),
            "raw",
            "X`, r",
        ),
        (
            lambda: keeping(logged(AnnData(halved())), counts=counts().X),
            "layers['counts']",
            "X`, r",
        ),
    ],
)
def test_counts_that_disagree_are_named(make, taken, other, expected):
    with one_warning(ds.CountsWarning, taken, other, "`layer=`"):
        found = ds.pp.pca(make(), 10, out=True)
    np.testing.assert_array_equal(found.embedding, expected.obsm["X_ds_pca"])


@pytest.mark.parametrize(
    "make", [rounded, lambda: rounded(logged()), lambda: rounded(logged(total=1e4))]
)
def test_whole_numbers_that_are_no_counts_are_refused(make):
    with refused(adata := make(), ds.NotCountsError, "rounded", "adata.layers['counts']"):
        ds.pp.pca(adata)


def test_whole_numbers_at_one_depth_give_way():
    deep = counts(100, 200, 200_000)
    adata = rounded(sc.pp.normalize_total(deep, target_sum=3000, copy=True))
    with one_warning(ds.CountsWarning, "from `adata.raw.X`", "`adata.X`"):
        ds.pp.pca(keeping(adata, raw=deep), 3)
    np.testing.assert_array_equal(adata.obs["ds_total_counts"], np.ravel(deep.X.sum(axis=1)))


@plan.forced(block_entries=5_000)
def test_a_layer_is_passed_over_for_cells_that_no_sample_holds():
    cells = counts(1500)
    adata = anndata.concat(
        [keeping(logged(cells[:1499].copy()), counts=cells.X[:1499]), logged(cells[1499:].copy())],
        join="outer",
    )
    ds.pp.pca(adata, 3)
    np.testing.assert_array_equal(adata.obs["ds_total_counts"], np.ravel(cells.X.sum(axis=1)))


def with_antibodies():
    levels = np.random.default_rng(0).poisson(np.geomspace(5, 2000, 300)[:, None], (300, 4))
    names = pd.Index([f"CD{k}_TotalSeqB" for k in range(4)])
    antibodies = AnnData(
        sparse.csr_matrix(levels, dtype="f4"), counts().obs[[]], pd.DataFrame(index=names)
    )
    adata = anndata.concat([counts(), antibodies], axis=1)
    sc.pp.calculate_qc_metrics(adata, percent_top=None, inplace=True)
    return adata


@pytest.mark.parametrize("removed", [False, True])
@pytest.mark.filterwarnings("ignore::dsscanpy.CountsWarning")
def test_antibodies_never_enter_the_depth(removed, expected):
    adata = logged(with_antibodies())[:, : 200 if removed else None].copy()
    np.testing.assert_array_equal(ds.pp.pca(adata, 10, out=True)[0], expected.obsm["X_ds_pca"])


def test_genes_and_antibodies_are_smoothed_by_the_depth_in_genes(expected):
    stored, graph = with_antibodies(), ds.pp.neighbors(expected, copy=True).obsp["connectivities"]
    names = ["CD1_TotalSeqB", stored.var_names[0]]
    per_10_000 = 1e4 * stored[:, names].X.toarray() / counts().X.sum(axis=1)
    for adata in (stored, logged(stored.copy())):
        adata.obsp["connectivities"], adata.uns["neighbors"] = (
            graph,
            {"connectivities_key": "connectivities"},
        )
        np.testing.assert_allclose(
            ds.tl.smooth(adata, names, steps=0, target_sum=1e4), per_10_000, rtol=1e-5
        )
    stored.X = stored.X.toarray()
    stored.X[:, 200:] = np.log1p(stored.X[:, 200:])
    with refused(stored, ds.NotCountsError, "CD1_TotalSeqB", "`layer=`"):
        ds.tl.smooth(stored, names)


def test_a_half_empty_layer_is_refused_although_obs_has_the_depth():
    half = sparse.diags(1.0 * (np.arange(300) < 200)) @ counts().X
    adata = cut(with_totals(keeping(scaled(logged()), counts=half)))
    with refused(adata, ds.InputError, "100 cell", "'counts'", "join"):
        ds.pp.pca(adata)


def test_antibodies_stay_known_in_a_raw_that_a_join_has_stripped(expected):
    adata = with_antibodies()
    adata.var_names = [*adata.var_names[:200], "CD3", "CD4", "CD8", "CD19"]
    adata.raw = adata.copy()
    adata.var["feature_types"] = ["Gene Expression"] * 200 + ["Antibody Capture"] * 4
    with one_warning(ds.CountsWarning, "4 features"):
        found = ds.pp.pca(logged(adata), 10, out=True)
    np.testing.assert_allclose(found.embedding, expected.obsm["X_ds_pca"], atol=1e-5)
    alone = adata[:, 200:].copy()
    alone.X, alone.obs = adata.raw.X[:, 200:], alone.obs[[]]
    ds.pp.pca(alone, 2)
    np.testing.assert_array_equal(alone.obs["ds_total_counts"], np.ravel(alone.X.sum(axis=1)))
    alone.var["feature_types"] = ["Antibody Capture"] * 3 + ["Multiplexing Capture"]
    with refused(alone, ds.InputError, "No feature is gene"):
        ds.pp.pca(alone, 2)


@pytest.mark.parametrize("kind", ["fewer genes", "renamed", "some renamed, and more genes"])
def test_a_raw_without_the_genes_of_x_gives_way(kind, expected):
    raw = counts()[:, :50].copy() if kind == "fewer genes" else counts()
    if kind != "fewer genes":
        raw.var_names = [
            f"id{k}" if k % 5 or kind == "renamed" else n for k, n in enumerate(raw.var_names)
        ]
    if "more" in kind:
        raw = AnnData(
            sparse.hstack([raw.X, raw.X[:, :9]], "csr"),
            var=pd.DataFrame(index=[*raw.var_names, *"abcdefghi"]),
        )
    adata = ds.pp.pca(keeping(logged(), raw=raw), 10, copy=True)
    np.testing.assert_array_equal(adata.varm["ds_loadings"], expected.varm["ds_loadings"])


def test_a_part_of_the_molecules_is_not_preferred_to_all(expected):
    with one_warning(ds.CountsWarning, "from `adata.X`, recovered", "'intronic'"):
        found = ds.pp.pca(keeping(logged(), intronic=halved()), 10, out=True)
    np.testing.assert_array_equal(found.embedding, expected.obsm["X_ds_pca"])


def test_logs_in_half_precision_or_with_six_decimals():
    shallow, deep = counts(100, 200, 300), counts(100, 2000, 500_000)
    half = AnnData(logged(shallow.copy(), 1e4).X.toarray().astype(np.float16))
    printed = AnnData(logged(deep.copy(), 1e4).X.toarray().astype(float).round(6))
    for adata, original in ((half, shallow), (printed, deep)):
        ds.pp.pca(adata, 3)
        np.testing.assert_allclose(
            adata.obs["ds_total_counts"], np.ravel(original.X.sum(axis=1)), rtol=2e-3
        )

"""The command line, on files as people have them."""

import gzip
import os
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from matplotlib.image import imread
from scipy import sparse

import dsscanpy as ds
from dsscanpy._cli import demo, main
from dsscanpy._io import h5ad_writer
from dsscanpy._store import matrices
from dsscanpy._store.counts import count_search

from support import makers
from support.checks import any_warnings, assert_names, assert_same_results, weights
from support.environment import public, python, uses_umap
from support.layouts import write_h5mu, write_triplet
from support.small import analysed, cloud, counts, graph_of, with_rep

pytestmark = pytest.mark.filterwarnings(
    "ignore:Writing zarr v2", "always::UserWarning:(test_|support)"
)


@pytest.fixture(autouse=True)
def _in_a_folder_with_accents(tmp_path, monkeypatch):
    (folder := tmp_path / "mes données").mkdir()
    monkeypatch.chdir(folder)


@pytest.fixture(scope="module")
def clean():
    return analysed(counts(80, 60))


def run(path, *flags):
    assert main(["run", "-o", "out.h5ad", "--force", str(path), *flags]) == 0
    return anndata.read_h5ad("out.h5ad")


def fails(capsys, *arguments):
    """The line of the error, and the line on flags if there is one."""
    capsys.readouterr()
    before = {path: path.stat().st_mtime_ns for path in Path().iterdir()}
    assert main(["run", *map(str, arguments)]) != 0
    assert {path: path.stat().st_mtime_ns for path in Path().iterdir()} == before
    said = capsys.readouterr().err
    kinds = [line.split(": ")[1] for line in said.splitlines()]
    assert kinds in (["error"], ["error", "note"])
    return said


def test_help_and_version_do_not_import_scanpy():
    code = """
import sys, contextlib
from dsscanpy._cli import main
for flags in (["--help"], ["--version"], ["run", "--help"]):
    with contextlib.suppress(SystemExit):
        main(flags)
assert not {"scanpy", "numpy"} & set(sys.modules)
"""
    assert "dsscanpy 0." in python(code).stdout


# Python hides these two kinds from users, and pytest does not.
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_demo(capsys):
    assert main(["demo"]) == 0
    said = capsys.readouterr()
    assert "700 cells" in said.out
    assert "warning" not in said.err
    assert imread("dsscanpy_demo.png").std() > 0.05


@uses_umap
def test_the_demo_shows_the_neighbours_of_scanpys_default_graph():
    ours = analysed(demo.uneven_cells())
    theirs = anndata.AnnData(demo.uneven_cells().X)
    makers.scanpy_pca(theirs)
    sc.pp.neighbors(theirs)
    deep = (ours.obs["depth"] == "deep").to_numpy()
    assert ours.X[~deep].sum() / ours.X[deep].sum() == pytest.approx(0.25, abs=0.02)
    for ax, adata in zip(demo.picture(ours).axes, (theirs, ours), strict=False):
        neighbors = (adata.obsp["distances"] > 0).indices
        assert f"{deep[neighbors].mean():.0%} of all" in ax.get_title()
        assert f" {adata.n_obs - len(set(neighbors))} cells are listed by no" in ax.get_title()


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
@pytest.mark.parametrize("dense", [False, True])
def test_anndata_keeps_all_it_held(clean, kind, dense):
    adata = counts(80, 60)
    adata.layers["counts"] = adata.X.toarray() if dense else adata.X
    adata.X, adata.uns["note"] = np.log1p(adata.layers["counts"]), "kept"
    adata.raw = counts(80, 60)
    getattr(adata, f"write_{kind}")(f"in.{kind}")
    result = run(f"in.{kind}", "--layer", "counts")
    assert_same_results(result, clean)
    assert result.uns["note"] == "kept"
    for found, expected in (
        (result.X, adata.X),
        (result.layers["counts"], adata.layers["counts"]),
        (result.raw.X, clean.X),
    ):
        assert (found != expected).sum() == 0
    assert result.raw.var_names.equals(adata.var_names)


def test_keywords():
    counts().write_h5ad("in.h5ad")
    result = run(
        "in.h5ad", "--n-comps=9", "--n-neighbors=7", "--bandwidth=global", "--n-dcs=4", "--alpha=1"
    )
    assert result.obsm["X_ds_pca"].shape[1] + result.obsm["X_diffmap"].shape[1] == 13
    assert result.obsp["distances"].nnz == 6 * 300
    record = result.uns["neighbors"]["ds"]
    assert (record["kernel"], record["tools"]["diffmap"]["alpha"]) == ("global", 1)


def test_reference():
    cells = counts(depth=5000)
    cells[:200].copy().write_h5ad("in.h5ad")
    run("in.h5ad")
    Path("out.h5ad").rename("reference.h5ad")
    anndata.AnnData(cells.X[200:], var=cells.var).write_h5ad("new.h5ad")
    result = run("new.h5ad", "--reference", "reference.h5ad", "--obs", "label")
    assert (result.obs["label"].to_numpy() == cells.obs["label"].to_numpy()[200:]).mean() > 0.7


def test_cluster_numbers_of_a_reference(capsys):
    cells = counts(depth=5000)
    cells.obs["cluster"] = 10 * cells.obs["label"].cat.codes.astype("int32")
    ds.pp.neighbors(cells[:200], copy=True).write_h5ad("reference.h5ad")
    anndata.AnnData(cells.X[200:], var=cells.var).write_h5ad("new.h5ad")
    run("new.h5ad", "--reference", "reference.h5ad", "--obs", "cluster")
    assert_names(capsys.readouterr().err, ["vote='cluster'", "`--vote`"])
    voted = run("new.h5ad", "--reference", "reference.h5ad", "--vote", "cluster")
    assert (voted.obs["cluster"].to_numpy() == cells.obs["cluster"].to_numpy()[200:]).mean() > 0.7


def test_the_flags_that_settle_an_input(clean, capsys):
    write_triplet(clean, "samples", "a_matrix.mtx", "a_features.tsv", "a_barcodes.tsv")
    write_triplet(clean[:70], "samples", "b_matrix.mtx", "b_features.tsv", "b_barcodes.tsv")
    assert_names(fails(capsys, "samples", "-o", "out.h5ad"), ["'b_matrix.mtx'", "--member"])
    assert run("samples/b_matrix.mtx").n_obs == run("samples", "--member", "b_").n_obs == 70

    clean.to_df().rename(columns={"gene3": "age"}).assign(mine=7).to_csv("in.csv")
    assert_same_results(run("in.csv", "--keep", "age", "--set-aside", "mine"), clean)
    assert_names(said := capsys.readouterr().err, ["`obs`", "'mine'", "--keep"])
    assert "--obs" not in said

    write_h5mu({"first": counts(70, 60), "second": counts(80, 60)}, "in.h5mu")
    assert "--modality" in fails(capsys, "in.h5mu", "-o", "other.h5ad")
    assert_same_results(run("in.h5mu", "--modality", "second"), clean)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_counts_in_raw_stay_on_disk_and_are_written_again(clean, kind):
    adata = anndata.AnnData(np.sqrt(clean.X.toarray() / 7), var=clean.var)
    adata.raw = counts(80, 60)
    getattr(adata, f"write_{kind}")(f"in.{kind}")
    result = run(f"in.{kind}")
    assert_same_results(result, clean)
    assert (result.raw.X != clean.X).nnz == 0
    assert run(f"in.{kind}", "--min-counts", "500").raw.shape[0] == (clean.X.sum(1) >= 500).sum()
    adata.write_h5ad("twin.h5ad")
    totals = run(f"in.{kind}", "twin.h5ad").obs["ds_total_counts"]
    np.testing.assert_array_equal(totals, np.tile(clean.obs["ds_total_counts"], 2))


def test_names_that_anndata_refuses_are_renamed_before_the_work(clean, capsys):
    adata = counts(80, 60)
    adata.obs["CD4|CD8"], adata.obs["CD4_CD8"], adata.uns["a"] = 1, 2, {"b": 3}
    adata.raw = adata
    adata.write_h5ad("in.h5ad", compression="gzip")
    with h5py.File("in.h5ad", "r+") as file:
        file["obs"].move("CD4|CD8", "CD4/CD8")
        file["obs"].attrs["column-order"] = ["CD4/CD8", "CD4_CD8"]
        file["raw/var"].copy("_index", "names")
        file["raw/var"].attrs.update({"_index": "names", "column-order": ["_index"]})
    result = run("in.h5ad")
    assert "'obs[CD4/CD8]', 'raw.var[_index]'" in capsys.readouterr().err
    assert result.obs[["CD4_CD8_", "CD4_CD8"]].iloc[0].tolist() == [1, 2]
    assert result.raw.var["index"].tolist() == list(clean.var_names)
    with h5py.File("out.h5ad") as file:
        assert file["X/data"].compression == "gzip"


def test_cell_rangers_own_files(capsys):
    public("paul")  # skips without the data
    folder = Path(os.environ["DSSCANPY_DATA"]) / "formats"
    assert_same_results(
        *(run(folder / f"3.0.0/filtered_feature_bc_matrix{end}") for end in ("", ".h5"))
    )
    assert "--genome" in fails(capsys, folder / "1.2.0/multiple_genomes.h5", "-o", "other.h5ad")


def test_a_table_that_does_not_tell_cells_from_genes(clean, capsys):
    table = clean.to_df().rename(index=lambda s: f"x{s}", columns=lambda s: f"y{s}")
    table.T.to_csv("in.csv")
    assert "--cells-in" in fails(capsys, "in.csv", "-o", "out.h5ad")
    assert_same_results(run("in.csv", "--cells-in", "columns"), clean)


def test_empty_cells_name_the_flag(clean, capsys):
    table = clean.to_df()
    table.loc["cell80"] = 0
    anndata.AnnData(table).write_h5ad("in.h5ad")
    assert "--min-counts" in fails(capsys, "in.h5ad", "-o", "out.h5ad")
    assert_same_results(run("in.h5ad", "--min-counts", "1"), clean)


def test_logs_are_filtered_by_their_counts(clean):
    totals = np.ravel(clean.X.sum(axis=1))
    anndata.AnnData(np.log1p(clean.X.toarray() / totals[:, None] * 1e4)).write_h5ad("in.h5ad")
    least = int(np.median(totals))
    with any_warnings():
        kept = run("in.h5ad", "--min-counts", str(least)).obs["ds_total_counts"]
    np.testing.assert_array_equal(kept, totals[totals >= least])


def test_bad_files(clean, capsys):
    clean.write_h5ad("in.h5ad")
    Path("cut.h5ad").write_bytes(Path("in.h5ad").read_bytes()[:9000])
    Path("cut.csv").write_text(clean.to_df().to_csv()[:-50])
    Path("cut.csv.gz").write_bytes(gzip.compress(clean.to_df().to_csv().encode())[:-50])
    Path("picture.png").write_bytes(b"\x89PNG\0\0")
    Path("old.h5ad").write_text("precious")
    for source, output, fact in [
        ("absent.h5ad", "out.h5ad", "absent.h5ad"),
        ("cut.h5ad", "out.h5ad", "cut.h5ad"),
        ("cut.csv", "out.h5ad", "line 81"),
        ("cut.csv.gz", "out.h5ad", "EOFError"),
        ("picture.png", "out.h5ad", "picture.png"),
        (".", "out.h5ad", "matrix.mtx"),
        ("in.h5ad", "old.h5ad", "--force"),
        ("in.h5ad", "in.h5ad", "input"),
        ("in.h5ad", "absent/out.h5ad", "absent/out.h5ad"),
    ]:
        assert fact in fails(capsys, source, "-o", output)
    assert "--alpha" in fails(capsys, "in.h5ad", "-o", "out.h5ad", "--alpha=2")


def test_values_that_are_no_numbers_get_no_traceback(capsys):
    adata = counts(80, 60)
    adata.obsm["words"] = adata.obs[["label"]]
    adata.layers["complex"] = adata.X.astype(complex)
    adata.write_h5ad("in.h5ad")
    anndata.AnnData(adata.layers["complex"]).write_h5ad("complex.h5ad")
    assert "'words'" in fails(capsys, "in.h5ad", "-o", "out.h5ad", "--use-rep=words")
    assert "'complex'" in fails(capsys, "in.h5ad", "-o", "out.h5ad", "--layer=complex")
    assert "adata.X" in fails(capsys, "complex.h5ad", "-o", "out.h5ad")
    values = adata.layers["complex"]
    anndata.AnnData(values, layers={"other": values}).write_h5ad("complex.h5ad")
    assert "adata.X" in fails(capsys, "complex.h5ad", "-o", "out.h5ad")


def test_depth_and_the_search_have_flags(capsys):
    adata = counts()
    adata.obsm["X_pca"] = ds.pp.pca(adata, out=True).embedding
    adata.obs["umis"], scaled = np.ravel(adata.X.sum(axis=1)), adata.copy()
    scaled.X = adata.X.toarray() - 0.5
    scaled.write_h5ad("scaled.h5ad")
    run("scaled.h5ad", "--use-rep=X_pca")
    assert_names(capsys.readouterr().err, ["`--depth`", "`--no-depth`"])
    adata.write_h5ad("in.h5ad")
    graphs = []
    for flags, options in (
        (["--depth=umis"], {"depth": "umis"}),
        (["--no-depth"], {"depth": False}),
    ):
        graphs.append(weights(run("in.h5ad", "--use-rep=X_pca", *flags)))
        assert not capsys.readouterr().err
        expected = ds.pp.neighbors(adata, use_rep="X_pca", copy=True, **options)
        np.testing.assert_allclose(graphs[-1], weights(expected), atol=1e-5)
    assert not np.allclose(*graphs, atol=1e-3)
    flags = ["--transformer=sklearn", "--exact", "--bandwidth=global"]
    assert "`--transformer`" in fails(capsys, "in.h5ad", "-o", "o.h5ad", "--use-rep=X_pca", *flags)


def test_the_note_on_flags_comes_only_with_a_keyword(capsys):
    adata = counts(80, 60)
    adata.layers["a"], adata.layers["b"], adata.X = (
        adata.X,
        (adata.X / 2).ceil(),
        adata.X.sqrt() / 7,
    )
    adata.write_h5ad("in.h5ad")
    assert "`--layer`" in fails(capsys, "in.h5ad", "-o", "out.h5ad")
    assert "note" not in fails(capsys, "in.h5ad", "-o", "out.h5ad", "--alpha=2")


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("kind", [IndexError, KeyError, TypeError, AttributeError, ValueError])
def test_a_bug_keeps_its_traceback(kind, monkeypatch):
    counts(80, 60).write_h5ad("in.h5ad")
    monkeypatch.setattr(count_search, "find", failing(bug := kind("a bug")))
    with pytest.raises(kind) as caught:
        run("in.h5ad")
    assert caught.value is bug


@pytest.mark.parametrize("error", [MemoryError(), ds.NotEnoughMemoryError("no memory")])
def test_a_lack_of_memory_in_joining_is_not_blamed_on_an_input(error, capsys, monkeypatch):
    _, paths = samples()
    steps = iter([count_search.find, failing(error)])
    monkeypatch.setattr(count_search, "find", lambda *a, **k: next(steps)(*a, **k))
    said = fails(capsys, *paths, "-o", "out.h5ad")
    assert ("memory" in said, "counts.h5ad" in said) == (True, False)


def test_an_interrupted_write_leaves_no_file(capsys, monkeypatch):
    def interrupted(adata, path):
        path.write_text("half")
        raise KeyboardInterrupt

    counts().write_h5ad("in.h5ad")
    monkeypatch.setattr(h5ad_writer, "write", interrupted)
    assert "interrupted" in fails(capsys, "in.h5ad", "-o", "out.h5ad")


def samples():
    """Two inputs with the same barcodes, in folders that alone tell them apart."""
    adata = makers.with_batches(counts(300, 200, 2000), np.arange(300) // 150)
    adata.obs["lane"] = np.where(np.arange(300) % 2, "x", "y")
    for name, part in (("a", adata[:150].copy()), ("b", adata[150:].copy())):
        part.obs_names = adata.obs_names[:150]
        del part.obs["batch"]
        Path(name).mkdir()
        part.write_h5ad(f"{name}/counts.h5ad")
    return adata, ["a/counts.h5ad", "b/counts.h5ad"]


def test_batches_in_a_column_or_in_several_inputs():
    adata, paths = samples()
    adata.write_h5ad("both.h5ad")
    options = {"batch_key": "batch", "same_cells": True, "covariates": "depth"}
    expected = ds.pp.pca(adata, **options, out=True).embedding
    for flags in (["both.h5ad"], paths):
        found = run(*flags, "--batch-key", "batch", "--same-cells", "--covariates", "depth")
        np.testing.assert_allclose(found.obsm["X_ds_pca"], expected, atol=1e-5)
    assert found.obs["batch"].tolist() == ["a"] * 150 + ["b"] * 150
    assert found.obs_names[[0, 150]].tolist() == ["cell0-a", "cell0-b"]
    for key, columns in (("donor", ["donor"]), ("lane", ["batch", "lane"])):
        record = run(*paths, "--batch-key", key).uns["ds_pca"]
        assert list(record["corrections"]["batches"]["columns"]) == columns


def test_several_inputs_are_corrected_only_on_request(capsys):
    adata, paths = samples()
    joined = run(*paths)
    assert "batches" not in joined.uns["ds_pca"].get("corrections", {})
    np.testing.assert_allclose(joined.obsm["X_ds_pca"], ds.pp.pca(adata, out=True)[0], atol=1e-5)
    capsys.readouterr()
    told = run(*paths, "--batch-key", "batch", "--preserve", "lane", "--same-cells")
    assert not capsys.readouterr().err
    expected = ds.pp.pca(adata, batch_key="batch", preserve="lane", same_cells=True, out=True)
    np.testing.assert_allclose(told.obsm["X_ds_pca"], expected.embedding, atol=1e-5)


def test_several_inputs_are_mapped_batch_by_batch():
    adata, paths = samples()
    reference = analysed(counts(300, 200, 2000))
    reference.write_h5ad("reference.h5ad")
    found = []
    for flags, options in (([], {"batch_key": "batch"}), (["--no-align"], {"align": False})):
        found.append(run(*paths, "--reference", "reference.h5ad", *flags).obsm["X_ds_pca"])
        expected = ds.tl.ingest(adata, reference, copy=True, **options).obsm["X_ds_pca"]
        np.testing.assert_allclose(found[-1], expected, atol=1e-5)
    assert not np.allclose(*found, atol=1e-3)


def test_several_inputs_are_mapped_on_someone_elses_representation(capsys):
    reference = graph_of(cloud())
    reference.write_h5ad("reference.h5ad")
    parts = [with_rep(cloud(seed=seed)) for seed in (1, 2)]
    for part, name in zip(parts, ("a.h5ad", "b.h5ad"), strict=True):
        part.obs["lane"] = 1
        part.write_h5ad(name)
    flags = ["a.h5ad", "b.h5ad", "--reference", "reference.h5ad"]
    expected = ds.tl.ingest(parts[1], reference, copy=True).obs["ds_density"]
    np.testing.assert_allclose(run(*flags).obs["ds_density"][200:], expected, rtol=1e-3)
    assert "--batch-key" in fails(capsys, *flags, "--batch-key=lane", "-o", "other.h5ad")


def test_inputs_that_differ(capsys):
    _, paths = samples()
    second = anndata.read_h5ad(paths[1])
    second.obs = second.obs.assign(batch="its own", passed=True)
    second[:, :9:-1].copy().write_h5ad(paths[1])
    found = run(*paths)
    assert " 10 genes" in capsys.readouterr().err
    assert (found.X[150:] != second.X[:, 10:]).nnz == 0
    assert found.obs[["batch", "ds_input", "passed"]].iloc[-1].tolist() == ["its own", "b", "True"]

    flags = [*paths, "-o", "other.h5ad"]
    assert "twice" in fails(capsys, paths[0], *flags)
    assert_names(fails(capsys, *flags, "--batch-key", "passed"), ["passed", "a/counts.h5ad"])
    assert_names(fails(capsys, *flags[1:], "--no-align"), ["--no-align", "--reference"])
    assert_names(
        fails(capsys, *flags, "--batch-key=x", "--use-rep=y"), ["--batch-key", "--use-rep"]
    )
    second.var_names = "other" + second.var_names
    second.write_h5ad(paths[1])
    assert " 0 genes" in fails(capsys, *flags)
    second.X = second.X.log1p()
    second.write_h5ad(paths[1])
    assert_names(fails(capsys, *flags), [*paths, "`adata.X`, recovered"])


def test_conditions_are_compared(capsys):
    adata, number = counts(), np.arange(300) % 6
    adata.obs = adata.obs.assign(
        donor=(number // 2).astype(str), arm=np.where(number % 2, "x", "y")
    )
    adata.write_h5ad("study.h5ad")
    flags = ["study.h5ad", "--condition-key", "arm", "--sample-key", "donor"]
    advice = "--donor-key donor"
    facts = ["`donor_key`", "--donor-key"]
    assert_names(fails(capsys, *flags, "-o", "other.h5ad"), facts)
    assert "--condition-key" in fails(capsys, flags[0], *flags[3:], "-o", "other.h5ad")
    preserving = ["--batch-key", "donor", "--preserve", "arm", "-o", "other.h5ad"]
    assert "--preserve cannot name" in fails(capsys, *flags, *preserving)
    found = run(*flags[:3], *advice.split(), "--baseline", "y", "--relative-to", "all")
    assert "x against y: 0 cells enriched" in capsys.readouterr().out
    design = {"sample_key": ["donor", "arm"], "covariates": "donor", "reference": "y"}
    design["relative_to"] = "all"
    expected = ds.tl.abundance(analysed(adata), "arm", **design, copy=True)
    for name in ("ds_abundance_lfc", "ds_abundance_pvalue"):
        np.testing.assert_allclose(found.obs[name], expected.obs[name], atol=1e-3)

    advice = "--sample-key donor --sample-key arm --sample-covariates donor --baseline y --force"
    again = run(*flags[:3], *advice.split(), "--relative-to", "all")
    np.testing.assert_allclose(
        again.obs["ds_abundance_lfc"], found.obs["ds_abundance_lfc"], atol=1e-6
    )

    for k in range(6):
        part = counts()[number == k].copy()
        part.obs["arm"] = "xy"[k % 2]
        part.write_h5ad(f"{k}.h5ad")
    found = run(*(f"{k}.h5ad" for k in range(6)), "--condition-key", "arm", "--no-align")
    assert found.uns["ds_abundance"]["n_samples"] == 6
    assert "batches" not in found.uns["ds_pca"].get("corrections", {})


def test_a_column_of_floats_in_one_input_and_of_nullable_integers_in_another():
    _, paths = samples()
    for path, kind in zip(paths, ("float64", "Int64"), strict=True):
        part = anndata.read_h5ad(path)
        part.obs["age"] = pd.array([None, *[40] * 149], dtype=kind)
        part.write_h5ad(path)
    np.testing.assert_array_equal(run(*paths).obs["age"], [np.nan, *[40] * 149] * 2)


def test_finished_outputs_can_be_joined():
    _, paths = samples()
    expected = run(*paths)
    run(paths[0])
    Path("out.h5ad").replace(paths[0])
    assert_same_results(run(*paths), expected)
    run(paths[1])
    Path("out.h5ad").replace(paths[1])
    assert_same_results(run(*paths), expected)


@pytest.mark.parametrize("allowed", [False, True])
def test_anndatas_setting_for_nullable_strings(allowed):
    adata = counts(80, 60)
    text = pd.array([None, *adata.obs_names[1:]], "string")
    adata.obs["note"], adata.obs["kind"] = text, pd.Categorical(pd.array(["a", "b"] * 40, "string"))
    adata.var["symbol"] = pd.array(adata.var_names, "string")
    adata.obsm["table"], adata.uns["nested"] = adata.obs[["note"]], {"table": adata.obs[["note"]]}
    adata.raw = adata
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad("in.h5ad", convert_strings_to_categoricals=False)
    with anndata.settings.override(allow_write_nullable_strings=allowed):
        found = run("in.h5ad")
    kinds = set()
    with h5py.File("out.h5ad") as file:
        file.visititems(lambda _, member: kinds.add(member.attrs.get("encoding-type")))
    assert ("nullable-string-array" in kinds) == allowed
    for table in (found.obs, found.obsm["table"], found.uns["nested"]["table"]):
        assert table["note"].dropna().tolist() == list(adata.obs_names[1:])


@pytest.mark.parametrize("index", [-1, 2**30])
@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("flags", [[], ["--min-counts", "1"]])
def test_indices_on_disk_are_checked(capsys, monkeypatch, form, index, flags):
    # The faulty cell is not among those by which the counts are judged.
    monkeypatch.setattr(matrices, "SAMPLE_CELLS", 10)
    adata = counts(80, 60)
    adata.X = sparse.csr_matrix(adata.X).asformat(form)
    adata.write_h5ad("in.h5ad")
    with h5py.File("in.h5ad", "a") as file:
        file["X/indices"][-1] = index
    assert "damaged" in fails(capsys, "in.h5ad", "-o", "out.h5ad", *flags)

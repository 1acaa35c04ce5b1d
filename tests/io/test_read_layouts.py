"""Matrix Market folders, containers and archives."""

import gzip
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

import dsscanpy as ds
from dsscanpy._io import text

from support.checks import one_warning, raises
from support.layouts import (
    assert_has_the_clean_graph,
    assert_is_clean,
    cells,
    ids,
    lines,
    save,
    table,
    write_10x_h5,
    write_h5mu,
    write_triplet,
)

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2")
CLEAN = cells()
GENES, BARCODES = list(CLEAN.var_names), list(CLEAN.obs_names)


def frame(**columns):
    return pd.DataFrame(columns)


FILES = {
    "Cell Ranger 3": ("matrix.mtx.gz", "features.tsv.gz", "barcodes.tsv.gz"),
    "Cell Ranger 2": ("matrix.mtx", "genes.tsv", "barcodes.tsv"),
    "GEO": ("GSM1_d.1_matrix.mtx.gz", "GSM1_d.1_genes.tsv.gz", "GSM1_d.1_barcodes.tsv.gz"),
    "GEO, name last": (
        "GSM1_matrix_T_cells.mtx",
        "GSM2_features_T_cells.txt",
        "barcodes_T_cells.csv",
    ),
    "no gap": ("s1matrix.mtx", "s1features.tsv", "s1barcodes.tsv"),
    "kallisto": ("cells_x_genes.mtx", "cells_x_genes.genes.txt", "cells_x_genes.barcodes.txt"),
    "Parse": ("count_matrix.mtx", "all_genes.csv", "cell_metadata.csv"),
    "sci": ("gene_count.mtx", "gene_annotate.csv", "cell_annotate.csv"),
}


@pytest.mark.parametrize("layout", FILES)
@pytest.mark.parametrize("by_cell", [False, True])
def test_file_names_and_either_orientation(layout, by_cell):
    folder = write_triplet(CLEAN, "sample", *FILES[layout], by_cell=by_cell)
    assert_is_clean(ds.read(folder))
    assert ds.read(folder / FILES[layout][0]).var["gene_ids"].tolist() == ids(CLEAN)


def test_lists_named_for_rows_and_columns():
    write_triplet(CLEAN, "alevin", "q.mtx", "q_cols.txt", "q_rows.txt", by_cell=True)
    write_triplet(CLEAN, "atlas", "E-1.mtx", "E-1.mtx_rows", "E-1.mtx_cols")
    assert_is_clean(ds.read("alevin"))
    assert_is_clean(ds.read("atlas"))


LISTS = {
    "names alone": lambda names, _: lines(names),
    "R's write.csv": lambda names, _: (
        frame(x=names).set_axis(range(1, len(names) + 1)).to_csv(quoting=2)
    ),
    "R's write.table": lambda names, _: (
        '"x"\n' + lines(f'"{k}" "{x}"' for k, x in enumerate(names, 1))
    ),
    "row numbers": lambda names, _: lines(f"{k}\t{x}" for k, x in enumerate(names, 1)),
    "pandas": lambda names, _: pd.Series(names).to_csv(),
    "pandas, no index": lambda names, _: pd.Series(names).to_csv(index=False),
    "headed": lambda names, heading: frame(**{heading: names}).to_csv(index=False),
    "Excel": lambda names, _: "sep=;\n" + lines(names),
    "names last": lambda names, heading: frame(sample="s", **{heading: names}).to_csv(index=False),
    "with a kind": lambda names, _: lines(f"{x}\tGene Expression" for x in names),
}


@pytest.mark.parametrize("form", LISTS)
def test_forms_of_lists(form):
    genes, barcodes = LISTS[form](GENES, "gene_name"), LISTS[form](BARCODES, "barcode")
    assert_is_clean(ds.read(write_triplet(CLEAN, gene_list=genes, cell_list=barcodes)))


def test_row_numbers_are_no_names_even_beside_unknown_ones():
    wells = [f"well{k}" for k in range(80)]
    found = ds.read(write_triplet(CLEAN, cell_list=LISTS["row numbers"](wells, None)))
    assert (list(found.obs_names), list(found.obs)) == (wells, [])


def test_parse_keeps_its_annotation_and_the_filtered_cells_of_all_samples():
    genes = frame(gene_id=ids(CLEAN), gene_name=[*GENES[:-1], ""], genome="hg38").to_csv(
        index=False
    )
    for folder, n in (
        ("all-sample/DGE_filtered", 80),
        ("all-sample/DGE_unfiltered", 9),
        ("a/DGE_filtered", 9),
    ):
        wells = frame(bc_wells=[f"01_{k}" for k in range(n)], sample="a", tscp_count=range(n))
        lists = {"gene_list": genes, "cell_list": wells.to_csv(index=False)}
        write_triplet(CLEAN[:n], f"out/{folder}", *FILES["Parse"], by_cell=True, **lists)
    found = ds.read("out")
    assert_is_clean(found, names=False)
    assert list(found.var_names) == [*GENES[:-1], ids(CLEAN)[-1]]
    assert found.obs.loc["01_7"].tolist() == ["a", 7]


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        ("outs/filtered_feature_bc_matrix", ["outs/raw_feature_bc_matrix"]),
        ("outs/filtered_gene_bc_matrices/hg19", ["outs/raw_gene_bc_matrices/hg19"]),
        ("Solo.out/Gene/filtered", ["Solo.out/Gene/raw", "Solo.out/SJ/raw"]),
        ("counts_filtered", ["counts_unfiltered"]),
        (
            "per_sample_outs/a/count/sample_filtered_feature_bc_matrix",
            ["multi/count/raw_feature_bc_matrix"],
        ),
    ],
)
def test_a_pipelines_folder_means_its_filtered_matrix(wanted, others):
    write_triplet(CLEAN, f"run/{wanted}")
    for other in others:
        write_triplet(CLEAN[:9], f"run/{other}")
    write_10x_h5(
        CLEAN[:9], "run/outs/filtered_feature_bc_matrix.h5"
    ) if "outs/filtered_f" in wanted else None
    save("run/metrics_summary.csv", "a,b\n1,2\n")
    assert_is_clean(ds.read("run"))


def test_several_matrices_are_never_chosen_among():
    write_triplet(CLEAN, "run/Gene/filtered")
    write_triplet(CLEAN[:9], "run/GeneFull/raw")
    with raises(ds.UnreadableFileError, "'Gene/filtered/", "'GeneFull/raw/", "member="):
        ds.read("run")
    assert_is_clean(ds.read("run", member="Gene"))
    with raises(ds.UnreadableFileError, "member='x1'"):
        ds.read("run", member="x1")


def test_samples_share_a_list_of_genes_but_never_one_of_cells():
    write_triplet(CLEAN, "geo", "s_matrix.mtx", "GSE1_study_features.tsv", "s_barcodes.tsv")
    write_triplet(
        CLEAN[::-1], "geo", "s_2_matrix.mtx", "GSE1_study_features.tsv", "s_2_barcodes.tsv"
    )
    for member, order in (("s_matrix", slice(None)), ("s_2", slice(None, None, -1))):
        with one_warning(ds.FileWarning, "GSE1_study_features.tsv"):
            assert_is_clean(ds.read("geo", member=member)[order].copy())
    Path("geo/s_barcodes.tsv").unlink()
    with raises(ds.UnreadableFileError, "s_matrix.mtx", "s_barcodes.tsv"):
        ds.read("geo/s_matrix.mtx")


def test_geos_accessions_tell_samples_apart():
    write_triplet(CLEAN, "geo", "GSM1_matrix.mtx", "GSM1_genes.tsv", "GSM2_barcodes.tsv")
    shutil.copy("geo/GSM1_matrix.mtx", "geo/GSM2_matrix.mtx")
    with raises(ds.UnreadableFileError, "GSM1_matrix", "GSM1_barcodes.tsv"):
        ds.read("geo/GSM1_matrix.mtx")


@pytest.mark.parametrize(
    "pair",
    [
        ("raw_s1/", "filtered_s10/"),
        ("SJ/", "Gene_therapy/"),
        ("MD5_", "MD6_"),
        ("cells_", "counts_"),
        ("x/", "genes/"),
    ],
)
def test_no_sample_is_passed_over_for_a_word_in_its_name(pair):
    for prefix in pair:
        folder, _, start = f"geo/{prefix}".rpartition("/")
        write_triplet(CLEAN, folder, *(start + name for name in FILES["Cell Ranger 2"]))
    with raises(ds.UnreadableFileError, *(f"{prefix}matrix" for prefix in pair), "member="):
        ds.read("geo")


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        ("s_RSEC_MolsPerCell_MEX.zip", ["s_RSEC_MolsPerCell_Unfiltered_MEX.zip"]),
        ("s_RSEC_MolsPerCell.csv", ["s_RSEC_MolsPerCell_Unfiltered.csv.gz"]),
        ("cell_feature_matrix.h5", ["cell_feature_matrix.tar.gz", "cell_feature_matrix.zarr.zip"]),
        ("GSM1_filtered_feature_bc_matrix.h5", ["GSM1_raw_feature_bc_matrix.h5"]),
        ("filtered_feature_bc_matrix.h5", ["molecule_info.h5", "raw_probe_bc_matrix.h5"]),
    ],
)
def test_the_side_products_of_known_layouts(wanted, others):
    for name in others:
        save(f"run/{name}", "unread")
    if wanted.endswith(".h5"):
        write_10x_h5(CLEAN, f"run/{wanted}")
    elif wanted.endswith(".csv"):
        save(f"run/{wanted}", table().to_csv())
    else:
        shutil.make_archive(f"run/{wanted[:-4]}", "zip", write_triplet(CLEAN))
    assert_is_clean(ds.read("run"))


@pytest.mark.parametrize("pair", [("raw_counts_", "normalized_"), ("raw_", ""), ("WT_", "RAW264_")])
def test_raw_is_passed_over_only_for_its_filtered_twin(pair):
    for prefix in pair:
        write_triplet(CLEAN, "geo/GSE1", *(prefix + name for name in FILES["Cell Ranger 2"]))
    with raises(ds.UnreadableFileError, *(f"GSE1/{prefix}matrix" for prefix in pair), "member="):
        ds.read("geo")


def test_the_filtered_matrix_wins_in_any_format_and_other_inputs_are_named():
    write_triplet(CLEAN[:9], "outs/raw_feature_bc_matrix")
    write_10x_h5(CLEAN, "outs/filtered_feature_bc_matrix.h5")
    assert_is_clean(ds.read(shutil.make_archive("run", "tar", "outs")))
    CLEAN[:9].copy().write_h5ad("outs/mine.h5ad")
    with one_warning(ds.FileWarning, "bc_matrix.h5", "'mine.h5ad'"):
        assert_is_clean(ds.read("outs"))


@pytest.mark.parametrize("cells_in", ["rows", "columns"])
def test_a_square_matrix(cells_in):
    square = CLEAN[:60].copy()
    matrix = "matrix.mtx" if cells_in == "rows" else "counts.mtx"
    write_triplet(square, matrix=matrix, by_cell=cells_in == "rows")
    with raises(ds.UnreadableFileError, matrix, "cells_in="):
        ds.read("sample")
    assert (ds.read("sample", cells_in=cells_in).X != square.X).nnz == 0


@pytest.mark.parametrize("layout", ["Cell Ranger 2", "Cell Ranger 3", "GEO"])
def test_a_square_matrix_of_10x_has_its_genes_in_the_rows(layout):
    square = CLEAN[:60].copy()
    # The cells differ more in total than the genes do, as among all droplets.
    square.X = sparse.csr_matrix(square.X.multiply(np.tile([[1], [1000]], (30, 1))))
    with one_warning(ds.FileWarning, "genes", "cells_in="):
        assert (ds.read(write_triplet(square, "sample", *FILES[layout])).X != square.X).nnz == 0


@pytest.mark.parametrize("name", ["V{}", "barcode_{}", "{:03}", "NA{}"])
def test_a_first_cell_that_resembles_a_header(name):
    names = [name.format(k) for k in range(1, 81)]
    assert list(ds.read(write_triplet(CLEAN, cell_list=lines(names))).obs_names) == names


@pytest.mark.parametrize("form", ["floats", "tabs", "dense", "Windows", "pattern"])
def test_forms_of_the_matrix(form, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 3000)
    path = write_triplet(CLEAN) / "matrix.mtx"
    if form in ("floats", "dense", "pattern"):
        values = CLEAN.X.T.toarray() if form == "dense" else CLEAN.X.T
        mmwrite(path, values, field="pattern" if form == "pattern" else "real", precision=6)
    elif form == "tabs":
        path.write_text(path.read_text().replace(" ", "\t") + "\n\n")
    else:
        path.write_text(path.read_text(), "utf-16", newline="\r\n")
    assert ((CLEAN.X.sign() if form == "pattern" else CLEAN.X) != ds.read(path).X).nnz == 0


def test_genomes():
    both = anndata.concat([CLEAN, CLEAN[:, ::-1]], axis=1, index_unique="-")
    both.var_names = [f"{prefix}{gene}" for prefix in ("GRCh38_", "mm10___") for gene in GENES]
    write_triplet(both, "v3")
    write_10x_h5(both, "v3.h5", genomes=["GRCh38"] * 60 + ["mm10"] * 60)
    for genome, part in (("GRCh38", CLEAN), ("mm10", CLEAN[:9])):
        write_triplet(part, f"filtered_gene_bc_matrices/{genome}")
        write_10x_h5(part, "v2.h5", group=genome)
    for path in ("v3", "v3.h5", "filtered_gene_bc_matrices", "v2.h5"):
        assert_is_clean(ds.read(path, genome="GRCh38"), names=False)
        with raises(ds.UnreadableFileError, "'GRCh38', 'mm10'", "genome="):
            ds.read(path, genome="GRCh37")
    assert ds.read("v3").n_vars == 120
    with one_warning(ds.FileWarning, "genome='mm10'"):
        assert_is_clean(ds.read(write_triplet(CLEAN), genome="mm10"))


OTHERS = {
    "10x": ("feature_types", "Antibody Capture", "CD{}"),
    "concatenated": ("feature_types-1", "CRISPR Guide Capture", "g{}"),
    "any column": ("Type", "Peaks", "p{}"),
    "Xenium": ("feature_types", "Unassigned Codeword", "c{}"),
    **{name: (None, None, name) for name in (
        "CD{}_TotalSeqB", "CD4|CD4|AHS{}|pAbO", "ADT_CD{}", "HTO{}", "NegControlProbe_{}",
        "Blank-{}", "NegPrb{}", "chr1:100{}-2000", "Unassigned_NoFeatures{}",
        "CD{}-TGTTCCCGCTCAACT",
    )},
}  # fmt: skip


@pytest.mark.parametrize("mark", OTHERS)
def test_features_that_are_no_genes_are_left_out(mark):
    column, kind, name = OTHERS[mark]
    others = np.random.default_rng(0).poisson(200, (80, 4))
    adata = anndata.AnnData(sparse.hstack([CLEAN.X, others], format="csr"))
    adata.var_names = ["adt-1", "ADT1", *GENES[2:], *map(name.format, range(4))]
    if column:
        adata.var[column] = [None] + ["Gene Expression"] * 59 + [kind] * 4
    with one_warning(ds.CountsWarning, "4 features", repr(name.format(0))):
        assert_has_the_clean_graph(adata)


def test_peaks_alone_are_analysed():
    adata = cells()
    adata.var_names = ["odd", *(f"chr1:{k}000-{k}500" for k in range(1, 60))]
    assert_has_the_clean_graph(adata)


def test_loom():
    with h5py.File("in.loom", "w") as file:
        file["matrix"], file["layers/unspliced"] = table(), 2 * table()
        file["row_attrs/Gene"], file["col_attrs/CellID"] = np.array(GENES, "S"), BARCODES
        file["col_attrs/Clusters"], file["col_attrs/tsne"] = np.arange(80), np.ones((80, 2))
    assert_is_clean(found := ds.read("in.loom"))
    assert (found.layers["unspliced"] != 2 * CLEAN.X).nnz == 0
    assert (found.obs["Clusters"].iloc[7], found.obsm["tsne"].shape) == (7, (80, 2))


def test_h5mu():
    shared = pd.DataFrame({"donor": range(80), "prot:n": 1}, BARCODES)[::-1]
    write_h5mu({"prot": CLEAN[:, :5].copy(), "rna": CLEAN}, "in.h5mu", shared)
    with one_warning(ds.FileWarning, "'rna'", "'prot'", "modality="):
        assert_is_clean(found := ds.read("in.h5mu"))
    assert found.obs.to_dict("list") == {"donor": list(range(80))}
    assert ds.read(save("in.h5mu.gz", Path("in.h5mu").read_bytes()), modality="prot").n_vars == 5


@pytest.mark.parametrize("packing", ["zip", "tar", "gztar", "xztar"])
@pytest.mark.parametrize("content", ["triplet", "h5ad.gz", "zarr", "table"])
def test_archives(packing, content, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(save("scratch/mark", "").parent))
    save("in/README.txt", "about")
    save("in/__MACOSX/._matrix.mtx", "\0")
    if content == "triplet":
        write_triplet(CLEAN, "in/sample", *FILES["GEO"])
    elif content == "table":
        save("in/counts.csv.gz", table().to_csv())
    elif content == "zarr":
        cells().write_zarr("in/cells.zarr")
    else:
        cells().write_h5ad("cells.h5ad")
        save("in/cells.h5ad.gz", Path("cells.h5ad").read_bytes())
    assert_is_clean(ds.read(shutil.make_archive("packed", packing, "in")))
    assert [path.name for path in Path("scratch").iterdir()] == ["mark"]


def test_an_archive_is_unpacked_only_into_its_own_folder(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(save("scratch/mark", "").parent))
    with tarfile.open("in.tar", "w") as archive:
        archive.add(save("t.csv", table().to_csv()), "../counts.csv")
    assert_is_clean(ds.read("in.tar"))
    assert [path.name for path in Path("scratch").iterdir()] == ["mark"]


def test_other_formats_are_named_for_what_they_are():
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with h5py.File("a.h5seurat", "w") as file:
        file["assays/RNA"] = 1
    for path, kind in {
        "a.xlsx": "workbook",
        "a.h5seurat": "h5Seurat",
        save("a.rds", gzip.compress(b"X\n\0\0\0\3")): "R object",
        save("a.h5", "<!DOCTYPE html><p>Not found"): "web page",
        save("a.csv", ""): "empty",
    }.items():
        with raises(ds.UnreadableFileError, kind):
            ds.read(path)
    with pytest.raises(FileNotFoundError):
        ds.read("absent.h5ad")


def test_what_was_read_can_be_written():
    t = table().T.assign(**{"CD4/CD8": "high", "_index": "a", "CD4_CD8": "low"})
    with pytest.warns(ds.FileWarning) as caught:
        ds.read(save("in.csv", t.to_csv())).write_h5ad("out.h5ad")
    assert "'CD4_CD8_', 'index'" in str(caught[-1].message)
    assert anndata.read_h5ad("out.h5ad").obs.iloc[0].tolist() == ["high", "a", "low"]


@pytest.mark.parametrize("start", ["0h P1_", "Lung, left_"])
def test_a_space_or_a_comma_in_a_cells_name_is_part_of_it(start):
    names = [start + name for name in cells().obs_names]
    assert list(ds.read(write_triplet(cells(), cell_list=lines(names))).obs_names) == names


def test_symbols_in_the_first_column_name_the_genes():
    listed = lines(f"{name}\tNM_{k:06d}" for k, name in enumerate(cells().var_names))
    assert ds.read(write_triplet(cells(), gene_list=listed)).var_names.equals(cells().var_names)


def test_a_comma_and_a_space_after_an_identifier_separate():
    listed = lines(map("{}, {}".format, ids(CLEAN), GENES))
    assert ds.read(write_triplet(CLEAN, gene_list=listed)).var["gene_ids"].tolist() == ids(CLEAN)

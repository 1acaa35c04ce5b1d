"""Tables as people, spreadsheets and counting tools save them."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import dsscanpy as ds
from dsscanpy._io.tables import table_body

from support.checks import one_warning, raises
from support.layouts import assert_is_clean, cells, save, table


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, **options):
    return ds.read(save("counts.txt", content), **options)


def geo(t):
    described = ['!Series_title\t"A study"', "!Sample_taxid" + '\t"9606"' * 80] * 40
    body = t.rename_axis("ID_REF").to_csv(sep="\t", quoting=2)
    return "\n".join([*described, "!series_matrix_table_begin", body + "!series_matrix_table_end"])


FORMS = {
    "genes in rows": lambda t: t.to_csv(),
    "cells in rows": lambda t: t.T.to_csv(),
    "gzip": lambda t: gzip.compress(t.to_csv(sep="\t").encode()),
    "bzip2": lambda t: bz2.compress(t.to_csv(sep="|").encode()),
    "xz": lambda t: lzma.compress(t.astype(float).to_csv().encode()),
    "semicolons": lambda t: t.astype(float).to_csv(sep=";", decimal=","),
    "R's spaces": lambda t: t.to_csv(sep=" ", index_label=False, quoting=2),
    "aligned": lambda t: t.to_string(),
    "all quoted": lambda t: t.to_csv(quoting=1),
    "Windows": lambda t: t.to_csv(lineterminator="\r\n").encode("utf-8-sig"),
    "UTF-16": lambda t: t.to_csv(sep="\t").encode("utf-16"),
    "empty rows": lambda t: t.to_csv().replace("\n", "\n\n,,,\n"),
    "title": lambda t: ("Données, 2024,,,\nrun 7\n\n" + t.to_csv()).encode("cp1252"),
    "closing remark": lambda t: t.to_csv() + "Exported on Monday, 3 May\n",
    "row numbers": lambda t: t.rename_axis("gene").reset_index().to_csv(),
    "starts in B2": lambda t: "".join("," + line for line in t.to_csv().splitlines(True)),
    "joined parts": lambda t: t[:30].to_csv() + t[30:].to_csv(),
    "a corner that names the header": lambda t: t.rename_axis("cell_id").to_csv(),
    "GEO": geo,
    "BD": lambda t: "####\n## Sample: s, 1\n####\n" + t.T.rename_axis("Cell_Index").to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, monkeypatch):
    monkeypatch.setattr(table_body, "_BLOCK_VALUES", 1000)
    assert_is_clean(read(FORMS[form](table())))


def with_line(t, place, name, values):
    t = t.T.copy()
    t.insert(place, name, values)
    return t.T


@pytest.mark.parametrize("place", [0, 30, 60])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("__no_feature", np.arange(80)),
        ("N_unmapped", np.arange(80)),
        ("Grand Total", table().sum()),
        ("everything", table().sum() + 3),
        ("seurat_clusters", np.arange(80) % 4),
        ("my kinds", ["T cell, naive", "B"] * 40),
        ("malignant(1=no)", np.arange(80) % 2),
        ("mito", np.linspace(0.01, 0.9, 80)),
    ],
)
def test_what_is_no_gene(place, turned, name, values):
    place = 1 if "=" in name and place == 30 else place  # odd names count only near an edge
    t = with_line(table(), place, name, values)
    with one_warning(ds.FileWarning, "`obs`", repr(name)):
        found = read((t.T if turned else t).to_csv())
    assert found.obs[name].tolist() == pytest.approx(list(values))
    assert_is_clean(found)


@pytest.mark.parametrize("place", [0, 80])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Length", np.arange(60) * 50),
        ("gene_id", [f"ENSG{k}" for k in range(60)]),
        ("Total", table().sum(axis=1)),
        ("mine", np.arange(60)),
    ],
)
def test_what_is_no_cell(place, turned, name, values):
    t = with_line(table().T, place, name, values)
    with one_warning(ds.FileWarning, "`var`", repr(name)):
        found = read((t if turned else t.T).to_csv())
    assert found.var[name].tolist() == list(values)
    assert_is_clean(found)


def test_a_last_column_that_was_left_empty():
    with one_warning(ds.FileWarning, "'notes'"):
        assert_is_clean(read(table().T.assign(notes=["", "", "", "odd", *[""] * 76]).to_csv()))


def anonymous():
    """Neither axis has names that say what it is."""
    return table().set_axis([f"a{k}" for k in range(60)]).set_axis(range(100, 180), axis=1)


def test_featurecounts_shows_its_genes_by_their_annotation():
    about = {"Chr": ["1", "X;X"] * 30, "Start": "1;5", "End": "4;9", "Strand": "+", "Length": 9}
    t = pd.concat([pd.DataFrame(about, anonymous().index), anonymous().add_prefix("s")], axis=1)
    with one_warning(ds.FileWarning, "'Chr', 'Start', 'End', 'Strand', 'Length'"):
        found = read('# Program:featureCounts v2; Command:"-a" "x"\n' + t.to_csv(sep="\t"))
    assert_is_clean(found, names=False)


@pytest.mark.parametrize("name", ["Length (bp)", "start_position", "tss"])
def test_annotation_beside_cells_that_are_no_barcodes(name):
    t = (
        anonymous()
        .add_prefix("PCT_")
        .assign(**{name: np.random.default_rng(0).integers(1, 10**5, 60)})
    )
    with one_warning(ds.FileWarning, "`var`", repr(name)):
        assert_is_clean(read(t.to_csv(), cells_in="columns"), names=False)


def test_real_genes_and_cells_are_kept_however_odd_their_counts():
    t = table().astype(float).rename({"Abc7": "HBB"})
    t.iloc[20] += 1.5
    t.loc["HBB"] = 2 * t.sum()
    t.iloc[:, 3] *= 0.3
    np.testing.assert_allclose(read(t.to_csv()).X.toarray(), t.T, rtol=1e-6)


def test_cosmx_names_a_cell_by_its_field_and_number():
    t = table().T.set_axis(
        pd.MultiIndex.from_product([[1, 2], range(40)], names=["fov", "cell_ID"])
    )
    with one_warning(ds.FileWarning, "'fov', 'cell_ID'"):
        assert_is_clean(found := read(t.to_csv()), names=False)
    assert (found.obs_names[41], found.obs["fov"].iloc[41]) == ("2_1", 2)


def test_a_sum_is_no_cell_but_a_very_deep_cell_is():
    t = anonymous().add_prefix("s")
    with one_warning(ds.FileWarning, "'all'"):
        assert_is_clean(read(t.assign(all=t.sum(axis=1)).to_csv(), cells_in="columns"), names=False)
    assert read(t.assign(deep=9 * t.sum(axis=1) + 1).to_csv(), cells_in="columns").n_obs == 81


def test_the_users_word_decides():
    t = table().rename({"Abc5": "Sum"}).T.assign(mine=3)
    with one_warning(ds.FileWarning, "`obs`", "'mine'"):
        assert_is_clean(read(t.to_csv(), keep="Sum", set_aside=["mine"]), names=False)
    with one_warning(ds.FileWarning, "'typo'"):
        read(table().to_csv(), set_aside="typo")


@pytest.mark.parametrize("corner", ["", "cell_id", "gene"])
@pytest.mark.parametrize("cells_in", ["rows", "columns"])
def test_no_table_is_turned_on_a_guess(corner, cells_in):
    t = anonymous().add_prefix("s")
    content = (t.T if cells_in == "rows" else t).rename_axis(corner).to_csv()
    if (corner, cells_in) in (("cell_id", "rows"), ("gene", "columns")):
        assert_is_clean(read(content), names=False)
    else:
        with raises(ds.UnreadableFileError, "cells_in='rows'"):
            read(content)
    assert_is_clean(read(content, cells_in=cells_in), names=False)


@pytest.mark.parametrize("label", [None, False])
def test_numbered_cells(label):
    content = table().set_axis(range(7, 807, 10), axis=1).to_csv(index_label=label)
    assert_is_clean(read(content), names=False)


@pytest.mark.parametrize("line", [2, 40, 61])
@pytest.mark.parametrize(
    ("flaw", "facts"),
    [
        (lambda f: [*f[:-1], ""], ["79 values", "80"]),
        (lambda f: ["2", *f], ["81 values", "quotes"]),
        (lambda f: f[:1], [" 0 values"]),
        (lambda f: [f[0], *["NA"] * 50, *f[51:]], ["'NA'"]),
        (lambda f: [f[0], *["NA"] * 80], ["'NA'"]),
        (lambda f: [*f[:9], "inf", *f[10:]], ["'inf'"]),
        (lambda f: [*f[:9], "", *f[10:]], ["''"]),
        (lambda f: [*f[:9], '"1,234"', *f[10:]], ["'1,234'", "grouping"]),
    ],
)
def test_a_flawed_row_is_named_wherever_it_is(line, flaw, facts):
    rows = table().to_csv().splitlines()
    rows[line - 1] = ",".join(flaw(rows[line - 1].split(",")))
    with raises(ds.UnreadableFileError, f"line {line} ", *facts):
        read("\n".join(rows))


@pytest.mark.parametrize(
    ("content", "facts"),
    [
        (table().to_csv(header=False), ["line 1 ", "header"]),
        (table().to_csv(index=False), ["first column"]),
        (table().to_csv().replace("-1,", "-1", 3), ["line 1 ", "78 fields", "81"]),
        (table().to_csv().replace("\nAbc9,", "\nsome words\nAbc9,"), ["line 14 ", " 0 values"]),
        (",a" * 80 + "\nage" + ",1" * 80 + "\n" + table().to_csv(), ["line 1,", "'a'"]),
        ("just\nsome words\n", ["table"]),
    ],
)
def test_tables_that_are_refused(content, facts):
    with raises(ds.UnreadableFileError, *facts):
        read(content)


@pytest.mark.parametrize(
    ("spelling", "value"), [("1 234", 1234), ("1.234.567", 1234567), ("2,5", 2.5)]
)
def test_spellings_of_a_number(spelling, value):
    t = table().astype(object)
    t.iloc[7, 5] = spelling
    assert read(t.to_csv(sep=";")).X[5, 7] == value
    t.iloc[7, 5] = "1.234"
    with raises(ds.UnreadableFileError, "line 9 ", "'1.234'", "grouping"):
        read(t.to_csv(sep=";"))


def test_memory_follows_the_counts_that_are_not_zero(monkeypatch):
    monkeypatch.setattr(table_body, "_BLOCK_VALUES", 50_000)
    n, names = 2500, ",".join(f"cell{k}" for k in range(1000))
    save("wide.csv", f",{names}\n" + "".join(f"gene{k},{k}{',0' * 999}\n" for k in range(n)))
    read(cells().to_df().to_csv())
    tracemalloc.start()
    found = ds.read("wide.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.X[0].toarray().ravel().tolist() == list(range(n))
    assert peak < 4 * n * 1000 / 2

"""Tables as people, spreadsheets and counting tools save them."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import dsscanpy as ds
from dsscanpy._io import text
from dsscanpy._io.tables import table_body

from support.checks import one_warning, raises
from support.layouts import assert_is_clean, cells, save, table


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
    "joined parts of Windows": lambda t: f"\ufeff{t[:30].to_csv()}\ufeff{t[30:].to_csv()}",
    "a corner that names the header": lambda t: t.rename_axis("cell_id").to_csv(),
    "names last": lambda t: t.assign(gene=t.index).to_csv(index=False),
    "filtered row numbers": lambda t: t.reset_index().set_axis(range(5, 185, 3)).to_csv(),
    "three decimals": lambda t: t.astype(float).to_csv(sep=";", decimal=",", float_format="%.3f"),
    "old Mac": lambda t: t.to_csv(lineterminator="\r"),
    "GEO": geo,
    "BD": lambda t: "####\n## Sample: s, 1\n####\n" + t.T.rename_axis("Cell_Index").to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, monkeypatch):
    monkeypatch.setattr(table_body, "_BLOCK_VALUES", 1000)
    monkeypatch.setattr(text, "BLOCK_BYTES", 500)
    assert_is_clean(read(FORMS[form](table())))


@pytest.mark.parametrize("size", [2, 6, 3000, 1 << 22])
@pytest.mark.parametrize(
    ("encoding", "mark", "name"),
    [
        ("cp1252", "", "Müller’s €"),
        ("utf-8", "", "Müller’s €"),
        ("utf-8", "\ufeff", "α細胞🧬"),
        ("utf-16-le", "\ufeff", "α細胞🧬"),
        ("utf-16-be", "\ufeff", "α細胞🧬"),
    ],
)
def test_a_late_accent_and_any_cut_between_blocks(encoding, mark, name, size, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", size)
    t = table().iloc[: 5 if size < 100 else None, :30]
    t = t.rename({t.index[-1]: name})
    found = read((mark + t.to_csv(lineterminator="\r\n")).encode(encoding))
    assert found.to_df().T.to_dict() == t.to_dict()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("numbered", [False, True])
def test_text_stays_text(turned, numbered):
    t = table().rename({"Abc0": "1-Mar", "Abc1": "NA", "Abc2": "1e5"})
    t.columns = ["NA", "007", "nan", *t.columns[3:]]
    t = t.T if turned else t
    t = t.assign(mine=[f"00{k % 2}" for k in range(len(t))])
    with one_warning(ds.FileWarning, "'mine'"):
        found = read((t.reset_index() if numbered else t).to_csv(), set_aside="mine")
    assert list(found.obs_names[:3]) == ["NA", "007", "nan"]
    assert list(found.var_names[3:6]) == ["1-Mar", "NA", "1e5"]
    assert list((found.obs if turned else found.var)["mine"][:2]) == ["000", "001"]


@pytest.mark.parametrize("place", [0, 1])
def test_the_header_is_the_line_whose_names_differ_most(place):
    rows = table().to_csv().splitlines()
    rows.insert(place, "group" + ",a,b" * 40)
    with one_warning(ds.FileWarning, "'group'"):
        assert_is_clean(read("\n".join(rows)))


def with_line(t, place, name, values):
    t = t.T.copy()
    t.insert(place, name, values)
    return t.T


def anonymous():
    """Neither axis has names that say what it is."""
    return table().set_axis([f"a{k}" for k in range(60)]).set_axis(wells().columns, axis=1)


def wells():
    """Only the genes have names that say what they are."""
    return table().set_axis([f"P1_A{k}" for k in range(80)], axis=1)


@pytest.mark.parametrize("place", [0, 30, 60])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("name", "values"),
    [("__no_feature", np.arange(80)), ("my kinds", ["T cell, naive", "B"] * 40)],
)
def test_counters_and_text_are_set_aside(place, turned, name, values):
    t = with_line(table(), place, name, values)
    with one_warning(ds.FileWarning, "`obs`", repr(name)):
        found = read((t.T if turned else t).to_csv())
    assert found.obs[name].tolist() == list(values)
    assert_is_clean(found)


SPREAD = np.linspace(500.1, 1500.1, 80)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("slot", "make", "lines"),
    [
        ("obs", wells, {"nCount_RNA": np.arange(80), "seurat_clusters": np.arange(80) % 4}),
        ("obs", wells, {"RNA_snn_res.0.5": np.arange(80) % 4, "malignant(1=no)": [0, 1] * 40}),
        ("obs", wells, {"east": SPREAD, "north": SPREAD[::-1], "PC1": np.arange(80) - 60}),
        ("obs", wells, {"stitchedX": range(80), "stitchedY": range(80), "stitchedZ": [1] * 80}),
        ("obs", wells, {"array_row": range(80), "array_col": range(80)}),
        ("obs", wells, {"Gesamt": wells().sum()}),
        ("var", wells, {"Length (bp)": np.arange(60) * 50, "start_position": range(60)}),
        ("var", wells, {"all": wells().sum(axis=1)}),
        ("var", wells, {"gc": np.linspace(0.3, 0.6, 60)}),
        ("var", table, {"mine": np.arange(60)}),
    ],
)
def test_what_is_doubtful_is_refused_until_the_user_says(turned, slot, make, lines):
    t = make() if slot == "obs" else make().T
    for name, values in lines.items():
        t = with_line(t, 30, name, values)
    content = (t.T if turned else t).to_csv()
    with raises(ds.UnreadableFileError, *map(repr, lines), "set_aside=", "keep="):
        read(content)
    with one_warning(ds.FileWarning, f"`{slot}`", *map(repr, lines)):
        found = read(content, set_aside=lines)
    np.testing.assert_array_equal(found.to_df(), table().T)
    for name, values in lines.items():
        assert getattr(found, slot)[name].tolist() == pytest.approx(list(values))
    assert set(lines) < set(
        getattr(read(content, keep=lines), "var" if slot == "obs" else "obs").index
    )


@pytest.mark.parametrize("turned", [False, True])
def test_cells_and_genes_that_resemble_annotation_are_read(turned):
    t = wells()
    like = ["END_A1", "PCT_S1_7", "Start_C3", "Total_2", "Unassigned_B4", "cluster 7", "batch1"]
    t.columns = [*like, *(f"Tumor_{a}{b}" for a in "ABCDE" for b in "abcde"), *t.columns[32:]]
    t.index = [
        *t.index[:-9],
        "IDS",
        "y",
        "z",
        "Max",
        "row",
        "Y_RNA",
        "GC",
        "TIGIT_TotalSeqB",
        "SUM1",
    ]
    assert read((t.T if turned else t).to_csv()).to_df().T.to_dict() == t.to_dict()


def test_a_numbered_table_sets_rows_aside_by_their_names():
    t = with_line(with_line(table(), 60, "__no_feature", 3), 61, "Total", 9)
    with one_warning(ds.FileWarning, "'__no_feature', 'Total'"):
        assert_is_clean(read(t.reset_index().to_csv(), set_aside="Total"))


def test_a_last_column_that_was_left_empty():
    with one_warning(ds.FileWarning, "'notes'"):
        assert_is_clean(read(table().T.assign(notes=["", "", "", "odd", *[""] * 76]).to_csv()))


@pytest.mark.parametrize("tool", ["featureCounts", "BD", "HTSeq"])
def test_a_known_tool_shows_where_the_cells_are(tool):
    about = {"Chr": ["1"] * 59 + ["X"], "Start": 1, "End": "4;9", "Strand": "+", "Length": 9}
    t = anonymous()
    if tool == "BD":
        found = read(t.T.set_axis(range(7, 807, 10)).rename_axis("Cell_Index").to_csv())
    elif tool == "HTSeq":
        with one_warning(ds.FileWarning, "'__ambiguous'"):
            found = read(with_line(t, 60, "__ambiguous", 5).to_csv())
    else:
        t = pd.concat([pd.DataFrame(about, t.index), t], axis=1).rename_axis("Geneid")
        with one_warning(ds.FileWarning, "'Chr', 'Start', 'End', 'Strand', 'Length'"):
            found = read('# Program:featureCounts v2; Command:"-a" "x"\n' + t.to_csv(sep="\t"))
    assert_is_clean(found, names=False)


def test_estimated_counts_and_very_deep_cells_or_genes_raise_no_doubt():
    t = wells().astype(float)
    t.iloc[20] += 1.5
    t.iloc[30:40, ::4] += 0.25
    t.iloc[7] = 2 * t.sum() // 1
    t.iloc[:, 3] = 9 * t.sum(axis=1) // 1
    np.testing.assert_allclose(read(t.to_csv()).X.toarray(), t.T, rtol=1e-6)


def test_cosmx_names_a_cell_by_its_field_and_number():
    t = table().T.set_axis(
        pd.MultiIndex.from_product([[1, 2], range(40)], names=["fov", "cell_ID"])
    )
    with one_warning(ds.FileWarning, "'fov', 'cell_ID'"):
        assert_is_clean(found := read(t.to_csv()), names=False)
    assert (found.obs_names[41], found.obs["fov"].iloc[41]) == ("2_1", 2)


def test_the_users_word_decides():
    t = table().rename({"Abc5": "Sum"}).T.assign(mine=3)
    with one_warning(ds.FileWarning, "`obs`", "'mine'"):
        assert_is_clean(read(t.to_csv(), keep="Sum", set_aside=["mine"]), names=False)
    with one_warning(ds.FileWarning, "'typo'"):
        read(table().to_csv(), set_aside="typo")


@pytest.mark.parametrize("corner", ["", "cell_id", "gene"])
@pytest.mark.parametrize("cells_in", ["rows", "columns"])
def test_no_table_is_turned_on_a_guess(corner, cells_in):
    t = anonymous()
    content = (t.T if cells_in == "rows" else t).rename_axis(corner).to_csv()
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
        (lambda f: [*f[:9], "inf", *f[10:]], ["'inf'", table().columns[8]]),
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
        (table().set_axis([""] * 60).to_csv(), ["first column"]),
        (table().to_csv().replace("-1,", "-1", 3), ["line 1 ", "78 fields", "81"]),
        (table().to_csv().replace("\nAbc9,", "\nsome words\nAbc9,"), ["line 14 ", " 0 values"]),
        (",a" * 80 + "\nage" + ",1" * 80 + "\n" + table().to_csv(), ["line 3 ", "set_aside="]),
        (table()[:30].to_csv() + table().iloc[30:, ::-1].to_csv(), ["line 32 ", "header"]),
        (table().assign(**{"": 7}).to_csv(), ["line 1 ", "81 fields", "82"]),
        (table().to_csv() + ",7" * 80, ["''", "without a name", "keep="]),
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
    monkeypatch.setattr(text, "BLOCK_BYTES", 50_000)
    n, names = 2500, ",".join(f"cell{k}" for k in range(1000))
    save("wide.csv", f",{names}\n" + "".join(f"gene{k},{k}{',0' * 999}\n" for k in range(n)))
    read(cells().to_df().to_csv())
    tracemalloc.start()
    found = ds.read("wide.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.X[0].toarray().ravel().tolist() == list(range(n))
    assert peak < 4 * n * 1000 / 2


@pytest.mark.parametrize(("separator", "mark"), ["\t.", "\t,", ";."])
def test_thousands_are_fractions_only_if_the_file_has_a_sure_one(separator, mark, monkeypatch):
    monkeypatch.setattr(table_body, "_BLOCK_VALUES", 1000)
    t = table().astype(object)
    t.iloc[58, 3] = f"1{mark}291"
    with raises(ds.UnreadableFileError, "line 60", f"1{mark}291", t.columns[3]):
        read(t.to_csv(sep=separator))
    t.iloc[0, 0] = f"0{mark}125"
    assert read(t.to_csv(sep=separator)).X[3, 58] == np.float32(1.291)


@pytest.mark.parametrize(
    "notes", [[f"img_{k}.tif" for k in range(60)], ["na"] * 60, [""] * 4 + ["a b"] * 56]
)
def test_a_column_of_notes_does_not_replace_names_that_are_numbers(notes):
    t = table().set_axis([str(7000 + 3 * k) for k in range(60)])
    with one_warning(ds.FileWarning, "'note'"):
        found = read(t.assign(note=notes)[["note", *t.columns]].to_csv())
    assert found.to_df().T.to_dict() == t.to_dict()


@pytest.mark.parametrize("name", ["T_ambiguous", "Unassigned_B", "txlen"])
def test_a_word_among_wells_is_doubted_and_never_dropped(name):
    content = table().set_axis([*(f"P1_A{k}" for k in range(79)), name], axis=1).to_csv()
    with raises(ds.UnreadableFileError, name, "`keep=`"):
        read(content)
    assert read(content, keep=name).shape == (80, 60)


def test_two_genes_of_the_fly_are_no_positions():
    assert read(table().rename({"Abc0": "row", "Abc1": "col"}).to_csv()).shape == (80, 60)


def test_utf_8_that_starts_with_a_symbol():
    content = table().rename({"Abc0": "TNF-α"}).rename_axis("°C").to_csv().encode()
    assert "TNF-α" in read(content).var_names


@pytest.mark.parametrize("corner", ["Geneid", None])
def test_featurecounts_of_few_samples_and_many_exons(corner):
    places = {
        "Chr": "1;1;1",
        "Start": "10;50;90",
        "End": "20;60;99",
        "Strand": "+;+;+",
        "Length": 30,
    }
    t = table().iloc[:, :2]
    content = t.assign(**places)[[*places, *t.columns]].rename_axis(corner).to_csv(sep="\t")
    with one_warning(ds.FileWarning, "'Chr'"):
        assert read(content).to_df().T.to_dict() == t.to_dict()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("per_name", [1, 4])
def test_the_tags_of_antibodies_and_guides_are_no_barcodes(turned, per_name):
    tags = [f"CD{k // per_name}-{bases[:15]}" for k, bases in enumerate(table().columns[:60])]
    t = table().set_axis(tags).rename(columns=lambda name: f"donor{name[0]}_{name}")
    assert read((t.T if turned else t).to_csv()).to_df().T.to_dict() == t.to_dict()
    t = wells().set_axis(tags)
    with raises(ds.UnreadableFileError, "cells_in="):
        read((t.T if turned else t).to_csv())

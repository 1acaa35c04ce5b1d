"""The public names follow scanpy's habits, and imports run one way."""

import inspect
import re
from pathlib import Path

import pytest

import dsscanpy as ds

PUBLIC = {
    f"{m}.{n}": getattr(getattr(ds, m), n)
    for m in ("pp", "tl", "pl", "datasets")
    for n in getattr(ds, m).__all__
}
PUBLIC["read"] = ds.read
ABOVE = "pp|tl|pl|datasets|_cli"


@pytest.mark.parametrize("name", PUBLIC)
def test_signature_and_docs(name):
    function = PUBLIC[name]
    parameters = inspect.signature(function).parameters
    assert sum(p.kind == p.POSITIONAL_OR_KEYWORD for p in parameters.values()) <= 3
    assert name.startswith(("datasets", "read")) or next(iter(parameters)) == "adata"
    assert ("copy" in parameters) == ("key_added" in parameters)
    assert ("rng" in parameters) == ("random_state" in parameters)
    documented = re.findall(r"^\**(\w+)\n {4}", inspect.getdoc(function), re.MULTILINE)
    assert documented == list(parameters)
    assert f"ds.{name}(" in function.__doc__


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("_core", rf"anndata|scanpy|dsscanpy\.(_store|_io|{ABOVE})"),
        ("_store", rf"dsscanpy\.(_io|{ABOVE})"),
        ("_io", rf"dsscanpy\.({ABOVE})"),
    ],
)
def test_imports_run_one_way(folder, forbidden):
    for path in (Path(ds.__file__).parent / folder).rglob("*.py"):
        assert not re.search(
            rf"^\s*(from|import) ({forbidden})\b", path.read_text("utf-8"), re.MULTILINE
        ), path


def test_no_test_imports_a_benchmark():
    paths = list(Path(__file__).parents[1].rglob("*.py"))
    importing = re.compile(r"^\s*(from|import) benchmarks\b", re.MULTILINE)
    assert Path(__file__) in paths
    assert [path.name for path in paths if importing.search(path.read_text("utf-8"))] == []

"""The manual can be read in the repository: its links lead somewhere, and its tables are there."""

import json
import re
from pathlib import Path

import pytest

import dsscanpy as ds

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("tutorials/*.ipynb")),
]


def prose(page):
    text = page.read_text("utf-8")
    if page.suffix != ".ipynb":
        return text
    cells = json.loads(text)["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_is_plain_markdown_with_working_links(page):
    text = prose(page)
    assert "```{" not in text
    assert not re.findall(r"<!-- table: (\w+) -->(?!\n\n\|)", text)
    assert not re.findall(r"^\|.*\n[^|\n]", text, re.M)  # text would join the table
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize(("page", "prefix"), [("api.md", "`ds."), ("functions.rst", "   ")])
def test_every_public_function_is_listed(page, prefix):
    listed = set(re.findall(rf"{prefix}((?:pp|tl|pl|datasets)\.\w+)", prose(ROOT / "docs" / page)))
    parts = ("pp", "tl", "pl", "datasets")
    assert listed == {f"{part}.{name}" for part in parts for name in getattr(ds, part).__all__}


def test_the_readmes_example_runs():
    exec(re.findall(r"```python\n(.*?)```", prose(PAGES[0]), re.S)[0], names := {})
    assert {"ds_noise", "ds_density"} <= set(names["adata"].obs)

"""The line that tells which flags stand for the keywords that a function's message names."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Container

# A message names a keyword in backquotes, or before an equals sign. Alone, `obs` is the table.
_KEYWORD = re.compile(r"(?<=[` ])\w+(?==)|(?<=`)(?!obs`)\w+(?=`)")
# These keywords need more than their own name with dashes.
_IRREGULAR = {
    "align": "`align=False` is `--no-align`",
    "check_counts": "`check_counts=False` is `--no-check-counts`",
    "covariates": "`covariates` is `--covariates`, or `--sample-covariates` for those of samples",
    "depth": "`depth` is `--depth`, and `depth=False` is `--no-depth`",
    "donor_key": "`donor_key` is `--donor-key`",
    "n_comps": "`n_comps` is `--n-comps`, or `--n-dcs` for the diffusion map",
    "reference": "`reference` is `--baseline`",
    "same_cells": "`same_cells=True` is `--same-cells`",
    "sample_key": "`sample_key` is `--sample-key`, once for each column",
    "vote": "`vote` is `--vote`, and `vote=[]` is that flag alone",
}


def as_flags(message: str, options: Container[str]) -> str | None:
    """The line for a message; None if it names no keyword that is among the command's `options`."""
    clauses = [
        _IRREGULAR.get(keyword, f"`{keyword}` is `--{keyword.replace('_', '-')}`")
        for keyword in dict.fromkeys(_KEYWORD.findall(message))
        if keyword in options or f"no_{keyword}" in options
    ]
    return f"keywords are flags: {'; '.join(clauses)}." if clauses else None

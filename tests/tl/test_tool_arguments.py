"""Arguments that the tools on a graph refuse, with the name of each."""

import pytest

import dsscanpy as ds

from support.checks import refused
from support.small import analysed, counts


@pytest.fixture(scope="module")
def finished():
    return analysed(counts())


@pytest.mark.parametrize(
    ("call", "options", "kind", "facts"),
    [
        (ds.tl.noise, {"s": 0}, ds.InputError, ["`s`", "0"]),
        (ds.tl.noise, {"neighbors_key": "other"}, ds.InputError, ["other", "['neighbors']"]),
        (ds.tl.density, {"dim": -1}, ds.InputError, ["`dim`"]),
        (ds.tl.density, {"bandwidth": -1}, ds.InputError, ["`bandwidth`"]),
        (ds.tl.diffmap, {"alpha": 1.5}, ds.InputError, ["alpha", "1.5"]),
        (
            ds.tl.transition_matrix,
            {"normalization": "plain"},
            ds.InputError,
            ["'robust'", "'traditional'"],
        ),
        (ds.tl.transition_error, {"groupby": "type"}, ds.InputError, ["type", "label"]),
    ],
)
def test_arguments(finished, call, options, kind, facts):
    with refused(finished, kind, *facts):
        call(finished, **options)

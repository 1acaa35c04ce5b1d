"""Nothing that a release offered may disappear. The lists of the releases are never edited."""

import inspect
import json
import os
from operator import attrgetter
from pathlib import Path

import pytest

import dsscanpy as ds
from dsscanpy._cli import main

from support import released
from support.environment import python

LISTS = sorted((Path(__file__).parents[2] / "data").glob("released_interface*.json"))
RELEASES = [json.loads(path.read_text()) for path in LISTS]


def each(part):
    entries = [
        pytest.param(name, value, id=f"release {number}: {name}")
        for number, release in enumerate(RELEASES, 1)
        for name, value in release[part].items()
    ]
    return pytest.mark.parametrize(("name", "then"), entries)


@each("functions")
def test_functions_keep_their_arguments_places_and_defaults(name, then):
    then = inspect.signature(eval(f"lambda {then[1:-1]}: None")).parameters
    now = inspect.signature(attrgetter(name)(ds)).parameters
    for place, (argument, old) in enumerate(then.items()):
        assert now[argument].default == old.default
        if old.kind != old.KEYWORD_ONLY:
            assert (list(now)[place], now[argument].kind) == (argument, old.kind)
    for argument in set(now) - set(then):
        new = now[argument]
        assert new.default is not new.empty or new.kind == new.VAR_KEYWORD


@each("flags")
def test_flags(name, then, capsys):
    with pytest.raises(SystemExit):
        main([*name.split(), "--help"])
    assert set(then.split()) <= set(capsys.readouterr().out.replace(",", " ").split())


@each("keys")
def test_keys(name, then):
    assert set(then.split()) <= set(released.written_keys()[name].split())


@pytest.mark.parametrize("variable", [None, "0"])
def test_settings_in_a_new_process(variable):
    expected = RELEASES[-1]["settings"] | ({"progress": False} if variable else {})
    environment = {k: v for k, v in os.environ.items() if k != "DSSCANPY_PROGRESS"}
    environment |= {"DSSCANPY_PROGRESS": variable} if variable else {}
    code = f"import dsscanpy as ds; print({{k: getattr(ds.settings, k) for k in {list(expected)}}})"
    assert python(code, env=environment).stdout.strip() == str(expected)


def test_errors_and_warnings_are_still_caught_by_the_built_in_classes():
    errors = [getattr(ds, name) for name in ds.__all__ if name.endswith("Error")]
    warnings = [getattr(ds, name) for name in ds.__all__ if name.endswith("Warning")]
    assert {issubclass(kind, ValueError) for kind in errors} == {True}
    assert {issubclass(kind, UserWarning) for kind in warnings} == {True}

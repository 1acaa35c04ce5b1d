"""Nothing that the first release offered may disappear. Its list is never edited."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import dsscanpy as ds
from dsscanpy._cli import main

from support import released

RELEASED = json.loads((Path(__file__).parents[2] / "data/released_interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_functions_keep_their_arguments_places_and_defaults(name):
    then = inspect.signature(eval(f"lambda {RELEASED['functions'][name][1:-1]}: None")).parameters
    now = inspect.signature(attrgetter(name)(ds)).parameters
    for place, (argument, old) in enumerate(then.items()):
        assert now[argument].default == old.default
        if old.kind != old.KEYWORD_ONLY:
            assert (list(now)[place], now[argument].kind) == (argument, old.kind)
    for argument in set(now) - set(then):
        new = now[argument]
        assert new.default is not new.empty or new.kind == new.VAR_KEYWORD


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    offered = capsys.readouterr().out.replace(",", " ").split()
    assert set(RELEASED["flags"][command].split()) <= set(offered)


def test_keys():
    now = released.written_keys()
    for calls, then in RELEASED["keys"].items():
        assert set(then.split()) <= set(now[calls].split()), calls


def test_settings_and_version():
    assert ds.settings.progress is False
    assert ds.__version__[0].isdigit()

"""Checks of arguments. Each error names the argument, its value and what is allowed."""

from __future__ import annotations

import sys
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from dsscanpy._errors import InputError
from dsscanpy._store.call import arguments

if TYPE_CHECKING:
    from collections.abc import Iterable

    from dsscanpy._core.types import Seed


def check_adata(adata: object, name: str = "adata") -> None:
    """It must be an AnnData, or a MuData, which has the same slots for all its modalities."""
    mudata = sys.modules.get("mudata")
    if not isinstance(adata, (AnnData, mudata.MuData) if mudata else AnnData):
        msg = f"`{name}` must be an AnnData, not {type(adata).__name__}; wrap it in `AnnData(...)`."
        raise TypeError(msg)


def check_flag(name: str, value: Any) -> None:
    """It must be True or False, since a word such as "no" would count as True."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(_must(name, value, "True or False"))


def check_integer(name: str, value: Any, *, low: int, high: int | None = None) -> None:
    """It must be a whole number from `low` to `high`."""
    allowed = (
        f"an integer of at least {low}" if high is None else f"an integer from {low} to {high}"
    )
    _check_type(name, value, Integral, allowed)
    if value < low or (high is not None and value > high):
        raise InputError(_must(name, value, allowed))


def check_positive(name: str, value: Any, *, optional: bool = False) -> None:
    """It must be a finite number above 0."""
    if optional and value is None:
        return
    allowed = "a finite number greater than 0"
    _check_type(name, value, Real, allowed)
    if not 0 < value < np.inf:
        raise InputError(_must(name, value, allowed))


def check_between(name: str, value: Any, low: float, high: float) -> None:
    """It must be a number from `low` to `high`."""
    allowed = f"a number between {low} and {high}"
    _check_type(name, value, Real, allowed)
    if not low <= value <= high:
        raise InputError(_must(name, value, allowed))


def check_choice(name: str, value: Any, choices: tuple[Any, ...], why: str = "") -> None:
    """It must be one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        allowed = " or ".join(repr(choice) for choice in choices if choice is not None)
        raise InputError(f"{_must(name, value, allowed)} {why}".strip())


def check_key_added(key: Any, name: str = "key_added") -> None:
    """It must be a name that h5ad and zarr can store."""
    if key is not None and (not isinstance(key, str) or not key or "/" in key):
        raise InputError(_must(name, key, "a non-empty string without '/'"))


def check_present(name: str, key: Any, slot: str, present: Iterable[Any], remedy: str = "") -> None:
    """It must be a key of `slot`."""
    known = [k for k in present if k is not None]
    if not isinstance(key, str) or key not in known:
        msg = f"`{name}={key!r}` is not in `{slot}`, which has {known or 'nothing'}. {remedy}"
        raise InputError(msg.strip())


def seed(random_state: Seed, rng: Seed = None) -> int:
    """One integer from scanpy's old and new keywords. None means 0: results are repeatable."""
    if rng is not None and not (random_state is None or random_state == 0):
        msg = "Pass `random_state` or `rng`, not both."
        raise TypeError(msg)
    name, source = ("random_state", random_state) if rng is None else ("rng", rng)
    if source is None:
        return 0
    if isinstance(source, np.random.RandomState):
        return int(source.randint(2**31))
    if isinstance(source, list | tuple | np.ndarray):
        for part in source:
            check_integer(name, part, low=0)
        return int(np.random.default_rng(list(source)).integers(2**31))
    if isinstance(source, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(source).integers(2**31))
    check_integer(name, source, low=0, high=2**32 - 1)
    return int(source)


def _check_type(name: str, value: Any, kind: type, allowed: str) -> None:
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(_must(name, value, allowed))


def _must(name: str, value: Any, allowed: str) -> str:
    return f"`{name}` must be {allowed}, not {value!r}."


def check_estimator(s: float, bandwidth: Any = None, dim: float | None = None) -> None:
    """The checks that all estimators share."""
    arguments.check_positive("s", s)
    arguments.check_positive("dim", dim, optional=True)
    if not (isinstance(bandwidth, str) and bandwidth == "global"):
        arguments.check_positive("bandwidth", bandwidth, optional=True)

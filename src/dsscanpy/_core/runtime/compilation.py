"""The one way in which loops are compiled, with a cache that is never stale."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from dsscanpy._errors import DsscanpyWarning

CACHE_REMEDY = "Set NUMBA_CACHE_DIR to a folder that you can write to and that has room."
# These are LLVM's fast-math flags, without those that rule out infinities and NaN.
_LIBERTIES = {"reassoc", "contract", "arcp", "nsz"}
_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compile with strict arithmetic, so that symmetric formulas give symmetric results."""
    # Left unsaid, `fastmath` would be inherited from whichever caller is compiled first.
    return _compiler(fastmath=False)(function)


def vectorised(function: _F) -> _F:
    """Compile, letting sums be reordered for SIMD. Infinities keep their meaning."""
    return _compiler(fastmath=_LIBERTIES)(function)


def in_place(function: _F) -> _F:
    """Like `compiled`, for a function that allocates nothing. It counts no references to arrays."""
    return _compiler(fastmath=False, _nrt=False)(function)


def inner(function: _F) -> _F:
    """Like `vectorised`, for a function that only compiled code calls, and that allocates nothing.

    Without an entry for Python it compiles in about half the time.
    """
    return _compiler(fastmath=_LIBERTIES, _nrt=False, no_cpython_wrapper=True)(function)


def _compiler(**choices: Any) -> Callable[[_F], _F]:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **choices}

    def decorate(function: _F) -> _F:
        try:
            loop = numba.njit(**options, cache=True)(function)
            _guard(loop._cache)
        except AttributeError:
            # The stamp is private, so a later numba may move it. No cache beats a stale one.
            loop = numba.njit(**options)(function)
        except RuntimeError:  # No folder can be written to.
            _hint()
            loop = numba.njit(**options)(function)
        return cast("_F", loop)

    return decorate


def _guard(kept: Any) -> None:
    # Numba stamps cached code with the function's own file, but the code also holds what it
    # calls in other files. So the stamp gets the digest of them all.
    index, save = kept._cache_file, kept.save_overload
    index._source_stamp = (index._source_stamp, _digest_of_the_core())
    _label_entries(index)

    def save_if_possible(*compiled_code: Any) -> None:
        try:
            save(*compiled_code)
        except OSError:  # A full disk is no reason to lose the result.
            _hint()

    kept.save_overload = save_if_possible


def _label_entries(index: Any) -> None:
    """Keep with the code what it was compiled for.

    Numba writes its index and the code apart, with no lock. Jobs that start together, or a full
    disk, can thus leave the index pointing at code for other types, or of an earlier release.
    """
    save, load, stamp = index.save, index.load, index._source_stamp

    def load_if_its_own(key: Any) -> Any:
        entry = load(key)
        return entry[1] if entry and entry[0] == (stamp, key) else None

    index.save = lambda key, code: save(key, ((stamp, key), code))
    index.load = load_if_its_own


@cache
def _hint() -> None:
    warnings.warn(f"Compiled code cannot be kept, so each run starts slowly. {CACHE_REMEDY}",
                  DsscanpyWarning, stacklevel=2)  # fmt: skip


@cache
def _digest_of_the_core() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()

"""What a call tells the user: lines in the log, and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import scanpy as sc

from dsscanpy._errors import InputError

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from dsscanpy._errors import DsscanpyWarning

# A message lists at most this many names.
_LISTED = 6
_PACKAGE = str(Path(__file__).parents[2]) + os.sep


def note(message: str) -> None:
    """Log at scanpy's `info` level."""
    sc.logging.info(f"    {message}")


def warn(kind: type[DsscanpyWarning], message: str) -> None:
    """Warn, pointing at the caller's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_ours(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def naming(modality: str) -> Iterator[None]:
    """Say in a refusal which modality it is about."""
    try:
        yield
    except InputError as error:
        msg = f"In the modality {modality!r}: {error}"
        raise type(error)(msg) from None


def _is_ours(filename: str) -> bool:
    return filename.startswith(_PACKAGE) or filename == contextmanager.__code__.co_filename


def listed(names: Iterable[object]) -> str:
    """The first few names in quotes, and how many more there are."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - _LISTED} more" if len(quoted) > _LISTED else ""
    return ", ".join(quoted[:_LISTED]) + more

"""Checking paths before any work, and writing a file so that it appears whole or not at all."""

from __future__ import annotations

import errno
import secrets
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dsscanpy._errors import InputError

if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Iterator

# The demo can save its figure in these formats.
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def check(options: Namespace) -> None:
    """Refuse inputs that are missing, and an output that exists or cannot be written."""
    # The demo may replace its own figure.
    if options.output is None:
        options.output, options.force = Path("dsscanpy_demo.png"), True
    output: Path = options.output
    inputs = getattr(options, "inputs", [])
    if len({path.resolve() for path in inputs}) < len(inputs):
        msg = "An input is named twice. Name each once."
        raise InputError(msg)
    for path in filter(None, [*inputs, getattr(options, "reference", None)]):
        if not path.exists():
            msg = f"{path} does not exist. Check the path."
            raise FileNotFoundError(msg)
        if output.exists() and output.samefile(path):
            msg = f"The output {output} is an input too. Choose another name."
            raise FileExistsError(msg)
    if output.is_dir():
        msg = f"The output {output} is a folder. Name a file."
        raise IsADirectoryError(msg)
    if output.exists() and not options.force:
        msg = f"The output {output} exists. Choose another name, or pass --force to replace it."
        raise FileExistsError(msg)
    suffixes = (".h5ad",) if options.command == "run" else _FIGURE_SUFFIXES
    if output.suffix.lower() not in suffixes:
        msg = f"The output {output} must end in {' or '.join(suffixes)}."
        raise InputError(msg)
    try:
        tempfile.TemporaryFile(dir=output.parent).close()
    except OSError as error:
        msg = f"Cannot write {output}: {error.strerror}. Choose a folder that you can write to."
        raise OSError(msg) from error


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a name beside `path`, which becomes `path` if the block ends well."""
    # The name is random, because two containers can share a process number.
    partial = path.with_name(f".{secrets.token_hex(8)}.partial{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = " Free some space, or choose another folder." * full
        msg = f"Cannot write {path}: {error.strerror or error}.{remedy} Nothing was written."
        raise OSError(msg) from error
    finally:
        partial.unlink(missing_ok=True)

"""Unpacking what cannot be read as a stream: archives, and compressed HDF5 files."""

from __future__ import annotations

import re
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING

from dsscanpy._io import text

if TYPE_CHECKING:
    from contextlib import ExitStack

_HDF5 = b"\x89HDF"
_HDF5_STARTS = 0, 512, 1024, 2048  # mudata puts a block of its own first
_ZIP = b"PK\x03\x04"
# Pipelines pack these beside their counts, and they are far larger.
_NOT_COUNTS = re.compile(r"\.(bam|bai|bus|fastq|fq|tiff?|png|jpg|html|parquet|cloupe|rds)(\.gz)?$")


def is_packed(path: Path, head: bytes) -> bool:
    """`head` is how its content starts, once a compression is undone."""
    is_hdf5 = any(head.startswith(_HDF5, start) for start in _HDF5_STARTS)
    wrapped = (is_hdf5 or head.startswith(b"\x1f\x8b")) and text.compression(path) is not None
    return wrapped or head.startswith(_ZIP) or _is_tar(head)


def unpacked(path: Path, head: bytes, stack: ExitStack) -> Path:
    """A temporary file or folder with the content, which lasts as long as `stack`."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dsscanpy-")))
    with text.open_bytes(path) as file:
        if _is_tar(head):
            with tarfile.open(fileobj=file, mode="r|") as tar:
                for member in tar:
                    if member.isfile() and (content := tar.extractfile(member)):
                        _save(content, folder, member.name)
            while file.read(1 << 20):  # a checksum comes only at the very end
                pass
        elif head.startswith(_ZIP) and text.compression(path) is None:
            with zipfile.ZipFile(file) as archive:
                for entry in archive.infolist():
                    if not entry.is_dir():
                        _save(archive.open(entry), folder, entry.filename)
        else:
            return _save(file, folder, text.plain_name(path))
    return folder


def _is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def _save(content: IO[bytes], folder: Path, name: str) -> Path:
    """Always inside `folder`, whatever the archive calls it."""
    parts = PurePosixPath(name.replace("\\", "/").replace(":", "_")).parts
    target = folder.joinpath(*(part for part in parts if part.strip("/") not in ("", "..")))
    if not _NOT_COUNTS.search(name.lower()):
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            shutil.copyfileobj(content, file)
    return target

"""Unpacking what cannot be read as a stream: archives, and compressed HDF5 files."""

from __future__ import annotations

import re
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING

from dsscanpy._io import damage, text

if TYPE_CHECKING:
    from collections.abc import Iterator
    from contextlib import ExitStack
    from gzip import GzipFile

# An HDF5 file has this signature.
_HDF5 = b"\x89HDF"
# The signature stands at one of these places, because mudata puts a block of its own first.
_HDF5_STARTS = (0, 512, 1024, 2048)
# A zip archive starts with this signature.
_ZIP = b"PK\x03\x04"
# Pipelines pack these beside their counts, and they are far larger.
_NOT_COUNTS = re.compile(r"\.(bam|bai|bus|fastq|fq|tiff?|png|jpg|html|parquet|cloupe|rds)(\.gz)?$")


def is_packed(path: Path, head: bytes) -> bool:
    """Whether a file needs unpacking. `head` is its start, once any compression is undone."""
    is_hdf5 = any(head.startswith(_HDF5, start) for start in _HDF5_STARTS)
    wrapped = (is_hdf5 or head.startswith(b"\x1f\x8b")) and text.compression(path) is not None
    return wrapped or head.startswith(_ZIP) or _is_tar(head)


def unpacked(path: Path, head: bytes, stack: ExitStack) -> Path:
    """Unpack into a temporary file or folder, which lasts as long as `stack`."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dsscanpy-")))
    with text.open_bytes(path) as file:
        if _is_tar(head):
            for name, content in tar_members(file):
                _save(content, folder, name)
            # A compressed stream has its checksum only at the very end.
            while file.read(1 << 20):
                pass
        elif head.startswith(_ZIP) and text.compression(path) is None:
            for name, content in _zip_members(file):
                _save(content, folder, name)
        else:
            return _save(file, folder, text.plain_name(path))
    return folder


def tar_members(file: IO[bytes] | GzipFile) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and the content of each file in a tar that is not compressed."""
    # An error of the caller's, between two members, does not pass through a generator.
    with damage.in_library(), tarfile.open(fileobj=file, mode="r|") as tar:
        for member in tar:
            if member.isfile() and (content := tar.extractfile(member)):
                yield member.name, content


def _zip_members(file: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    with damage.in_library(), zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            if not entry.is_dir():
                yield entry.filename, archive.open(entry)


def _is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def _save(content: IO[bytes], folder: Path, name: str) -> Path:
    """Write a member inside `folder`, whatever path the archive gives it."""
    parts = PurePosixPath(re.sub("[:\0]", "_", name.replace("\\", "/"))).parts
    target = folder.joinpath(*(part for part in parts if part.strip("/") not in ("", "..")))
    if not _NOT_COUNTS.search(name.lower()):
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            shutil.copyfileobj(content, file)
    return target

"""The members of a zip or a tar: their list, with links followed, and their bytes on request."""

from __future__ import annotations

import bz2
import copy
import stat
import tarfile
import zipfile
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from typing import IO, TYPE_CHECKING, Any

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import damage, limits, unpacking

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

# A member's place in its archive is the parts of its path.
Place = tuple[str, ...]

# A link's target is no longer than this, as on Linux.
_TARGET_BYTES = 4096
# No part of a tar's header is longer than this.
_HEADER_BYTES = unpacking.BLOCK_BYTES
# A path leads through this many links at most, as on Linux.
_MOST_LINKS = 40
# A compressed tar must be passed through to be listed. This much of what may be needed is kept in
# memory on the way, which saves most archives a second pass.
_REMEMBERED_BYTES = 256 << 20
# Zipfile reads as far ahead as it is asked for, which would blur the ratio of large blocks.
_ZIP_BYTES = 1 << 16
# Zipfile unpacks all that it reads of an LZMA member at once, so it is given little at a time.
_LZMA_BYTES = 4096


@dataclass(frozen=True, eq=False)
class File:
    """A member with content. `size` is what the header says, and `offset` where it stands."""

    size: int
    offset: int
    blocks: Callable[[], Iterable[bytes]]


# A member is a file, or the target of a symbolic link.
Members = dict[Place, File | str]


def of_tar(stream: IO[bytes], n_packed: int, is_wanted: Callable[[Place], bool]) -> Members:
    """List a tar. Members that `is_wanted` may be remembered while the stream passes them."""
    members: Members = {}
    room = _REMEMBERED_BYTES
    with damage.in_library():
        tar = tarfile.open(fileobj=(bounded := _Bounded(stream, n_packed)), mode="r:")  # type: ignore[call-overload]  # noqa: SIM115
    for count, entry in enumerate(_entries(tar)):
        check_count(count)
        place = place_of(entry.name)
        if entry.issym():
            members[place] = entry.linkname
        elif entry.islnk():
            members[place] = members.get(place_of(entry.linkname), "/" + entry.linkname)
        elif entry.isfile():
            blocks = partial(_tar_blocks, tar, entry)
            if entry.size <= room and is_wanted(place):
                room -= entry.size
                blocks = partial(iter, list(blocks()))
            members[place] = File(entry.size, entry.offset, blocks)
    # A compressed stream has its checksum only at the very end.
    while bounded.read(unpacking.BLOCK_BYTES):
        pass
    return members


def of_zip(file: IO[bytes]) -> Members:
    """List a zip."""
    with damage.in_library():
        archive = zipfile.ZipFile(file)
    check_count(len(archive.infolist()))
    members: Members = {}
    for entry in archive.infolist():
        blocks = partial(_zip_blocks, archive, entry, file)
        if stat.S_ISLNK(entry.external_attr >> 16) and entry.file_size <= _TARGET_BYTES:
            members[place_of(entry.filename)] = next(blocks(), b"").decode(errors="replace")
        elif not entry.is_dir():
            members[place_of(entry.filename)] = File(entry.file_size, entry.header_offset, blocks)
    return members


def followed(members: Members) -> Members:
    """Put files in the place of the links to them, or to their folders.

    Links are looked up in the list alone, and never on disk. One that leads nowhere stays.
    """
    targets = {at: _target(members, at) for at, member in members.items() if type(member) is str}
    found = members | {at: members[to] for at, to in targets.items() if to in members}
    inside: dict[Place | None, list[Place]] = {to: [] for to in targets.values()}
    for place in found:
        for depth in range(len(place)):
            if place[:depth] in inside:
                inside[place[:depth]].append(place)
    for at, to in targets.items():
        if to is not None and inside[to]:
            del found[at]
            # A link to a folder above it would only repeat that folder's files.
            if at[: len(to)] != to:
                found |= {at + old[len(to) :]: found[old] for old in inside[to] if old in found}
                check_count(len(found))
    return found


def place_of(name: str) -> Place:
    """A place inside the archive's own folder, whatever path the archive gives."""
    return tuple(part for part in _parts(name) if part != "..")


def check_count(n_members: int) -> None:
    """Refuse an archive with more members than the limit."""
    if n_members > limits.MOST_MEMBERS:
        msg = (
            f"it has more members than the limit of {limits.MOST_MEMBERS:,}. If you trust it, "
            "unpack it yourself."
        )
        raise UnreadableFileError(msg)


def _parts(name: str) -> list[str]:
    safe = name.replace("\\", "/").replace(":", "_").replace("\0", "_")
    return [part for part in safe.split("/") if part not in ("", ".")]


def _target(members: Members, link: Place) -> Place | None:
    """Where a link ends; None if it leaves the archive or runs in a circle."""
    here, ahead, n_links = link[:-1], [link[-1]], 0
    while ahead:
        part = ahead.pop()
        if part == "..":
            if not here:
                return None
            here = here[:-1]
        elif isinstance(target := members.get((*here, part)), str):
            n_links += 1
            if target.startswith("/") or n_links > _MOST_LINKS:
                return None
            ahead += _parts(target)[::-1]
        else:
            here = (*here, part)
    return here


class _Bounded:
    """A tar's stream, which refuses to follow a header past the limits."""

    def __init__(self, stream: IO[bytes], n_packed: int) -> None:
        self._stream, self._n_packed = stream, n_packed
        self.tell = stream.tell

    def read(self, size: int) -> bytes:
        # Tarfile reads a long name whole, at whatever length the header gives.
        if not 0 <= size <= _HEADER_BYTES:
            detail = f"a header claims {size:,} bytes, and the limit is {_HEADER_BYTES:,}"
            raise damage.error(detail)
        unpacking.check_size(self.tell(), self._n_packed)
        return self._stream.read(size)

    def seek(self, position: int) -> int:
        unpacking.check_size(position, self._n_packed)
        return self._stream.seek(position)


def _entries(tar: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    # An error of the caller's, between two members, does not pass through a generator.
    with damage.in_library():
        yield from tar


def _tar_blocks(tar: tarfile.TarFile, entry: tarfile.TarInfo) -> Iterator[bytes]:
    with damage.in_library():
        yield from unpacking.blocks(tar.extractfile(entry) or BytesIO())


def _zip_blocks(archive: zipfile.ZipFile, entry: Any, file: IO[bytes]) -> Iterator[bytes]:
    size = _LZMA_BYTES if entry.compress_type == zipfile.ZIP_LZMA else _ZIP_BYTES
    with damage.in_library():
        if entry.compress_type == zipfile.ZIP_BZIP2:
            # Zipfile sets no bound on what a few bytes of bzip2 become, so it only fetches them.
            stored = copy.copy(entry)
            stored.compress_type, stored.file_size = zipfile.ZIP_STORED, entry.compress_size
            del stored.CRC
            content: IO[bytes] = bz2.open(archive.open(stored))  # noqa: SIM115
        else:
            content = archive.open(entry)
        yield from unpacking.blocks(content, lambda: file.tell() - entry.header_offset, size)

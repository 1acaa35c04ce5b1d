"""Unpacking what cannot be read as a stream: archives, and compressed HDF5 files."""

from __future__ import annotations

import tarfile
from contextlib import nullcontext
from pathlib import Path
from typing import IO, TYPE_CHECKING

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import archive_members, damage, folders, signatures, text, unpacking
from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from collections.abc import Iterator
    from gzip import GzipFile

    from dsscanpy._io.archive_members import File, Members, Place
    from dsscanpy._io.read_options import ReadOptions

# This is the remedy for a link that cannot be followed.
_PACK_TARGETS = "Pack the files themselves, as `tar -h` does."


def is_packed(path: Path, head: bytes) -> bool:
    """Whether a file needs unpacking. `head` is its start, once any compression is undone."""
    is_binary = signatures.is_hdf5(head) or signatures.compression(head) is not None
    wrapped = is_binary and text.compression(path) is not None
    return wrapped or signatures.is_zip(head) or signatures.is_tar(head)


def unpacked(
    path: Path, head: bytes, options: ReadOptions, scratch: unpacking.Scratch
) -> tuple[Path, ReadOptions]:
    """Unpack a file, or an archive's matrix, and return it with the options left to apply."""
    folder, module = scratch.folder_for(path), text.compression(path)
    with path.open("rb") as file, module.open(file) if module else nullcontext(file) as stream:
        if signatures.is_tar(head):
            members = archive_members.of_tar(
                stream, path.stat().st_size, lambda place: bool(module) and _may_be_read(place)
            )
        elif signatures.is_zip(head) and not module:
            members = archive_members.of_zip(file)
            signatures.refuse_workbook({"/".join(place) for place in members})
        else:
            target = folder / (text.plain_name(path) or "unpacked")
            scratch.save(unpacking.blocks(stream, file.tell), target)
            return target, options
        return _matrix(archive_members.followed(members), folder, options, scratch)


def tar_members(file: IO[bytes] | GzipFile) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and the content of each file in a trusted tar that is not compressed."""
    # An error of the caller's, between two members, does not pass through a generator.
    with damage.in_library(), tarfile.open(fileobj=file, mode="r|") as tar:
        for member in tar:
            if member.isfile() and (content := tar.extractfile(member)):
                yield member.name, content


def _may_be_read(place: Place) -> bool:
    return bool(place) and folders.has_a_say(Path(*place))


def _matrix(
    members: Members, folder: Path, options: ReadOptions, scratch: unpacking.Scratch
) -> tuple[Path, ReadOptions]:
    """Choose among empty files with the members' names, and then fill those that are needed."""
    for place in filter(_may_be_read, members):
        scratch.save((), folder.joinpath(*place))
    lost = {"/".join(place) for place, member in members.items() if isinstance(member, str)}
    outside = f"the link(s) {listed(sorted(lost))} lead to no file in the archive"
    try:
        chosen, options = (
            (folder, options) if folders.is_zarr(folder) else folders.choose(folder, options)
        )
    except UnreadableFileError as error:
        if not lost:
            raise
        msg = f"{error} Also, {outside}. {_PACK_TARGETS}"
        raise UnreadableFileError(msg) from error
    inside = chosen.relative_to(folder)
    needed: dict[Path, File] = {}
    for place, member in members.items():
        if place and folders.goes_with(inside, Path(*place)):
            if isinstance(member, str):
                msg = f"{'/'.join(place)} is a link to {member}, outside it. {_PACK_TARGETS}"
                raise UnreadableFileError(msg)
            needed[folder.joinpath(*place)] = member
    if lost:
        options.notes.append(f"{inside.as_posix()} is read, but {outside}.")
    _fill(needed, scratch)
    return chosen, options


def _fill(needed: dict[Path, File], scratch: unpacking.Scratch) -> None:
    """Unpack in the archive's order, since a compressed stream cannot step back."""
    scratch.require(sum(member.size for member in needed.values()))
    saved: dict[File, Path] = {}
    for target, member in sorted(needed.items(), key=lambda pair: pair[1].offset):
        if member in saved:
            with saved[member].open("rb") as twin:
                scratch.save(unpacking.blocks(twin), target)
        else:
            scratch.save(member.blocks(), saved.setdefault(member, target))

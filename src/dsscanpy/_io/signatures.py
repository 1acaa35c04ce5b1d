"""What the first bytes of a file show it to be."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import tarfile
from types import ModuleType

from dsscanpy._errors import UnreadableFileError

# The start of a file that shows its kind is shorter than this.
HEAD_BYTES = 4096
# This is the remedy for the formats of R.
EXPORT = "Export the counts as h5ad or Matrix Market"
# An HDF5 file has this signature.
_HDF5 = b"\x89HDF\r\n\x1a\n"
# The signature stands at one of these places, because mudata puts a block of its own first.
_HDF5_STARTS = (0, 512, 1024, 2048)
# A compressed file starts with one of these marks, which tells the module that reads it.
_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
# No line of a Matrix Market file has more fields than its banner.
_MATRIX_MARKET_FIELDS = 5
# Files that start in these ways are not read, and the message says what they are. A mark is long
# enough that no table starts with it.
_FOREIGN = {
    rb"(RD[XA]\d\n)?(X\n\0\0\0|A\n\d\n\d+\n)": f"an R object. {EXPORT}, for instance with anndataR",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    rb"PAR1\x15|ARROW1\0\0": "a Parquet or Arrow table. Save it as CSV",
    rb"BAM\x01|@.+\n[ACGTN]+\r?\n\+": "a file of reads. Count them first, as Cell Ranger does",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a\x07": "packed with zstd, 7-Zip or RAR. Unpack it first",
    rb"(?i:\s*<(!doctype )?html[\s>])": "a web page, as a failed download leaves. Fetch it again",
    rb"version https://git-lfs": "a pointer of Git LFS. Fetch the file with `git lfs pull`",
    rb"\Z": "empty. Fetch it again",
}
# A zip with all the members of one of these sets is a document of Excel or of LibreOffice.
_WORKBOOKS = ({"[Content_Types].xml"}, {"mimetype", "content.xml"})


def is_hdf5(head: bytes) -> bool:
    """Whether it is an HDF5 file."""
    return any(head.startswith(_HDF5, start) for start in _HDF5_STARTS) and not is_tar(head)


def compression(head: bytes) -> ModuleType | None:
    """The module that unpacks it; None if it is not compressed."""
    return next((module for mark, module in _COMPRESSIONS.items() if re.match(mark, head)), None)


def is_zip(head: bytes) -> bool:
    """Whether it is a zip archive."""
    return head.startswith(b"PK\x03\x04") and not is_tar(head)


def is_tar(head: bytes) -> bool:
    """Whether it starts with a tar's header, which has a checksum."""
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def is_matrix_market(head: bytes) -> bool:
    """Whether its first line is Matrix Market's banner."""
    return _as_ascii(head).lstrip().lower().startswith(b"%%matrixmarket")


def is_table(head: bytes) -> bool:
    """Whether it is text with more columns than a damaged file of another kind could show."""
    lines = _as_ascii(head).splitlines()
    widths = (len(re.split(rb"[\s,;|]+", x.strip())) for x in lines if not x.startswith(b"%"))
    return b"\0" not in _as_ascii(head) and max(widths, default=0) > _MATRIX_MARKET_FIELDS


def refuse_foreign(head: bytes) -> None:
    """Say what a file is, if it is of a known kind that is not read."""
    kind = next((kind for mark, kind in _FOREIGN.items() if re.match(mark, head)), None)
    # A tar starts with the name of a member, which may be anything.
    if kind and not is_tar(head):
        msg = f"it is {kind}."
        raise UnreadableFileError(msg)


def refuse_workbook(names: set[str]) -> None:
    """Say so if a zip with these members is a workbook."""
    if any(parts <= names for parts in _WORKBOOKS):
        msg = "it is a workbook. Save it as CSV."
        raise UnreadableFileError(msg)


def _as_ascii(head: bytes) -> bytes:
    """Drop a byte order mark, and the zeros that UTF-16 has between the letters."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return head[2:].replace(b"\0", b"")
    return head.removeprefix(codecs.BOM_UTF8)

"""The stated limits on what an input may unpack to or claim. All lie far above real data."""

# An input may unpack to this many bytes, however small it is.
UNPACKED_BYTES_OF_ANY_INPUT = 256 << 20
# Beyond that, it may unpack to this many times its own size.
UNPACKED_TIMES = 500
# An archive may have this many members.
MOST_MEMBERS = 1_000_000
# An array of HDF5 or zarr may also claim this many times the bytes that are stored for it, since
# one that is nearly constant packs far better than its file as a whole.
CLAIMED_TIMES = 10_000
# No input has more cells, or more genes, than this.
MOST_NAMES = 1_000_000_000
# No line of text is longer than this. A header of a million barcodes has 20 million characters.
LINE_CHARACTERS = 250_000_000
# No table has more columns than this.
TABLE_COLUMNS = 10_000_000
# No table or list has more empty lines than this. A whole spreadsheet has a million rows.
EMPTY_LINES = 5_000_000
# No table or list repeats a line more often than this.
REPEATED_LINES = 100_000
# No entry of a Matrix Market file takes more characters than this, on average.
ENTRY_CHARACTERS = 1_000


def most_unpacked(packed_bytes: int) -> int:
    """The number of bytes that a file of this size may unpack to."""
    return max(UNPACKED_BYTES_OF_ANY_INPUT, UNPACKED_TIMES * packed_bytes)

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


def most_unpacked(packed_bytes: int) -> int:
    """The number of bytes that a file of this size may unpack to."""
    return max(UNPACKED_BYTES_OF_ANY_INPUT, UNPACKED_TIMES * packed_bytes)

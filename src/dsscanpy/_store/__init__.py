"""What an AnnData holds and what we save in it: finding, checking, writing and reading back."""

from dsscanpy._core.runtime.compilation import CACHE_REMEDY

try:
    import scanpy  # noqa: F401
except RuntimeError as error:  # scanpy's compiled code insists on a cache
    if "cannot cache function" not in str(error):
        raise
    msg = f"Numba has no folder for its cache, which scanpy needs. {CACHE_REMEDY}"
    raise OSError(msg) from error

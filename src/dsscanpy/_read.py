"""The command line's readers, for notebooks."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from dsscanpy._io import readers
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._store.call import arguments, execution

if TYPE_CHECKING:
    from collections.abc import Iterable
    from os import PathLike

    from anndata import AnnData


def read(
    path: str | PathLike[str],
    *,
    cells_in: Literal["rows", "columns"] | None = None,
    genome: str | None = None,
    member: str | None = None,
    modality: str | None = None,
    set_aside: str | Iterable[str] = (),
    keep: str | Iterable[str] = (),
) -> AnnData:
    """Read counts from a file, a pipeline's folder or an archive, into memory.

    The kind of input is told from its content. What is set aside, renamed or left unread gets a
    warning, and an input that could be read in two ways is refused.

    Parameters
    ----------
    path
        An h5ad, h5mu, loom or 10x h5 file, a zarr store, a Matrix Market file or its folder, or a
        table. Each may be compressed, or packed in a zip or tar archive.
    cells_in
        Where a table or a square matrix has its cells, if its names do not show that.
    genome
        The genome whose genes to take, if there are several.
    member
        Any part of the path of the matrix to take, if a folder or archive holds several.
    modality
        The modality to take from a MuData; by default the RNA.
    set_aside
        Names of rows or columns of a table that hold no counts. They go to ``obs`` or ``var``, as
        text and known counters do by themselves.
    keep
        Names of rows or columns of a table that are counts, whatever they look like.

    Returns
    -------
    Cells by features. Antibodies, guides and controls are kept; :func:`~dsscanpy.pp.pca` leaves
    them out.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import dsscanpy as ds
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "counts.csv.gz"
    ...     ds.datasets.pbmc68k_counts().to_df().T.to_csv(path)
    ...     ds.read(path).shape
    (700, 765)
    """
    arguments.check_choice("cells_in", cells_in, ("rows", "columns", None))
    path = Path(path).expanduser()
    if not path.exists():
        msg = f"{path} does not exist. Check the path."
        raise FileNotFoundError(msg)
    with ExitStack() as stack, execution.computing("the cells of a file"):
        options = ReadOptions(
            stack, cells_in, genome, member, modality, _names(set_aside), _names(keep)
        )
        return readers.loaded(readers.read(path, options), path)


def _names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given or ()))

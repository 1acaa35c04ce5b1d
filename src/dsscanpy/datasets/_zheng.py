"""The purified blood cell populations of Zheng et al., downloaded from 10x Genomics."""

from __future__ import annotations

import gzip
from importlib.resources import files
from io import BytesIO, TextIOWrapper
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import anndata
import numpy as np
import pandas as pd

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import archives, damage, text
from dsscanpy._io.matrix_market.matrix_file import MatrixFile
from dsscanpy._settings import settings
from dsscanpy._store.call import arguments, execution

if TYPE_CHECKING:
    from collections.abc import Iterable

    from dsscanpy._core.types import Seed

# 10x Genomics serves the archives under this address.
_BASE_URL = "https://cf.10xgenomics.com/samples/cell-exp/1.1.0"
# Each archive has its matrix and its two lists in this folder.
_FOLDER = "filtered_matrices_mex/hg19"


def zheng_pbmc(
    populations: str | Iterable[str] | None = None,
    *,
    n_per_type: int | None = None,
    cache_dir: str | Path | None = None,
    base_url: str = _BASE_URL,
    random_state: Seed = 0,
    rng: Seed = None,
) -> anndata.AnnData:
    """Download the purified blood cell populations of Zheng et al. (2017), and cache them.

    No checksums are published, so each population's shape is checked. The code has been tested
    only against a local server with archives in the same layout, not against 10x Genomics' own.

    Parameters
    ----------
    populations
        Their names, or ``"all"`` for all ten. By default the paper's six: ``b_cells``,
        ``cd14_monocytes``, ``cd34``, ``cd4_t_helper``, ``cd56_nk`` and ``cytotoxic_t``.
    n_per_type
        Keep at most this many random cells of each.
    cache_dir
        Where the archives are kept; by default the user's cache folder.
    base_url
        The address of the server, or of a mirror.
    random_state
        Seed or generator, for ``n_per_type``.
    rng
        Another name for ``random_state``.

    Returns
    -------
    Sparse counts of 32,738 genes in ``X``, and the population in ``obs["label"]``.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.zheng_pbmc(n_per_type=500)  # doctest: +SKIP
    """
    manifest = _manifest()
    if populations is None:
        populations = manifest.index[manifest["in_paper"] == 1]
    elif isinstance(populations, str):
        populations = manifest.index if populations == "all" else [populations]
    names = list(dict.fromkeys(populations))
    for name in names or [""]:
        arguments.check_present("populations", name, "the study", manifest.index)
    if n_per_type is not None:
        arguments.check_integer("n_per_type", n_per_type, low=1)
    generator = np.random.default_rng(arguments.seed(random_state, rng))

    parts = {}
    for name in names:
        shape = (int(manifest.loc[name, "n_cells"]), int(manifest.loc[name, "n_genes"]))
        path = _fetch(name, base_url, cache_dir)
        with execution.computing(f"the cells of {path.name}"):
            part = _read(path, shape)
        if n_per_type is not None:
            part = part[np.sort(generator.permutation(part.n_obs)[:n_per_type])].copy()
        parts[name] = part
    return anndata.concat(parts, label="label", index_unique="-", merge="same")


def _manifest() -> pd.DataFrame:
    with (files(__package__) / "zheng_manifest.csv").open() as table:
        return pd.read_csv(table, index_col="population")


def _fetch(name: str, base_url: str, cache_dir: str | Path | None) -> Path:
    import pooch

    archive = f"{name}_filtered_gene_bc_matrices.tar.gz"
    url, folder = (
        f"{base_url.rstrip('/')}/{name}/{archive}",
        cache_dir or pooch.os_cache("dsscanpy"),
    )
    download = pooch.HTTPDownloader(progressbar=settings.progress, timeout=60)
    try:
        return Path(pooch.retrieve(url, None, archive, folder, downloader=download))
    except OSError as error:
        msg = (
            f"Could not download {name!r} from {url}: {error}. Try again, pass a mirror as "
            f"`base_url`, or put the file in {folder}."
        )
        raise OSError(msg) from error


def _read(path: Path, shape: tuple[int, int]) -> anndata.AnnData:
    """Read a download. It is deleted only if its own bytes are at fault."""
    try:
        with path.open("rb") as file, damage.in_streams():
            return _population(_members(file), shape)
    except UnreadableFileError as error:
        path.unlink()
        msg = f"Cannot read {path.name}: {error} It was removed from the cache: call again."
        raise OSError(msg) from error


def _members(file: IO[bytes]) -> dict[str, BytesIO]:
    with gzip.open(file) as tar:
        return {
            Path(name).name: BytesIO(content.read())
            for name, content in archives.tar_members(tar)
            if _FOLDER in name
        }


def _population(members: dict[str, BytesIO], shape: tuple[int, int]) -> anndata.AnnData:
    if missing := sorted({"matrix.mtx", "genes.tsv", "barcodes.tsv"} - set(members)):
        detail = f"{missing[0]} is missing"
        raise damage.error(detail)
    file = TextIOWrapper(members["matrix.mtx"], "utf-8")
    blocks = iter(lambda: file.read(text.BLOCK_BYTES) + file.readline(), "")
    matrix = MatrixFile.open(blocks, Path("matrix.mtx"))
    options: dict[str, Any] = {"sep": "\t", "header": None, "keep_default_na": False}
    with damage.in_library():
        genes = pd.read_csv(members["genes.tsv"], usecols=[0, 1], **options)
        cells = pd.read_csv(members["barcodes.tsv"], **options)
    for held in (matrix.shape[::-1], (len(cells), len(genes))):
        if held != shape:
            msg = f"it has the shape {held}, where {shape} is expected."
            raise UnreadableFileError(msg)
    counts = matrix.read().T.tocsr()
    names = anndata.utils.make_index_unique(pd.Index(genes[1].to_list()))
    var = pd.DataFrame({"gene_ids": genes[0].to_list()}, index=names)
    return anndata.AnnData(counts, obs=pd.DataFrame(index=cells[0].to_list()), var=var)

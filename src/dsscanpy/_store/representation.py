"""Choosing and reading the coordinates that a graph is built on."""

from __future__ import annotations

import weakref
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from dsscanpy._core import cells as core
from dsscanpy._core.copies import Copies
from dsscanpy._core.space import squared_norms
from dsscanpy._store import arguments, components, counts, keys, matrices, runtime

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Csr

_SCALE_RANGE = (1e-13, 1e13)  # squares must fit float32
_ALWAYS_CACHED_CELLS = 4096
_wide_cells: dict[str, core.Cells] = {}


@dataclass(frozen=True)
class Source:
    """Where the coordinates are: `slot` is `"obsm"`, `"layers"` or `"X"`; `n_pcs` 0 means all."""

    slot: str
    key: str = ""
    n_pcs: int = 0
    metric: str = "euclidean"

    def __str__(self) -> str:
        return "adata.X" if self.slot == "X" else f"adata.{self.slot}[{self.key!r}]"

    def record(self) -> dict[str, Any]:
        """For `uns`."""
        return asdict(self)

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> Source:
        """From `uns`."""
        return cls(
            str(record["slot"]), str(record["key"]), int(record["n_pcs"]), str(record["metric"])
        )

    def find(self, adata: AnnData) -> Any:
        """The matrix as stored, or None."""
        return adata.X if self.slot == "X" else getattr(adata, self.slot).get(self.key)


@dataclass(frozen=True)
class Representation:
    """Checked coordinates; of unit length for the cosine metric."""

    source: Source
    points: Array | Csr
    fingerprint: str

    @cached_property
    def copies(self) -> Copies:
        """Which cells are identical."""
        return Copies.of_rows(self.points)

    def cells(
        self, owner: AnnData, *, all_pairs_up_to: float, seed: int, keep: bool = False
    ) -> core.Cells:
        """The space of the distinct cells. The last wide one is kept, for sweeps over ε."""
        n, wide = len(self.copies.cell), self.points.shape[1] > core.WIDE
        if not wide or n > max(all_pairs_up_to, core.ALL_PAIRS_CELLS):
            all_pairs = n <= all_pairs_up_to
            return core.of_points(
                self.points, self.copies, all_pairs=all_pairs, keep=keep, seed=seed
            )
        name = f"{self.fingerprint} {self.source.metric}"
        if (found := _wide_cells.get(name)) is None:
            _wide_cells.clear()
            found = core.of_points(self.points, self.copies, all_pairs=True, keep=True, seed=seed)
            _wide_cells[name] = found
            if n > _ALWAYS_CACHED_CELLS:
                weakref.finalize(owner, _wide_cells.pop, name, None)
        return found


def choose(
    adata: AnnData, use_rep: Any, layer: str | None, n_pcs: int | None, metric: str
) -> Source | None:
    """Apply the rule of `pp.neighbors`; None if a PCA has to be run first."""
    if use_rep is not None and layer is not None:
        msg = "Pass `use_rep` or `layer`, not both."
        raise ValueError(msg)
    scanpy_pca = next((key for key in keys.SCANPY_PCA if key in adata.obsm), None)
    if use_rep is None and layer is None and n_pcs != 0:
        if keys.PCA in adata.obsm:
            use_rep = keys.PCA
            if scanpy_pca:
                runtime.warn(
                    f"Using `{keys.PCA}`, although `{scanpy_pca}` exists too. If that one is "
                    f"batch-corrected, pass `use_rep={scanpy_pca!r}`; `use_rep={keys.PCA!r}` "
                    "silences this."
                )
        elif adata.n_vars > sc.settings.N_PCS or adata.X is None:
            if scanpy_pca is None:
                remedy = f"Pass `use_rep=`; `adata.obsm` has {list(adata.obsm)}."
                if adata.X is None:
                    raise ValueError("`adata.X` is empty, and there is no PCA. " + remedy)
                return None
            use_rep = scanpy_pca
    if use_rep is None or (use_rep == "X" and "X" not in adata.obsm):
        name = matrices.slot(adata, layer)[1]
        if n_pcs:
            runtime.warn(f"`n_pcs={n_pcs}` has no effect: all columns of `{name}` are used.")
        return Source("X" if layer is None else "layers", layer or "", 0, metric)
    arguments.check_present("use_rep", use_rep, "adata.obsm", adata.obsm, "'X' is allowed too.")
    if n_pcs is not None:
        width = (*adata.obsm[use_rep].shape, 1)[1]
        if not 1 <= n_pcs <= width:
            msg = f"`n_pcs` must be from 1 to {width}, the columns of `{use_rep}`, not {n_pcs}."
            raise ValueError(msg)
    return Source("obsm", use_rep, int(n_pcs or 0), metric)


def with_pca(adata: AnnData, n_pcs: int | None, metric: str, seed: int) -> tuple[AnnData, Source]:
    """Run the PCA that `pp.neighbors` lacks, into a scratch object: ours if `X` holds counts."""
    scratch = AnnData(obs=adata.obs[[]].set_axis(np.arange(adata.n_obs).astype(str)))
    scratch.obs_names = adata.obs_names
    if counts.look_like_counts(adata.X):
        runtime.note("`adata.X` holds counts and there is no PCA: running `ds.pp.pca`")
        result = components.compute(adata, n_pcs or min(50, adata.n_obs - 1), seed=seed)
        result.write(scratch, keys.PcaKeys.of(None))
        return scratch, Source("obsm", keys.PCA, int(n_pcs or 0), metric)
    values = read(adata, Source("X")).points
    runtime.warn(
        f"`adata.X` has {adata.n_vars} columns, is not counts, and has no PCA: running "
        "`sc.pp.pca`, as scanpy does. Pass `use_rep='X'` to use the values themselves."
    )
    columns = [c for c in ["highly_variable"] if c in adata.var]
    var = adata.var[columns].set_axis(np.arange(adata.n_vars).astype(str))
    full = AnnData(values, var=var)
    most = min(adata.n_obs, int(var[columns[0]].sum()) if columns else adata.n_vars) - 1
    if n_pcs is not None:
        arguments.check_integer("n_pcs", n_pcs, low=1, high=most)
    sc.pp.pca(full, n_comps=n_pcs or min(sc.settings.N_PCS, most), random_state=seed)
    key = next(iter(full.obsm))
    scratch.obsm[key] = full.obsm[key]
    scratch.uns.update({**full.uns, "varm": dict(full.varm)})
    return scratch, Source("obsm", key, int(n_pcs or 0), metric)


def adopt(adata: AnnData, scratch: AnnData) -> None:
    """Write what `with_pca` computed."""
    adata.varm.update(scratch.uns.pop("varm", {}))
    adata.obsm.update(scratch.obsm)
    adata.uns.update(scratch.uns)
    for column in scratch.obs:
        adata.obs[column] = scratch.obs[column].to_numpy()


def read(adata: AnnData, source: Source, matrix: Any = None) -> Representation:
    """Load and check the coordinates, or `matrix` in their place."""
    name = str(source)
    matrix = source.find(adata) if matrix is None else matrix
    points = matrices.in_memory(matrix, name, source.n_pcs or None)
    if points.shape[1] == 0:
        msg = f"`{name}` has no columns; at least 1 gene or component is needed."
        raise ValueError(msg)
    if not isinstance(points, np.ndarray) and points.shape[1] <= core.WIDE:
        points = points.toarray()
    norms = squared_norms(points)
    matrices.refuse_not_finite(np.isfinite(norms), name, adata.obs_names)
    fingerprint = matrices.fingerprint(points)
    if source.metric == "cosine":
        if n_zero := int((norms == 0).sum()):
            msg = (
                f"{n_zero} cell(s) are all zero in `{name}` and so have no cosine distance. "
                "Remove them, for instance with `sc.pp.filter_cells`."
            )
            raise ValueError(msg)
        points = sparse.diags(norms**-0.5) @ points
        points = matrices.in_memory(points, name)
    elif (size := np.sqrt(norms.max())) > 0 and not _SCALE_RANGE[0] < size < _SCALE_RANGE[1]:
        msg = (
            f"The rows of `{name}` reach a length of {size:.1e}; it must lie between "
            f"{_SCALE_RANGE[0]:.0e} and {_SCALE_RANGE[1]:.0e}. Rescale it by a constant."
        )
        raise ValueError(msg)
    return Representation(source, points, fingerprint)

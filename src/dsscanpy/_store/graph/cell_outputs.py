"""Writing per-cell results, the same way for solved cells and for new ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._store import keys, scanpy_version

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.components.provenance import Origin
    from dsscanpy._store.components.record import CellValues
    from dsscanpy._store.graph.representation import Representation


@dataclass(frozen=True)
class OuterNoise:
    """The noise that our own coordinates leave out, and the noise that sampling predicts."""

    left_out: Array
    poisson: Array

    @classmethod
    def of_components(cls, all_components: Any, n_pcs: int, values: CellValues) -> OuterNoise:
        """Components past `n_pcs` are left out too."""
        unused = squared_norms(np.asarray(all_components)[:, n_pcs:]) if n_pcs else 0
        return cls(values.left_out + unused, values.poisson)


def outer_noise(
    adata: AnnData, representation: Representation | None, origin: Origin | None
) -> OuterNoise | None:
    """The noise beyond `representation`, if that is one of ours."""
    if representation is None or origin is None or representation.source.metric != "euclidean":
        return None
    source = representation.source
    return OuterNoise.of_components(source.find(adata), source.n_pcs, origin.values)


def noise_columns(
    within: Array, representation: Representation | None, beyond: OuterNoise | None
) -> dict[str, Array]:
    """Noise, signal and their ratio to Poisson's, as far as each is defined."""
    columns = {"noise": within if beyond is None else within + beyond.left_out}
    if representation is not None:
        columns["signal"] = squared_norms(representation.points) - within
    if beyond is not None:
        # A cell with none of the genes in use has no prediction of its own.
        least = beyond.poisson[beyond.poisson > 0].min(initial=np.inf)
        columns["noise_ratio"] = columns["noise"] / np.maximum(beyond.poisson, least)
    return columns


def write_noise(adata: AnnData, noise: Mapping[str, dict[str, Array]], prefix: str | None) -> None:
    """Write the columns of each modality, and under "" those of the graph's own coordinates.

    Those of an earlier run are dropped if this one does not define them.
    """
    for (modality, columns), name in product(noise.items(), ("noise", "signal", "noise_ratio")):
        key = keys.column(f"{name}_{modality}" if modality else name, prefix)
        if name in columns:
            adata.obs[key] = columns[name]
        elif key in adata.obs:
            del adata.obs[key]


def write_diffmap(adata: AnnData, vectors: Array, values: Array, key: str | None) -> None:
    """Write a diffusion map in scanpy's layout."""
    preset = scanpy_version.diffmap_key()
    key = key or preset or keys.DIFFMAP
    adata.obsm[key] = vectors.astype(np.float32, copy=False)
    if key == keys.DIFFMAP:
        adata.uns[keys.DIFFMAP_EVALS] = values.astype(np.float32)
    else:
        adata.uns[key] = {"evals": values.astype(np.float32)}
    if key == preset:  # `sc.tl.dpt` would prefer a map under the old key, which nothing renews
        adata.obsm.pop(keys.DIFFMAP, None)
        adata.uns.pop(keys.DIFFMAP_EVALS, None)


def read_diffmap(adata: AnnData, key: str | None) -> tuple[Array, Array] | None:
    """The vectors and eigenvalues, if both are there."""
    if key is None or key == keys.DIFFMAP:
        values = adata.uns.get(keys.DIFFMAP_EVALS)
    else:
        values = entry.get("evals") if isinstance(entry := adata.uns.get(key), Mapping) else None
    vectors = adata.obsm.get(key or keys.DIFFMAP)
    return None if vectors is None or values is None else (np.asarray(vectors), np.asarray(values))

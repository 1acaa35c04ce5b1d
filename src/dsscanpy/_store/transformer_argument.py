"""Reading the `transformer=` argument of `pp.neighbors`."""

from __future__ import annotations

from typing import Any

from dsscanpy._store import calls

_EUCLIDEAN = (None, "euclidean", "l2", "sqeuclidean", "minkowski")  # as transformers name it


def read(transformer: Any, seed: int) -> Any:
    """None, `"sklearn"` (scanpy's name for brute force), or a checked Euclidean transformer."""
    if transformer is None or (isinstance(transformer, str) and transformer == "sklearn"):
        return transformer
    if isinstance(transformer, str) and transformer == "pynndescent":
        from pynndescent import PyNNDescentTransformer

        transformer = PyNNDescentTransformer(random_state=seed, n_jobs=calls.threads())
    if not all(
        hasattr(transformer, name) for name in ("fit_transform", "get_params", "set_params")
    ):
        msg = (
            "`transformer` must be None, 'sklearn', 'pynndescent' or an object like scikit-learn's "
            f"KNeighborsTransformer, not {transformer!r}."
        )
        raise ValueError(msg)
    params = transformer.get_params()
    if params.get("metric") not in _EUCLIDEAN or params.get("p", 2) != 2:
        msg = (
            f"`transformer` must search by Euclidean distance, not by {params['metric']!r}. For "
            "cosine distance, pass `metric='cosine'` to `ds.pp.neighbors` itself."
        )
        raise ValueError(msg)
    return transformer

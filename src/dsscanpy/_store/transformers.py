"""Reading the `transformer=` argument of `pp.neighbors`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from dsscanpy._core import search, transformers
from dsscanpy._store import runtime

if TYPE_CHECKING:
    from collections.abc import Callable

_EUCLIDEAN = (None, "euclidean", "l2", "sqeuclidean", "minkowski")


def finder(transformer: Any, seed: int) -> Callable[..., search.Found]:
    """The search that `transformer` stands for."""
    if transformer is None:
        return search.heaviest
    if isinstance(transformer, str) and transformer == "sklearn":  # scanpy's name for brute force
        return partial(search.heaviest, exhaustive=True)
    if isinstance(transformer, str) and transformer == "pynndescent":
        from pynndescent import PyNNDescentTransformer

        transformer = PyNNDescentTransformer(random_state=seed, n_jobs=runtime.threads())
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
    return partial(transformers.heaviest, transformer)

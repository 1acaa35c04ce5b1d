"""What `dsscanpy run` and `dsscanpy demo` do."""

from __future__ import annotations

from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import scanpy as sc

from dsscanpy import pp, settings, tl
from dsscanpy._cli import joining, paths
from dsscanpy._cli.demo import picture, uneven_cells
from dsscanpy._core import plan
from dsscanpy._core.pca.blocks import summarise
from dsscanpy._errors import CountsWarning, DsscanpyWarning, InputError, NotEnoughMemoryError
from dsscanpy._io import h5ad_writer, readers
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._store import cluster_record, keys
from dsscanpy._store.abundance import background, record
from dsscanpy._store.abundance.conditions import Conditions
from dsscanpy._store.call import arguments, execution, messages, obs_columns
from dsscanpy._store.counts import count_search
from dsscanpy._store.graph import stored_graph
from dsscanpy._store.graph.record import GraphRecord
from dsscanpy.tl._ingest import placing

if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Iterator
    from pathlib import Path

    from anndata import AnnData

# These flags steer an analysis, so they have no effect on a mapping.
_METHOD_FLAGS = (
    *("n_comps", "mask_var", "use_rep", "n_pcs", "n_neighbors", "metric", "bandwidth"),
    *("perplexity", "exact", "s", "alpha", "n_dcs", "random_state", "covariates"),
    *("depth", "no_depth", "transformer", "condition_key", "preserve", "same_cells"),
)


@contextmanager
def _within_memory() -> Iterator[None]:
    """Report a lack of memory between the functions' calls as the functions themselves do."""
    try:
        yield
    except NotEnoughMemoryError:
        raise
    except MemoryError as error:
        msg = "The memory ran out, and nothing was written. Use fewer cells, or a larger machine."
        raise NotEnoughMemoryError(msg) from error


@_within_memory()
def run(options: Namespace) -> str:
    """Analyse a file, or map it on a reference, and return a summary."""
    _configure(options)
    _check_flags(options)
    with ExitStack() as stack:
        if options.scheduler:
            stack.enter_context(_connect(options.scheduler))
            # The cluster was asked for by name, so it gets even small work.
            stack.enter_context(plan.forced(local_cells=0))
        if options.reference:
            reference = _reference(options.reference, stack)
        adata, batch_key = _read(options, stack)
        reading = {"layer": options.layer, "check_counts": not options.no_check_counts}
        if options.reference:
            aligning = _aligning(adata, reference, options, batch_key)
            tl.ingest(adata, reference, obs=options.obs, vote=options.vote, **aligning, **reading)
        else:
            design = _design(adata, options, batch_key)
            batch_key = batch_key if options.batch_key else None
            _analyse(adata, vars(options) | {"batch_key": batch_key}, reading)
            if design:
                shares = {"relative_to": options.relative_to} if options.relative_to else {}
                tl.abundance(adata, **design, **shares, random_state=options.random_state)
        with paths.atomically(options.output) as unfinished:
            h5ad_writer.write(adata, unfinished)
    summary = f"Mapped {adata.n_obs:,} cells" if options.reference else _summary(adata)
    return summary + (_summary_of_abundance(adata) if options.condition_key else "")


@_within_memory()
def demo(options: Namespace) -> str:
    """Analyse the bundled cells, save a figure, and return a summary."""
    _configure(options)
    adata = uneven_cells()
    _analyse(adata, {}, {})
    figure = picture(adata)
    with paths.atomically(options.output) as unfinished:
        figure.savefig(unfinished, dpi=110)
    return _summary(adata)


def _read(options: Namespace, stack: ExitStack) -> tuple[AnnData, list[str] | None]:
    """Read the cells, and return them with the columns that name their batches."""
    parts = {}
    for path in options.inputs:
        choices = (options.cells_in, options.genome, options.member, options.modality)
        lines = tuple(options.set_aside or ()), tuple(options.keep or ())
        with execution.computing(f"the cells of {path.name}"):
            adata = readers.read(path, ReadOptions(stack, *choices, *lines))
        parts[path] = adata = _filtered(adata, path, options) if options.min_counts else adata
    if len(parts) == 1:
        return adata, options.batch_key
    return joining.joined(
        {path: readers.loaded(part, path) for path, part in parts.items()},
        options.batch_key or [],
        options.layer,
        check_counts=not options.no_check_counts,
    )


def _reference(path: Path, stack: ExitStack) -> AnnData:
    reference = readers.read(path, ReadOptions(stack))
    if keys.NEIGHBORS not in reference.uns:
        msg = (
            f"--reference must be an h5ad or zarr that `dsscanpy run` finished, and {path} is not."
        )
        raise InputError(msg)
    return reference


def _aligning(
    adata: AnnData, reference: AnnData, options: Namespace, batch_key: list[str] | None
) -> dict[str, Any]:
    """Several inputs are aligned one by one, unless the reference allows no alignment."""
    if options.no_align:
        return {"align": False}
    if batch_key and not options.batch_key:
        with execution.computing("the reference"):
            if placing.our_model(adata, stored_graph.read(reference, None)) is None:
                return {}
    return {"batch_key": batch_key}


def _design(adata: AnnData, options: Namespace, batch_key: list[str] | None) -> dict[str, Any]:
    """The arguments of `tl.abundance`, checked before the long work."""
    if not options.condition_key:
        return {}
    inputs = batch_key[:1] if batch_key and len(options.inputs) > 1 else None
    design = {
        "condition_key": options.condition_key,
        "sample_key": options.sample_key or inputs,
        "donor_key": options.donor_key,
        "reference": options.baseline,
        "covariates": options.sample_covariates,
    }
    for name in options.sample_covariates or ():
        obs_columns.named_column(adata, "--sample-covariates", name)
    samples = Conditions.read(adata, **design).experiment.sample
    background.read(adata, options.relative_to or "unchanged", samples)
    return design


def _configure(options: Namespace) -> None:
    sc.settings.n_jobs = options.n_jobs
    settings.progress = settings.progress and not options.quiet


def _check_flags(options: Namespace) -> None:
    """Refuse flags that would be ignored, or that a late step would reject."""
    given = [name for name in _METHOD_FLAGS if getattr(options, name) is not None]
    unused = given if options.reference else []
    if options.use_rep and not options.reference:
        of_the_pca = (
            "n_comps",
            "mask_var",
            "layer",
            "batch_key",
            "covariates",
            "preserve",
            "same_cells",
        )
        unused = [name for name in of_the_pca if getattr(options, name)]
    if unused:
        flags = ", ".join("--" + name.replace("_", "-") for name in unused)
        msg = f"{flags} cannot go with {'--reference' if options.reference else '--use-rep'}."
        raise InputError(msg)
    if (options.obs or options.vote) and not options.reference:
        msg = "--obs and --vote name columns of a reference: pass --reference too."
        raise InputError(msg)
    of_the_test = options.sample_key or options.baseline or options.sample_covariates
    if (of_the_test or options.donor_key or options.relative_to) and not options.condition_key:
        msg = (
            "--sample-key, --donor-key, --baseline, --sample-covariates and --relative-to need "
            "--condition-key."
        )
        raise InputError(msg)
    if options.condition_key in (options.preserve or ()):
        msg = "--preserve cannot name the --condition-key: the test would find false changes."
        raise InputError(msg)
    if options.no_align and (options.batch_key or not (options.reference or options.inputs[1:])):
        msg = "--no-align needs --reference or several inputs, and cannot go with --batch-key."
        raise InputError(msg)
    for name, low in (("n_neighbors", 2), ("n_dcs", 1), ("n_pcs", 1)):
        if name in given:
            arguments.check_integer("--" + name.replace("_", "-"), getattr(options, name), low=low)
    arguments.check_positive("--s", options.s, optional=True)
    arguments.check_between("--alpha", options.alpha or 0, 0, 1)
    if isinstance(options.bandwidth, float):
        arguments.check_positive("--bandwidth", options.bandwidth)


def _analyse(adata: AnnData, flags: dict[str, Any], reading: dict[str, Any]) -> None:
    def chosen(*names: str, **renamed: str) -> dict[str, Any]:
        keywords = {**{name: name for name in names}, **renamed}
        return {k: flags[flag] for k, flag in keywords.items() if flags.get(flag) is not None}

    if not flags.get("use_rep"):
        given = chosen("n_comps", "mask_var", "batch_key", "covariates", "random_state")
        given |= chosen("preserve", "same_cells")
        pp.pca(adata, **given, **reading)
    kernel = chosen("n_neighbors", "n_pcs", "metric", "bandwidth", "perplexity", "exact")
    kernel |= chosen("transformer", "depth") | ({"depth": False} if flags.get("no_depth") else {})
    pp.neighbors(
        adata, use_rep=flags.get("use_rep") or keys.PCA, **kernel, **chosen("random_state")
    )
    tl.clusters(adata, **chosen("random_state"))
    tl.noise(adata, **chosen("s"))
    tl.density(adata, **chosen("s"))
    tl.diffmap(adata, **chosen("alpha", "s", "random_state", n_comps="n_dcs"))


def _filtered(adata: AnnData, path: Path, options: Namespace) -> AnnData:
    min_counts, given = options.min_counts, count_search.named(adata, options.layer)
    with execution.computing("depths", adata):
        counts = count_search.find(
            adata, given, check_counts=not options.no_check_counts, quiet=True
        )
        drop = summarise(counts.blocks(), counts.in_depth).depth < min_counts
    if not drop.any():
        return adata
    messages.warn(
        CountsWarning, f"Dropped {drop.sum()} cell(s) with fewer than {min_counts} counts."
    )
    return readers.loaded(adata, path)[~drop].copy()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        msg = "--scheduler needs Dask: install dsscanpy with its `dask` extra."
        raise InputError(msg) from error
    try:
        client = Client(address)
    except ValueError as error:
        msg = f"--scheduler {address} is no address of a Dask scheduler ({error})."
        raise InputError(msg) from error
    if not client.nthreads():
        messages.warn(
            DsscanpyWarning, f"{address} has no worker yet. Until one joins, the work is done here."
        )
    return client


def _summary(adata: AnnData) -> str:
    noise, density = (adata.obs[keys.column(name)] for name in ("noise", "density"))
    lines = [f"{adata.n_obs:,} cells, {adata.n_vars:,} genes"]
    residual = GraphRecord.read(adata, keys.GraphKeys.of(None)).outcome.residual
    lines.append(f"graph: every row sums to 1 within {residual:.0e}")
    counts = cluster_record.read(adata, None)["level"].value_counts()
    lines.append(
        f"clusters: {counts['default']} ({counts['coarse']} coarse, {counts['fine']} fine)"
    )
    if (depth := adata.obs.get(keys.column("total_counts"))) is not None and depth.nunique() > 1:
        lines.append(f"noise: follows 1/depth at Spearman {-noise.corr(depth, 'spearman'):.2f}")
    lines.append(f"density: {density.min():.2g} to {density.max():.2g}")
    values = np.round(adata.uns[keys.DIFFMAP_EVALS][:5].astype(float), 4)
    return "\n".join([*lines, f"diffusion eigenvalues: {', '.join(map(str, values))}, ..."])


def _summary_of_abundance(adata: AnnData) -> str:
    cells, compared, _ = record.read(adata, None, None)
    called = cells["lfc"][cells["qvalue"] < 0.1]
    calls = f"{(called > 0).sum():,} cells enriched and {(called < 0).sum():,} depleted at q < 0.1"
    return f"\nabundance, {compared}: {calls if cells['qvalue'].notna().any() else 'not tested'}"

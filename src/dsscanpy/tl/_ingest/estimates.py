"""The noise, density and diffusion map of new cells, on the reference's scales."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, cast

from dsscanpy._core.affinity.new_cells import NewCells
from dsscanpy._core.affinity.one_bandwidth.estimators import Estimates, standard_density
from dsscanpy._core.diffusion import extension, walks
from dsscanpy._errors import ProvenanceWarning
from dsscanpy._store import keys
from dsscanpy._store.call import messages
from dsscanpy._store.graph import cell_outputs, paper_solves, stored_graph
from dsscanpy._store.graph.record import DiffmapRun, EstimatorRun

if TYPE_CHECKING:
    from dsscanpy._core.affinity.new_cells import Links
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.graph.representation import Representation
    from dsscanpy.tl._ingest.joint import PlacedModality


def noise_and_density(
    stored: stored_graph.Graph,
    new: NewCells,
    links: Links,
    noise: EstimatorRun,
    density: EstimatorRun,
) -> tuple[Array, Array]:
    """Estimate both with the reference's arguments, in one pass where those agree."""

    def estimates(run: EstimatorRun) -> Estimates:
        solved = paper_solves.scaling_of(stored, run.bandwidth)
        return Estimates.of_new(new.cells, links, solved, run.s)

    first = estimates(noise)
    epsilon = paper_solves.scaling_of(stored, density.bandwidth).bandwidth
    if density.normalization != "robust":
        return first.noise(noise.dim), standard_density(new.cells, epsilon, density.dim, links)
    second = first if (density.s, epsilon) == (first.s, first.bandwidth) else estimates(density)
    return first.noise(noise.dim), second.density(density.dim)


def links_as_given(
    stored: stored_graph.Graph, new: Representation, run: EstimatorRun, k: int
) -> tuple[NewCells, Links]:
    """The new cells' `k` links in the coordinates as given, on which the estimators work."""
    reference = cast("Representation", stored.representation).points
    beside = NewCells.beside(stored.cells, reference, new.points)
    solved = paper_solves.scaling_of(stored, run.bandwidth)
    return beside, beside.link(solved.potential, solved.bandwidth, k)


def noise_of_modality(part: PlacedModality, run: EstimatorRun, k: int) -> dict[str, Array]:
    """The columns that `tl.noise` gives that modality of the reference."""
    run, new = replace(run, bandwidth=None), part.query
    beside, links = links_as_given(part.stored, new.representation, run, k)
    found = Estimates.of_new(beside.cells, links, paper_solves.scaling_of(part.stored), run.s)
    return cell_outputs.noise_columns(found.noise(run.dim), new.representation, new.outside)


def extended_diffmap(
    stored: stored_graph.Graph, weights: Csr
) -> tuple[Array, Array, str | None] | None:
    run = stored.record.diffmap or DiffmapRun()
    key = None if run.key == keys.DIFFMAP else run.key
    if key is None and keys.DIFFMAP not in stored.adata.obsm:
        key = keys.PRESET_DIFFMAP
    if (found := cell_outputs.read_diffmap(stored.adata, key)) is None:
        return None
    vectors, values = found
    # Scanpy's diffusion map of this graph is ours at alpha = ½.
    for alpha in dict.fromkeys([run.alpha, 0.5]):
        factors = paper_solves.density_factors(stored, alpha, run.s)
        one_step = extension.eigenvalues(stored.weights, factors, vectors)
        if one_step is not None and len(one_step) == len(values):
            extended = extension.nystrom(walks.robust(weights, factors), vectors, one_step)
            return extended, values, key
    messages.warn(
        ProvenanceWarning,
        "The reference's diffusion map is not of this graph, so it is not carried over. Run "
        "`ds.tl.diffmap` on the reference again.",
    )
    return None

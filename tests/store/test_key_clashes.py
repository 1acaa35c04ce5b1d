"""A key that holds another result is refused, and one that holds the user's own gets a warning."""

import pytest

import dsscanpy as ds

from support.checks import one_warning, refused
from support.small import analysed, counts

pytestmark = pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")


@pytest.fixture(scope="module")
def whole():
    return analysed(counts())


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (ds.tl.diffmap, {"key_added": "neighbors"}),
        (ds.tl.diffmap, {"key_added": "ds_pca"}),
        (ds.tl.diffmap, {"key_added": "X_ds_pca"}),
        (ds.tl.diffmap, {"key_added": "ds_pca_cells"}),
        (ds.pp.pca, {"key_added": "neighbors"}),
        (ds.pp.pca, {"key_added": "ds_pca"}),
        (ds.pp.pca, {"key_added": "X_diffmap"}),
        (ds.pp.neighbors, {"key_added": "ds_pca"}),
        (ds.pp.neighbors, {"key_added": "diffmap_evals"}),
        (ds.tl.corrected_distances, {"key_added": "connectivities"}),
        (ds.tl.density, {"key_added": "ds_left_out"}),
    ],
)
def test_a_key_that_would_destroy_a_record_is_refused(whole, call, options):
    adata = whole.copy()
    with refused(adata, ds.KeyClashError, options["key_added"], "`key_added`"):
        call(adata, **options)


def test_a_diffusion_map_that_overwrites_its_graphs_coordinates(whole):
    adata = ds.pp.neighbors(whole, use_rep="X_diffmap", copy=True)
    ds.tl.diffmap(adata, key_added="second")
    with one_warning(ds.OverwriteWarning, "X_diffmap"):
        ds.tl.diffmap(adata)


def test_a_density_that_overwrites_labels(whole):
    with one_warning(ds.OverwriteWarning, "label"):
        ds.tl.density(whole.copy(), key_added="label")


@pytest.mark.parametrize("call", [ds.pp.pca, ds.pp.neighbors, ds.tl.diffmap])
def test_a_run_replaces_its_own_result_but_warns_of_the_users(whole, call):
    adata = whole.copy()
    adata.uns["mine"] = "notes"
    with one_warning(ds.OverwriteWarning, "uns['mine']"):
        call(adata, key_added="mine")
    call(adata, key_added="mine")
    assert isinstance(adata.uns["mine"], dict)


def test_the_components_of_mapped_cells_are_protected_without_a_record(whole):
    new = ds.tl.ingest(counts(), whole, copy=True)
    ds.pp.neighbors(new)
    with refused(new, ds.KeyClashError, "X_ds_pca"):
        ds.tl.diffmap(new, key_added="X_ds_pca")


def test_distances_that_overwrite_a_graphs_lists(whole):
    with one_warning(ds.OverwriteWarning, "obsp['distances']"):
        ds.tl.corrected_distances(whole.copy(), key_added="distances")


def test_a_pca_under_the_default_prefix_leaves_room_for_the_default():
    adata = counts()
    ds.pp.pca(adata, 5, key_added="ds")
    ds.pp.pca(adata, 8)
    assert (adata.obsm["ds"].shape[1], adata.obsm["X_ds_pca"].shape[1]) == (5, 8)

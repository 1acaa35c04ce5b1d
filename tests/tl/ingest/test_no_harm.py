"""Aligning costs no labels, and calls no known cell unknown, whichever cells are mapped."""

from functools import cache

import numpy as np
import pytest

import dsscanpy as ds

from support import queries, studies
from support.environment import public

pytestmark = pytest.mark.filterwarnings("ignore::dsscanpy.MappingWarning")


def both_ways(new, reference, name="label"):
    return (ds.tl.ingest(new, reference, obs=name, align=a, copy=True).obs for a in (True, False))


def assert_no_harm(new, reference):
    truth = new.obs["label"].to_numpy(str)
    right, plain = (np.sum(o["label"].to_numpy(str) == truth) for o in both_ways(new, reference))
    assert right >= plain - max(3, 0.03 * new.n_obs), set(truth)
    return right - plain


@cache
def kang():
    cells = public("kang")[::2]
    return queries.Split(*studies.held_out(cells, "stim")[::-1]).on_abundant_genes(1500)


@pytest.mark.parametrize("effect", [0, 0.5])
def test_a_stretch_of_a_lineage_is_not_pushed_along_it(effect):
    split = queries.halves(queries.simulated_lineage(), effect)
    reference = split.built()
    for kind, _, new in split.queries():
        if kind == "a stretch":
            aligned, plain = (o["time"].mean() for o in both_ways(new, reference, "time"))
            assert abs(aligned - plain) < 0.005


@pytest.mark.parametrize("effect", [0, 0.5])
def test_parts_of_a_real_lineage_keep_their_labels(effect):
    public("paul")  # This skips the test without the data.
    split = queries.halves(queries.erythroid_lineage(), effect)
    reference = split.built()
    for kind, _, new in split.queries():
        if kind in ("a stretch", "one type"):
            assert_no_harm(new, reference)


def test_a_few_stimulated_types_keep_their_labels_and_all_together_gain():
    reference = kang().built()
    for kind, name, new in kang().queries():
        if kind == "two types":
            assert_no_harm(new, reference)
        elif name == "as they come":
            assert assert_no_harm(new, reference) > 0


def test_a_donor_with_other_shares_is_known_to_a_corrected_reference_of_three():
    cells = kang().reference.copy()
    cells.obs["batch"] = cells.obs["donor"]
    donors = cells.obs["donor"].value_counts().index
    reference = studies.as_reference(cells[cells.obs["donor"].isin(donors[1:4])])
    for pool in (cells, kang().pool):
        new = pool[pool.obs["donor"] == donors[0]]
        myeloid = new.obs["label"].str.contains("Monocytes").to_numpy()
        for kept in (myeloid, ~myeloid):
            chosen = new[kept | (np.arange(new.n_obs) % 4 == 0)]
            novelty = ds.tl.ingest(chosen, reference, copy=True).obs["ds_novelty"]
            assert (novelty > studies.UNKNOWN).mean() < 0.1


@pytest.mark.parametrize(("together", "most"), [(600, 0.2), (1, 0.4)])
def test_shallow_cells_of_the_references_own_batch_are_mostly_known(together, most):
    split = queries.halves(kang().reference)
    reference, new = split.built(), split.pool[: max(together, 10)].copy()
    new.X.data[:] = np.random.default_rng(0).binomial(new.X.data.astype(int), 0.15)
    parts = (new[first : first + together].copy() for first in range(0, new.n_obs, together))
    novelty = [ds.tl.ingest(part, reference, copy=True).obs["ds_novelty"] for part in parts]
    assert np.mean(np.concatenate(novelty) > studies.UNKNOWN) < most

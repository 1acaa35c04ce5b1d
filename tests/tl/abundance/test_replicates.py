"""What counts as a replicate, and that no single one carries a result."""

import numpy as np
import pandas as pd
import pytest

import dsscanpy as ds
from dsscanpy._core.abundance import changes

from support import donors
from support.abundances import assert_only_the_first_changed, by_type, sizes_with, study
from support.checks import one_warning
from support.environment import public


def calls(adata):
    return adata.obs["ds_abundance_qvalue"] < 0.1


@pytest.mark.parametrize(
    ("condition", "scale"),
    [
        (list("aaaaaaaaaaaabbbb"), 1),
        (list("aaaaaaaaaaaaaaabb"), 1),
        (list("aaaaaabbb"), 30),  # It holds 94% of its condition's cells.
        ([0, 0, 0, 1, 1, 1, 2, 2, 100], 1),
    ],
)
@pytest.mark.parametrize("usual", [0, 1])
def test_a_change_in_one_sample_is_not_called(condition, scale, usual):
    sizes = sizes_with([usual] * (len(condition) - 1) + [5], 20)
    sizes[-1] *= scale
    adata = study(np.random.default_rng(0).poisson(sizes), condition=condition)
    table = by_type(adata)
    assert table["lfc"][0] > 0
    assert table["pvalue"][0] > 0.1
    assert table["enriched"][0] < 0.01


def test_a_state_that_one_paired_donor_has_is_not_called():
    sizes = sizes_with([0, 0, 0, 0, 1, 0, 0, 0, 0, 8], 30)
    adata = study(sizes, condition=list("aaaaabbbbb"), donor=list("vwxyz") * 2)
    assert by_type(adata, donor_key="donor")["pvalue"][0] > 0.2
    assert not calls(adata).any()


def test_a_swamped_sample_hides_no_change_of_another_type():
    sizes = sizes_with([1] * 4 + [3] * 4, 40)
    sizes[-1, 1] *= 60
    table = by_type(study(sizes))
    assert table["lfc"][0] == pytest.approx(np.log2(3), abs=0.2)
    assert table["enriched"][0] > 0.9
    assert table["qvalue"][1:].min() > 0.1


def test_a_donor_s_samples_count_as_their_sum():
    generator, donor = np.random.default_rng(0), np.arange(24) // 4
    of_donor = generator.lognormal(0, 0.2, (6, 6)) * sizes_with([1, 1, 2, 1, 3, 4], 20)
    sizes = generator.poisson(of_donor[donor])
    adata = study(sizes, condition=donor > 2, donor=donor)
    as_replicates = by_type(adata)
    summed, p_values = by_type(adata, sample_key="donor"), adata.obs["ds_abundance_pvalue"]
    assert summed["pvalue"][0] > 5 * as_replicates["pvalue"][0]
    for sample_key in ("sample", None):
        found = by_type(adata, sample_key=sample_key, donor_key="donor")
        pd.testing.assert_frame_equal(found, summed)
        np.testing.assert_allclose(adata.obs["ds_abundance_pvalue"], p_values, rtol=1e-4)
    assert adata.uns["ds_abundance"]["n_samples"] == 6


def test_patients_are_paired_with_themselves_and_set_against_the_healthy_as_a_group():
    donor = np.r_[0:4, 0:4, 0:4, 4:8]
    condition = np.repeat(["before", "after", "after", "healthy"], 4)
    sizes = np.random.default_rng(0).lognormal(0, 0.6, (8, 6))[donor]
    sizes *= sizes_with(np.repeat([1, 2, 2, 1], 4), 50)
    adata = study(sizes, condition=condition, donor=donor)
    options = {"donor_key": "donor", "reference": "before"}
    assert_only_the_first_changed(by_type(adata, "after", **options), 1)
    healthy = ds.tl.abundance_by(adata, "label", level="healthy")
    assert healthy["pvalue"].min() > 0.01
    assert (healthy["lfc_high"] - healthy["lfc_low"]).min() > 1


def test_a_few_pairs_do_not_silence_the_other_donors():
    adata = study(sizes_with([1] * 4 + [3] * 4), condition=list("aaaabbbb"), donor=list("stuvstyz"))
    paired = by_type(adata, donor_key="donor")
    pd.testing.assert_frame_equal(paired, by_type(adata))


def test_a_number_that_hardly_varies_in_a_donor_is_compared_between_donors():
    donor = np.arange(16) // 2
    age = 10.0 * donor + np.arange(16) % 2
    adata = study(sizes_with(2 ** (age / 35), 40), condition=age, donor=donor)
    assert_only_the_first_changed(by_type(adata, donor_key="donor"), 1 / 35)
    assert adata.uns["ds_abundance"]["n_samples"] == 8


def test_a_time_within_donors_is_compared_in_each():
    donor, day = np.arange(12) // 3, np.arange(12) % 3
    sizes = np.random.default_rng(0).lognormal(0, 0.8, (4, 6))[donor] * sizes_with(2.0**day, 40)
    table = by_type(study(sizes, condition=day, donor=donor), donor_key="donor")
    assert_only_the_first_changed(table, 1)


def test_a_level_with_one_sample_loses_only_its_own_p_values():
    adata = study(sizes_with([1, 1, 1, 3, 3, 3, 1 / 9], 45), condition=list("aaabbbc"))
    with one_warning(ds.DesignWarning, "no p-values for 'c'", "one sample"):
        assert_only_the_first_changed(by_type(adata), np.log2(3))
    assert adata.obs["ds_abundance_pvalue_c"].isna().all()
    first = adata.obs[adata.obs["label"] == 0]
    assert first["ds_abundance_lfc_c"].median() < -2.5
    pd.testing.assert_series_equal(
        adata.obs["ds_abundance_qvalue"], adata.obs["ds_abundance_qvalue_b"], check_names=False
    )


def test_a_level_that_shares_no_lane_with_the_baseline_is_reached_through_another():
    condition, lane = list("aaabbbbbbccc"), np.repeat(list("xy"), 6)
    sizes = sizes_with(np.repeat([1, 1, 1 / 2, 2], 3), 80)
    table = by_type(study(sizes, condition=condition, lane=lane), "c", covariates="lane")
    assert_only_the_first_changed(table, 2)


def test_a_screen_gives_each_guide_its_own_result_however_it_is_cut_up(monkeypatch):
    guide, lane = np.divmod(np.arange(90), 3)
    means = sizes_with(np.where(guide == 29, 5, 1), 12) * np.where(guide, 1, 10)[:, None]
    adata = study(np.random.default_rng(0).poisson(means), condition=guide, lane=lane.astype(str))
    table = by_type(adata, reference=0, covariates="lane")
    assert (table["level"][0], list(table["qvalue"] < 0.1)) == ("29", [True] + [False] * 5)
    assert adata.obs["label"][calls(adata)].unique().tolist() == [0]
    whole = adata.obs.filter(like="ds_abundance")
    monkeypatch.setattr(changes, "_SAMPLES_AT_ONCE", 20)
    by_type(adata, reference=0, covariates="lane")
    pd.testing.assert_frame_equal(adata.obs[whole.columns], whole)


@pytest.mark.filterwarnings("ignore::dsscanpy.DesignWarning")
def test_three_real_donors_seldom_differ_from_twelve_though_one_is_swamped():
    public("onek1k")
    noticed = 0
    for seed in range(10):
        adata = donors.split(donors.donors_of("onek1k"), (3, 12), seed, swamped=True)
        ds.pp.neighbors(adata)
        ds.tl.abundance(adata, "condition", sample_key="sample")
        noticed += calls(adata).mean() > 0.01
    assert noticed <= 1

"""What was done to counts is told from values whose history is known."""

import numpy as np
import pytest
from scipy import sparse

from dsscanpy._core.pca import logs
from dsscanpy._core.pca.count_detection import Step, Transformation, transformation

_generator = np.random.default_rng(0)
_depth = _generator.lognormal(0, 0.5, (300, 1))
COUNTS = _generator.poisson(_depth * _generator.lognormal(0, 1.5, 200)).astype(float)
SHARES = COUNTS / COUNTS.sum(axis=1, keepdims=True)
PER_LENGTH = COUNTS / _generator.uniform(0.5, 5, 200)
CASES = {
    Step.SCALED: COUNTS - COUNTS.mean(axis=0),
    Step.LOGGED: np.log2(1 + 1e4 * SHARES),
    Step.ONE_TOTAL: 1e4 * SHARES,
    Step.ROUNDED: (1e4 * SHARES).round(),
    Step.SIZE_FACTORS: COUNTS / _depth,
    Step.PER_LENGTH: 1e6 * PER_LENGTH / PER_LENGTH.sum(axis=1, keepdims=True),
}


@pytest.mark.parametrize("step", CASES)
def test_one_step_on_all_cells(step):
    seen = transformation(sparse.csr_matrix(CASES[step]))
    assert seen == Transformation(step)
    assert seen.is_reversible == (step not in (Step.PER_LENGTH, Step.SCALED))


@pytest.mark.parametrize(
    ("step", "n_whole", "mixed"),
    [(Step.LOGGED, 3, True), (Step.SIZE_FACTORS, 3, False), (Step.SIZE_FACTORS, 100, True)],
)
def test_a_few_whole_cells_are_chance_only_without_a_log(step, n_whole, mixed):
    seen = transformation(sparse.csr_matrix(np.r_[COUNTS[:n_whole], CASES[step][n_whole:]]))
    assert seen == Transformation(step, mixed)
    assert seen.is_reversible != mixed


@pytest.mark.parametrize("base", [*logs.LOG_BASES, logs.NO_LOG])
def test_totals_before_a_log(base):
    values = np.log1p(COUNTS) / np.log(base) if base else COUNTS
    totals = logs.totals_before(sparse.csr_matrix(values), base)
    np.testing.assert_allclose(totals, COUNTS.sum(axis=1))


@pytest.mark.parametrize(
    "values",
    [
        COUNTS * (COUNTS > 1),
        np.minimum(COUNTS, 1),
        _generator.poisson(4, (300, 50)),
        COUNTS[:3],
        _generator.poisson(1e4 * SHARES),
    ],
    ids=["without ones", "of peaks", "even", "few cells", "drawn at one depth"],
)
def test_odd_counts_are_counts(values):
    assert transformation(sparse.csr_matrix(values)) is None


def test_reads_that_are_shared_between_genes_are_counts():
    parts = _generator.choice([1 / 2, 1 / 3, 1 / 4], (300, 1))
    shared = COUNTS + parts * (_generator.random(COUNTS.shape) < 0.03)
    assert transformation(sparse.csr_matrix(shared)) is None

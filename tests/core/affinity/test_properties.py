"""What holds for any points."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from support.checks import any_warnings, assert_doubly_stochastic, assert_finite_results, weights
from support.small import cloud, graph_of, tools, with_own_coordinates

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10_000)
clouds = st.builds(cloud, st.integers(20, 150), st.integers(1, 12), seeds)
kernels = st.sampled_from(["adaptive", "global"])
lattices = arrays(
    np.int16, st.tuples(st.integers(3, 60), st.integers(1, 4)), elements=st.integers(-20, 20)
).filter(lambda points: len(np.unique(points, axis=0)) >= 3)


@settings(quick, max_examples=120)
@given(clouds | lattices, kernels, st.integers(2, 30))
def test_the_graph_is_doubly_stochastic_and_the_input_untouched(points, bandwidth, n_neighbors):
    before = points.copy()
    with any_warnings():
        adata = tools(graph_of(points, bandwidth=bandwidth, n_neighbors=n_neighbors))
    assert_doubly_stochastic(adata)
    assert_finite_results(adata)
    np.testing.assert_array_equal(adata.obsm["rep"], before)


@quick
@given(clouds, kernels, seeds)
def test_order(points, bandwidth, seed):
    order = np.random.default_rng(seed).permutation(len(points))
    plain, shuffled = (weights(graph_of(p, bandwidth=bandwidth)) for p in (points, points[order]))
    np.testing.assert_allclose(shuffled, plain[order][:, order], atol=1e-4)


@quick
@given(clouds, kernels, st.sampled_from([1e-6, 0.3, 1e6]), st.sampled_from([0, 1e4]))
def test_scale_and_shift(points, bandwidth, scale, shift):
    plain, moved = (
        weights(graph_of(p, bandwidth=bandwidth)) for p in (points, (points + shift) * scale)
    )
    np.testing.assert_allclose(moved, plain, atol=1e-4)


@quick
@given(clouds, kernels | st.just(2.0), seeds, st.sampled_from([0.1, 10, 1e4]))
def test_noise_terms(points, bandwidth, seed, size):
    noisy = with_own_coordinates(points, np.random.default_rng(seed).uniform(0, size, len(points)))
    with any_warnings():
        plain, found = (weights(graph_of(p, bandwidth=bandwidth)) for p in (points, noisy))
    np.testing.assert_allclose(found, plain, atol=1e-4)

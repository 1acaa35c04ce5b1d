"""A trip to the reference and back is long for a new type, and for no other."""

import numpy as np

from dsscanpy._core.batches import round_trip


def blob(draw, n, at=0, spread=1):
    return (draw.normal(size=(n, 10)) * spread + at * np.eye(10)[0]).astype(np.float32)


def test_a_new_type_beside_a_known_one_travels_as_far_as_they_are_apart():
    draw = np.random.default_rng(0)
    new = np.vstack([blob(draw, 300), blob(draw, 50, at=10)])
    lengths = np.sqrt(round_trip.squared_lengths(new, blob(draw, 300), new, 0))
    np.testing.assert_allclose(lengths, np.repeat([0, 10], [300, 50]), atol=1.5)


def test_a_known_type_with_more_variety_than_in_the_reference_is_at_home():
    draw = np.random.default_rng(0)
    new = blob(draw, 300, spread=3)
    assert round_trip.squared_lengths(new, blob(draw, 300), new, 0).max() < 1


def test_directions_that_the_reference_lacks_are_not_counted_again():
    draw = np.random.default_rng(0)
    new = np.column_stack([blob(draw, 300), np.repeat(np.float32([0, 10]), 150)])
    assert round_trip.squared_lengths(new, blob(draw, 300), new, 0).max() < 1

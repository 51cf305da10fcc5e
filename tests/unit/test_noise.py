"""The repeatable random numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_aa import noise

pytestmark = pytest.mark.serial


@given(st.integers(0, 2**40), st.integers(0, 50), st.integers(0, 50))
def test_a_shorter_draw_is_the_start_of_a_longer_one(seed, count, more):
    for draw in (noise.bits, noise.uniform):
        assert np.array_equal(draw(seed, count), draw(seed, count + more)[:count])


def test_a_long_draw_does_not_depend_on_its_pieces(monkeypatch):
    whole = noise.bits(3, 100)
    monkeypatch.setattr(noise, "_MOST_AT_ONCE", 64)
    assert np.array_equal(noise.bits(3, 100), whole)


def test_draws_are_uniform_and_those_of_two_seeds_unrelated():
    one, other = (noise.uniform(seed, 40_000, -1, 3) for seed in (0, 1))
    assert np.histogram(one, 4, (-1, 3))[0] == pytest.approx(10_000, rel=0.04)
    assert one.min() > -1 and one.max() < 3
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.02

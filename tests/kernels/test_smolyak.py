import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rua_jax.kernels import smolyak


@pytest.mark.parametrize(
    ("dimension", "level", "size"), [(1, 3, 7), (4, 5, 2001), (8, 3, 1105), (5, 3, 341)]
)
def test_the_grid_sizes_of_li_and_others(dimension, level, size):
    nodes, weights = smolyak.grid(dimension, level)
    assert len(np.unique(nodes.round(9), axis=0)) == len(weights) == size
    assert smolyak.size(dimension, level) == size


@given(st.lists(st.integers(0, 5), min_size=1, max_size=4), st.integers(1, 4))
def test_normal_moments_are_exact_up_to_the_stated_degree(powers, level):
    while sum(powers) > 2 * level + 1:
        powers[np.argmax(powers)] -= 1
    nodes, weights = smolyak.grid(len(powers), level)
    exact = math.prod(0 if k % 2 else math.prod(range(1, k, 2)) for k in powers)
    assert weights @ (nodes ** np.array(powers)).prod(axis=1) == pytest.approx(exact, abs=1e-10)
    assert len(nodes) == smolyak.size(len(powers), level)

from collections import Counter

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rua_jax.kernels.binning import bhattacharyya


def by_histograms(observed, simulated, bins):
    both = np.hstack([observed, simulated])
    ranges = list(zip(both.min(axis=1), both.max(axis=1), strict=True))
    p, q = (np.histogramdd(s.T, bins, ranges)[0] / s.shape[1] for s in (observed, simulated))
    return -np.log(np.sqrt(p * q).sum())


@pytest.mark.parametrize(("outputs", "bins"), [(1, 20), (3, 5), (3, 10), (3, 40), (7, 5)])
def test_agrees_with_histogramdd(outputs, bins, rng):
    observed, simulated = rng.normal(size=(outputs, 500)), rng.normal(0.3, 1, (4, outputs, 1000))
    ours = jax.vmap(lambda sample: bhattacharyya(observed, sample, bins))(simulated)
    assert_allclose(
        ours, [by_histograms(observed, sample, bins) for sample in simulated], rtol=1e-12
    )


@pytest.mark.parametrize("outputs", [20, 80])
def test_more_cells_than_memory_or_than_integers(outputs, rng):
    both = rng.normal(size=(outputs, 1)) * rng.normal(size=300) + 0.01 * rng.normal(
        size=(outputs, 300)
    )
    unit = (both - both.min(axis=1, keepdims=True)) / np.ptp(both, axis=1, keepdims=True)
    cells = list(map(tuple, np.minimum(4 * unit, 3).astype(int).T))
    p, q = Counter(cells[:100]), Counter(cells[100:])
    expected = -np.log(sum(np.sqrt(p[cell] * q[cell] / (100 * 200)) for cell in p))
    assert_allclose(bhattacharyya(both[:, :100], both[:, 100:], 4), expected, rtol=1e-12)


def test_special_cases(rng):
    sample = rng.normal(size=(2, 50))
    assert bhattacharyya(sample, sample, 5) == pytest.approx(0, abs=1e-15)
    assert bhattacharyya(sample, sample + 100, 1) == 0
    assert bhattacharyya(sample, sample + 100, 5) == np.inf
    assert bhattacharyya(0 * sample, 0 * sample, 5) == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [0, 17, 49])
def test_one_bad_simulation_never_scores(bad, place, rng):
    observed, simulated = rng.normal(size=(2, 2, 50))
    simulated[1, place] = bad
    assert np.isnan(bhattacharyya(observed, simulated, 5))


@given(st.integers(0, 1000), st.integers(-100, 100))
def test_symmetric_and_free_of_units(seed, power):
    a, b = np.random.default_rng(seed).normal(size=(2, 2, 50))
    assert bhattacharyya(a, b, 5) == pytest.approx(bhattacharyya(b * 2.0**power, a * 2.0**power, 5))

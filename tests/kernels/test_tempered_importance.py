import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rua_jax.kernels.hidden_peaks import with_hidden_peaks
from rua_jax.kernels.index_laws import effective_count
from rua_jax.kernels.tempered_importance import adapt, even_scores, fair_picks, normalised


def posterior(log_likelihood, dimension):
    """Points, weights, the evidence, and the relative standard error of independent draws."""
    adapted = adapt(lambda z: (np.zeros(len(z)), log_likelihood(z)), dimension, (0,))
    assert adapted.power == 1
    z, log_ratios = adapted.proposal.turned(lambda z: z.sum(axis=1)).draw(
        even_scores((1,), dimension, 2**14)
    )
    log_weights = log_ratios + log_likelihood(z)
    weights = normalised(log_weights)
    assert effective_count(weights) > 4000
    return z, weights, np.exp(log_weights).mean(), effective_count(weights) ** -0.5


@pytest.mark.parametrize(
    ("dimension", "centre", "width"), [(1, 5, 0.2), (12, 0.462, 0.6), (3, 1, 1e-6), (2, 20, 0.1)]
)
def test_normal_likelihoods_however_sharp_or_far(dimension, centre, width):
    z, weights, evidence, error = posterior(
        lambda z: stats.norm.logpdf(z, centre, width).sum(axis=1), dimension
    )
    std = width / np.hypot(1, width)
    assert_allclose(weights @ z, centre / (1 + width**2), atol=4 * error * std, rtol=0)
    assert_allclose(weights @ (z - weights @ z) ** 2, std**2, rtol=6 * error)
    exact = stats.norm.pdf(centre, 0, np.hypot(1, width)) ** dimension
    assert evidence == pytest.approx(exact, rel=4 * error)


def test_two_narrow_modes_keep_their_weights():
    centres = np.array([[-1.5, 0, 1, 0], [1, 1, 0, 0.5]])

    def log_likelihood(z):
        return np.logaddexp(*(stats.norm.logpdf(z, c, 0.02).sum(axis=1) for c in centres))

    z, weights, _, error = posterior(log_likelihood, 4)
    shares = stats.norm.pdf(centres, 0, np.hypot(1, 0.02)).prod(axis=1)
    assert weights @ (z[:, 0] < 0) == pytest.approx(shares[0] / shares.sum(), abs=2 * error)


def test_a_likelihood_that_is_zero_nearly_everywhere():
    _, _, evidence, error = posterior(lambda z: np.where((z > 2).all(axis=1), 0, -np.inf), 2)
    assert evidence == pytest.approx(stats.norm.sf(2) ** 2, rel=4 * error)
    nowhere = adapt(lambda z: (np.zeros(len(z)), np.full(len(z), -np.inf)), 2, (0,))
    assert nowhere.possible == 0


@pytest.mark.parametrize(
    ("dimension", "width", "share"), [(4, 0.1, 0.1), (4, 0.04, 0.5), (2, 0.01, 0.5)]
)
def test_a_narrow_mode_beside_a_broad_one(dimension, width, share):
    modes = (1 - share, -(dimension**-0.5), 0.4), (share, dimension**-0.5, width)

    def score(z):
        parts = [np.log(w) + stats.norm.logpdf(z, c, s).sum(axis=1) for w, c, s in modes]
        return np.zeros(len(z)), np.logaddexp(*parts)

    proposal = with_hidden_peaks(score, adapt(score, dimension, (0,)).proposal, (2,))
    z, log_ratios = proposal.draw(even_scores((1,), dimension, 2**14))
    weights = np.exp(log_ratios + score(z)[1])
    exact = sum(w * stats.norm.pdf(c, 0, np.hypot(1, s)) ** dimension for w, c, s in modes)
    assert effective_count(weights) > 4000
    assert weights.mean() == pytest.approx(exact, rel=4 * 4000**-0.5)


def test_picks_do_not_fall_in_step_with_sobol_points():
    points = even_scores((0,), 3, 2**13)
    picked = points[fair_picks(np.ones(len(points)), 256)]
    assert np.abs(picked.mean(axis=0)).max() < 4 / 256**0.5

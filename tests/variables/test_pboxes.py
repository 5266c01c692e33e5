import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from rua_jax.imprecise.box import Box
from rua_jax.tracing import as_stream

X, P = np.linspace(-2, 5, 15), np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
EARLY, LATE = rua.Normal(mean=0, std=1), rua.Normal(mean=1, std=1)
EVIDENCE = rua.DempsterShafer([(0, 2), (1, 4), (3, 3)], masses=[0.5, 0.3, 0.2])


def test_a_pbox_of_two_distributions_has_their_cdfs_and_quantiles():
    box = rua.PBox(lower=LATE, upper=EARLY)
    assert_allclose(box.cdf(X), [stats.norm.cdf(X, 1), stats.norm.cdf(X)], rtol=1e-10)
    assert_allclose(box.sf(X), [stats.norm.sf(X), stats.norm.sf(X, 1)], rtol=1e-10)
    assert_allclose(box.icdf(P), [stats.norm.ppf(P), stats.norm.ppf(P, 1)], atol=1e-9)


def test_an_envelope_follows_whichever_candidate_is_outermost():
    cdfs = np.array([stats.norm.cdf(X), stats.norm.cdf(X, 0.5, 2)])
    box = rua.PBox.envelope([EARLY, rua.Normal(mean=0.5, std=2)])
    assert_allclose(box.cdf(X), [cdfs.min(axis=0), cdfs.max(axis=0)], rtol=1e-10)


def test_cdfs_given_as_functions_are_enclosed_closely():
    left, right = rua.PBox(lower=np.square, upper=np.sqrt, low=0, high=1).icdf(P)
    for slack in (P**2 - left, right - np.sqrt(P)):
        assert np.all((slack >= -1e-12) & (slack <= 1e-4))


def test_belief_and_plausibility_add_up_the_masses():
    assert_allclose(EVIDENCE.cdf([-1, 0, 2, 3, 4]), [[0, 0, 0.5, 0.7, 1], [0, 0.5, 0.8, 1, 1]])
    assert np.isnan(EVIDENCE.icdf([np.nan, -1, 2])).all()
    assert_allclose(EVIDENCE.sf(2.5), [0.2, 0.5])
    assert_allclose(EVIDENCE.icdf([0.4, 0.6, 0.9]), [[0, 1, 3], [2, 3, 4]])


@given(st.floats(0, 1), st.floats(0, 1))
def test_the_cuts_of_a_fuzzy_number_are_nested(a, b):
    number = rua.Fuzzy(1, rua.Interval(2, 3), 7)
    wide, narrow = number.cut(min(a, b)), number.cut(max(a, b))
    assert 1 <= wide.low <= narrow.low <= 2 and 3 <= narrow.high <= wide.high <= 7
    assert_allclose([wide.low, wide.high], [1 + min(a, b), 7 - 4 * min(a, b)])


def test_every_cut_has_the_shape_of_the_peak():
    assert_allclose(rua.Fuzzy(0, [0.1, 0.2], 1).cut(0).high, np.ones(2), strict=True)


def test_the_box_fills_an_ellipsoid_and_reaches_its_surface():
    matrix = np.array([[2.0, 1.2], [1.2, 1.0]])
    box = Box(rua.Inputs({"y": rua.Ellipsoid([1, -1], matrix=matrix)}))
    places = box.spread(as_stream(0), 64)
    y = box.thetas(places)["y"] - [1, -1]
    radii = np.sqrt(np.einsum("ni,ij,nj->n", y, matrix, y))
    assert_allclose(radii, np.abs(2 * places - 1).max(axis=1), atol=1e-12)
    assert radii.max() == pytest.approx(1) and radii.min() == 0


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: rua.PBox(lower=EARLY, upper=LATE), "must not exceed"),
        (lambda: rua.PBox(lower=np.square, upper=np.sqrt), "needs its range"),
        (lambda: rua.PBox(lower=float, upper=np.sqrt, low=0, high=1), "must take an array"),
        (lambda: rua.PBox(lower=np.cos, upper=np.sqrt, low=0, high=1), "never fall"),
        (lambda: rua.PBox(lower=np.square, upper=np.sqrt, low=0, high=0.5), "must reach 1"),
        (lambda: rua.PBox.envelope([rua.Normal(mean=rua.Interval(0, 1), std=1)]), "fully known"),
        (lambda: rua.DempsterShafer([(0, 1), (1, 2)], [0.5, 0.6]), "add up to 1"),
        (lambda: rua.DempsterShafer([(2, 1)]), "low <= high"),
        (lambda: rua.Fuzzy(0, 3, 2), "low <= peak <= high"),
        (lambda: rua.Ellipsoid([0, 0], matrix=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: rua.Ellipsoid([0, 0], radii=[1, 2, 3]), "2 radii"),
    ],
)
def test_faulty_statements_are_refused(make, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        rua.Inputs({"x": make()})


@pytest.mark.parametrize(
    "variable",
    [EVIDENCE, rua.Normal(mean=rua.Fuzzy(0, 1, 2), std=1), rua.Ellipsoid([0, 0], radii=1)],
)
@pytest.mark.parametrize("verb", [rua.failure_probability, rua.failure_distribution])
def test_limits_are_never_taken_for_a_prior(variable, verb):
    with pytest.raises(rua.InputError, match="Use failure_bounds"):
        verb(lambda x: x["x"], rua.Inputs({"x": variable}))

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special as scipy_special

from rua_jax.kernels import special, tails

SCORES = np.linspace(-37, 37, 7401)


def test_log_agrees_with_the_c_library():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 10_000), np.linspace(0.5, 2, 10_000)])
    assert_allclose(special.log(x), np.log(x), rtol=1e-15)


def test_log_at_the_edges():
    x = np.array([0.0, -1.0, np.inf, -np.inf, np.nan, 1.0])
    assert_array_equal(special.log(x), [-np.inf, np.nan, np.inf, np.nan, np.nan, 0.0])


def test_log1p():
    x = np.concatenate([np.geomspace(1e-20, 1e3, 500), -np.geomspace(1e-20, 0.9, 500)])
    assert_allclose(special.log1p(x), np.log1p(x), rtol=2e-14)


@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        (special.ndtr, scipy_special.ndtr),
        (special.log_ndtr, scipy_special.log_ndtr),
        (special.log_log_ndtr, lambda u: np.log(-scipy_special.log_ndtr(u))),
    ],
)
def test_normal_tails_and_their_slopes(ours, reference):
    # Rounding u^2 / 2 alone costs 1e-13 at u = 37.
    assert_allclose(
        ours(SCORES),
        reference(SCORES),
        rtol=1e-12,
        atol=0 if ours is not special.log_log_ndtr else 1e-14,
    )
    u = np.array([-20.0, -3.0, 0.0, 0.5, 3.0])
    differences = (reference(u + 1e-6) - reference(u - 1e-6)) / 2e-6
    assert_allclose(jax.vmap(jax.grad(ours))(u), differences, rtol=1e-6)


def test_normal_cdf_at_infinity():
    assert_array_equal(special.ndtr(np.array([-np.inf, np.inf])), [0, 1])
    assert_array_equal(special.log_ndtr(np.array([-np.inf, np.inf])), [-np.inf, 0])


def test_normal_from_log_tails_beyond_underflow():
    u = np.array([-300.0, -47.0, -1.0, 0.0, 2.0, 47.0, 300.0])
    found = tails.normal_from_log_tails(scipy_special.log_ndtr(u), scipy_special.log_ndtr(-u))
    assert_allclose(found, u, rtol=1e-13, atol=5e-14)

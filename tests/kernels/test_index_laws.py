import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from rua_jax.kernels.index_laws import ShiftedLognormal, WeightedSample

LEVELS = np.array([1e-6, 0.05, 0.5, 0.9, 0.999])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shape", [0.01, 0.3, 0.9])
def test_the_shifted_lognormal_is_scipys_or_its_mirror_image(sign, shape):
    exact = stats.lognorm(shape, loc=-3.0, scale=2.0)
    mean, variance, skewness = exact.stats("mvs")
    law = ShiftedLognormal(sign * mean, variance**0.5, sign * skewness)
    points = sign * (exact.ppf(LEVELS) if sign > 0 else exact.isf(LEVELS))
    assert_allclose(law.quantile(LEVELS), points, rtol=1e-9)
    assert_allclose(law.cdf(points), LEVELS, rtol=1e-7)
    assert_allclose(law.pdf(points), exact.pdf(sign * points), rtol=1e-7)
    assert law.quantile((1 - sign) / 2) == pytest.approx(-3.0 * sign)
    assert law.pdf(-4 * sign) == 0 and law.cdf(-4 * sign) == (1 - sign) / 2
    by_quadrature = integrate.quad(lambda p: stats.norm.sf(sign * exact.ppf(p)), 0, 1)[0]
    assert law._pf_moment(1) == pytest.approx(by_quadrature, rel=1e-6)


@given(st.floats(-1e-7, 1e-7))
@example(1e-313)
def test_it_passes_smoothly_through_the_normal_distribution(skewness):
    law, normal = ShiftedLognormal(6.0, 1.5, skewness), stats.norm(6.0, 1.5)
    points = normal.ppf(LEVELS)
    assert_allclose(law.quantile(LEVELS), points, atol=1e-6)
    assert_allclose(law.cdf(points), LEVELS, rtol=1e-5)
    assert_allclose(law.pdf(points), normal.pdf(points), rtol=1e-5)
    assert law._pf_moment(1) == pytest.approx(stats.norm.sf(6 / np.hypot(1, 1.5)), rel=1e-5)


def test_weighted_samples_keep_two_modes_apart():
    def density(x):
        return 0.3 * stats.norm.pdf(x, 1, 0.2) + 0.7 * stats.norm.pdf(x, 4, 0.3)

    values = np.linspace(-1, 7, 40_001)
    law = WeightedSample.of(values, density(values))
    assert law.mean == pytest.approx(3.1) and law.cdf(2.3) == pytest.approx(0.3)
    assert law.quantile(0.65) == pytest.approx(4.0, abs=1e-6)
    assert_allclose(law.pdf([1.0, 4.0]), density(np.array([1.0, 4.0])), rtol=0.05)
    assert law.pdf(2.4) < 0.02
    assert integrate.trapezoid(law.pdf(values), values) == pytest.approx(1, abs=1e-3)

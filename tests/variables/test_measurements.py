"""The likelihood of measured inputs, against SciPy, quadrature and differentiated CDFs."""

import decimal
import itertools

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import rua_jax as rua
from rua_jax import Interval, LogNormal, Normal
from rua_jax.variables import joint
from rua_jax.variables.measurements import Measurements, read_measurements

NAN = np.nan
UNIT = Normal(mean=0, std=1)
SHIFTED = Normal(mean=Interval(-1, 1), std=1)


@eqx.filter_jit
def evaluate(measurements, inputs, thetas):
    def one(theta):
        return measurements.log_likelihood(inputs, joint.prepare(inputs, theta))

    return jax.vmap(one)(thetas)


def likelihood(inputs, thetas, *batches):
    """For each of the thetas, which are given as a list of values for each unknown."""
    measurements = Measurements(inputs, [read_measurements(inputs, data) for data in batches])
    thetas = {name: np.array(values, float) for name, values in thetas.items()}
    return np.asarray(evaluate(measurements, inputs, thetas))


def with_gaps(rng, rows, share=0.3):
    return np.where(rng.random(rows.shape) < share, NAN, rows)


def by_subset(log_density, rows):
    """The sum over rows of `log_density(values, kept)`."""
    masks = ~np.isnan(rows)
    return sum(log_density(row[m], m) for row, m in zip(rows, masks, strict=True) if m.any())


def normal_rows(rows, mean, covariance):
    return by_subset(
        lambda x, m: stats.multivariate_normal.logpdf(x, mean[m], covariance[np.ix_(m, m)]), rows
    )


TRIO = rua.Inputs(
    {
        "a": Normal(mean=Interval(-1, 1), std=Interval(0.1, 3)),
        "other": UNIT,
        "b": LogNormal.from_log(log_mean=0.5, log_std=0.3),
        "c": UNIT,
    },
    copula=rua.GaussianCopula(
        {("other", "c"): 0.2, ("a", "b"): Interval(-1, 1), ("c", "b"): -0.3, ("a", "c"): 0.1}
    ),
)
TRIO_THETAS = {"a.mean": [0.2, -0.5], "a.std": [1.5, 0.7], "corr(a,b)": [0.6, -0.4]}


def trio_data(rows):
    return {"a": rows[:, 0], "b": np.exp(rows[:, 1]), "c": rows[:, 2]}


def trio_truth(rows):
    for mean, std, r in zip(*TRIO_THETAS.values(), strict=True):
        matrix, scales = np.array([[1, r, 0.1], [r, 1, -0.3], [0.1, -0.3, 1]]), [std, 0.3, 1]
        density = normal_rows(rows, np.array([mean, 0.5, 0]), matrix * np.outer(scales, scales))
        yield density - np.nansum(rows[:, 1])


def test_normal_and_lognormal_variables_with_missing_cells(rng):
    rows = with_gaps(rng, rng.normal(size=(60, 3)))
    rows[0] = 35, -9, 8
    found = likelihood(TRIO, TRIO_THETAS, trio_data(rows))
    np.testing.assert_allclose(found, list(trio_truth(rows)), rtol=1e-12)


@settings(max_examples=15)
@given(st.permutations(range(40)), st.integers(1, 39))
def test_row_order_and_batches_do_not_matter(order, cut):
    rng = np.random.default_rng(1)
    rows = with_gaps(rng, rng.normal(size=(40, 3)))
    rows[:, 0] = rng.normal(size=40)
    parts = np.split(rows[list(order)], [cut])
    found = likelihood(TRIO, TRIO_THETAS, *map(trio_data, parts))
    np.testing.assert_allclose(found, likelihood(TRIO, TRIO_THETAS, trio_data(rows)), rtol=1e-12)


def test_no_batches_have_a_likelihood_of_one():
    assert likelihood(TRIO, TRIO_THETAS).tolist() == [0, 0]


@pytest.mark.thorough
def test_more_correlated_variables_than_are_unrolled(rng):
    names = "abcdefg"
    inputs = rua.Inputs(
        dict.fromkeys(names, UNIT) | {"a": SHIFTED},
        correlation=dict.fromkeys(itertools.pairwise(names), 0.4),
    )
    rows = with_gaps(rng, rng.normal(size=(12, 7)))
    matrix = np.eye(7) + 0.4 * (np.eye(7, k=1) + np.eye(7, k=-1))
    found = likelihood(inputs, {"a.mean": [0.3]}, dict(zip(names, rows.T, strict=True)))
    np.testing.assert_allclose(found, normal_rows(rows, 0.3 * np.eye(7)[0], matrix), rtol=1e-12)


def test_a_pearson_correlation_of_one_is_not_valid():
    inputs = rua.Inputs({"a": UNIT, "b": UNIT}, correlation={("a", "b"): Interval(-1, 1)})
    found = likelihood(inputs, {"corr(a,b)": [0.5, 1, -1.2]}, {"a": 1, "b": 2})
    truth = stats.multivariate_normal.logpdf([1, 2], cov=[[1, 0.5], [0.5, 1]])
    np.testing.assert_allclose(found, [truth, NAN, NAN])


@pytest.mark.thorough
@pytest.mark.parametrize("first", [UNIT, LogNormal(mean=2, std=3), rua.Gumbel(mean=5, std=2)])
def test_the_short_cuts_to_nataf_s_parameter_agree_with_the_grid(first):
    second = LogNormal(mean=1, std=0.8)

    def both(pearson):
        arguments = first, second, pearson, (first._native(), second._native())
        return joint._score_correlation(*arguments), joint.copula_parameter(*arguments)[0]

    short, grid = jax.jit(jax.vmap(both))(np.array([-0.95, -0.3, 0, 0.6, 0.999]))
    np.testing.assert_allclose(short, grid, atol=1e-12)
    assert np.isnan(short).tolist() == [True, False, False, False, True]


@pytest.mark.thorough
def test_nataf_with_a_missing_cell_integrated_by_quadrature():
    inputs = rua.Inputs(
        {"u": rua.Uniform(low=0, high=Interval(1, 3)), "v": rua.Uniform(low=0, high=1), "w": UNIT},
        correlation={("u", "v"): 0.5, ("v", "w"): 0.3},
    )
    uv, vw = 2 * np.sin(np.pi * 0.5 / 6), 0.3 * np.sqrt(np.pi / 3)
    normal = stats.multivariate_normal(cov=[[1, uv, 0], [uv, 1, vw], [0, vw, 1]])

    def density(u, v, w):
        z = special.ndtri([u / 2, v])
        return normal.pdf([*z, w]) / stats.norm.pdf(z).prod() / 2

    truth = density(1.5, 0.2, 0.4) * integrate.quad(lambda w: density(0.3, 0.6, w), -9, 9)[0]
    data = {"u": [1.5, 0.3], "v": [0.2, 0.6], "w": [0.4, None]}
    found = likelihood(inputs, {"u.high": [2, 1.4]}, data)
    np.testing.assert_allclose(found, [np.log(truth), -np.inf], rtol=1e-7)


def test_independent_variables_of_many_kinds_and_lengths(rng):
    steps = rua.Staircase(low=0, high=2, mean=1, variance=1 / 3, skewness=0, kurtosis=1.8, bins=5)
    inputs = rua.Inputs(
        {
            "cut": rua.Truncated(SHIFTED, low=0),
            "load": rua.Gumbel.from_location_scale(location=np.arange(2.0), scale=Interval(1, 3)),
            "size": Normal(mean=np.arange(3.0), std=2),
            "steps": steps,
            "numpyro": dist.InverseGamma(3.0, 2.0),
        }
    )
    data = {
        "cut": np.append(rng.random(300), 0),
        "load": with_gaps(rng, rng.normal(size=(20, 2))),
        "size": [0.5, None, 1.5],
        "steps": [0.1, 2],
        "numpyro": 0.7,
    }
    truth = (
        stats.truncnorm.logpdf(data["cut"], -0.4, np.inf, 0.4).sum()
        + np.nansum(stats.gumbel_r.logpdf(data["load"], [0, 1], 2))
        + stats.norm.logpdf([0.5, 1.5], [0, 2], 2).sum()
        + 2 * np.log(0.5)
        + stats.invgamma.logpdf(0.7, 3, scale=2)
    )
    found = likelihood(inputs, {"cut.mean": [0.4], "load.scale": [2]}, data)
    np.testing.assert_allclose(found, truth, rtol=1e-9)


@pytest.mark.thorough
def test_a_vector_with_dependent_elements(rng):
    mean, covariance = np.arange(3.0), np.array([[2, 0.6, 0.1], [0.6, 1, -0.4], [0.1, -0.4, 3]])
    signs = np.array([1.0, -1.0, 1.0])
    steps = [dist.transforms.AffineTransform(0.0, signs), dist.transforms.ExpTransform()]
    vector = dist.TransformedDistribution(dist.MultivariateNormal(mean, covariance), steps)
    inputs, rows = rua.Inputs({"v": vector, "a": SHIFTED}), with_gaps(rng, rng.normal(size=(9, 3)))
    found = likelihood(inputs, {"a.mean": [0]}, {"v": np.exp(signs * rows), "a": 0})
    truth = normal_rows(rows, mean, covariance) - np.nansum(signs * rows) + stats.norm.logpdf(0)
    np.testing.assert_allclose(found, truth, rtol=1e-12)


def test_a_conditional_variable_in_a_gaussian_copula(rng):
    inputs = rua.Inputs(
        {
            "slope": Interval(0, 3),
            "one": 1.0,
            "y": Normal(mean=lambda x: x["slope"] * x["x"], std=lambda x: x["slope"] - x["one"]),
            "x": UNIT,
            "w": UNIT,
        },
        copula=rua.GaussianCopula({("x", "y"): 0.5, ("y", "w"): -0.3}),
    )
    rows = with_gaps(rng, rng.normal(size=(14, 3)))
    rows[np.isnan(rows[:, 0]), 1] = NAN
    mixing = np.array([[1, 0, 0], [2.5, 1.5, 0], [0, 0, 1]])
    covariance = mixing @ np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]]) @ mixing.T
    found = likelihood(inputs, {"slope": [2.5, 0.5]}, dict(zip("xyw", rows.T, strict=True)))
    np.testing.assert_allclose(found, [normal_rows(rows, np.zeros(3), covariance), NAN])


def test_only_the_conditionals_of_measured_variables_are_called():
    calls = []
    inputs = rua.Inputs({"a": SHIFTED, "y": Normal(mean=lambda x: calls.append(1) or 0, std=1)})
    calls.clear()
    found = likelihood(inputs, {"a.mean": [0]}, {"a": 0, "y": NAN})
    assert not calls
    np.testing.assert_allclose(found, stats.norm.logpdf(0))


CDFS = {
    "clayton": lambda t, p: (sum(u**-t for u in p) - len(p) + 1) ** (-1 / t),
    "gumbel": lambda t, p: (-(sum((-u.ln()) ** t for u in p) ** (1 / t))).exp(),
    "frank": lambda t, p: (
        -(1 + ((-t * p[0]).exp() - 1) * ((-t * p[1]).exp() - 1) / ((-t).exp() - 1)).ln() / t
    ),
}


def differentiated(family, theta, z, digits=60):
    """The log of the CDF's mixed difference quotient, in arithmetic with many digits."""
    with decimal.localcontext(prec=digits):
        tails = [decimal.Decimal(special.log_ndtr(-abs(score))).exp() for score in z]
        p = np.array(
            [1 - tail if score > 0 else tail for tail, score in zip(tails, z, strict=True)]
        )
        steps = np.array(tails) / 10**8
        total = sum(
            int(np.prod(signs)) * CDFS[family](decimal.Decimal(theta), p + steps * signs)
            for signs in itertools.product((1, -1), repeat=len(z))
        )
        return float((total / np.prod(2 * steps)).ln())


def test_clayton_s_copula_of_each_measured_subset(rng):
    copula = rua.ClaytonCopula("d", "c", "b", "a", tau=Interval(0, 1))
    inputs = rua.Inputs(dict.fromkeys("abcd", UNIT), copula=copula)
    rows = with_gaps(rng, rng.normal(size=(12, 3)))
    data = dict(zip("abc", rows.T, strict=True))
    independent = np.nansum(stats.norm.logpdf(rows))
    truth = independent + by_subset(lambda z, _: differentiated("clayton", 2, z), rows)
    found = likelihood(inputs, {"tau(d,c,b,a)": [0.5, 0]}, data)
    np.testing.assert_allclose(found, [truth, independent], rtol=1e-11)


@pytest.mark.parametrize(
    ("family", "thetas", "far"),
    [
        (rua.ClaytonCopula, [1e-9, 3, 0], [(-35, -34.9), (-8, -9), (9, 0.5)]),
        (rua.GumbelCopula, [1 + 1e-9, 3, 1], [(-35, -30), (20, 20.1), (9, 8)]),
        (rua.FrankCopula, [-7, 30, 0], [(-12, 9), (8, 8)]),
    ],
)
def test_archimedean_densities_in_the_middle_and_far_out(family, thetas, far):
    z, name = np.array([(0.3, -1.2), (2, 1.5), *far]), family.__name__[:-6].lower()
    copula = family("a", "b", theta=thetas[1])
    density = jax.jit(jax.vmap(lambda t: copula._log_density(list(z.T), np.ones(2, bool), t)))
    found = density(np.array(thetas, float))
    truth = [[differentiated(name, theta, point, 150) for point in z] for theta in thetas[:2]]
    np.testing.assert_allclose(found, [*truth, np.zeros(len(z))], rtol=1e-10, atol=1e-10)


def test_student_s_copula_of_each_measured_subset(rng):
    copula = rua.StudentCopula({("c", "a"): 0.5, ("a", "b"): -0.3}, df=Interval(1, 1e4))
    inputs = rua.Inputs(dict.fromkeys("abc", UNIT), copula=copula)
    matrix = np.array([[1, -0.3, 0.5], [-0.3, 1, 0], [0.5, 0, 1]])
    rows = with_gaps(rng, rng.normal(size=(12, 3)))
    rows[:2] = (35, -8, 29), (27, NAN, -33)

    def truth(df):
        def t_of(z):
            def gap(log_t):
                return np.log(max(special.stdtr(df, -np.exp(log_t)), 1e-305)) - target

            target = special.log_ndtr(-abs(z))
            return np.sign(z) * np.exp(optimize.brentq(gap, -20, 300, xtol=1e-14))

        def density(z, kept):
            t = np.array([t_of(score) for score in z])
            together = stats.multivariate_t.logpdf(t, shape=matrix[np.ix_(kept, kept)], df=df)
            return together + (stats.norm.logpdf(z) - stats.t.logpdf(t, df)).sum()

        return by_subset(density, rows)

    dfs = [2.5, 40, 5000]
    found = likelihood(inputs, {"copula.df": dfs}, dict(zip("abc", rows.T, strict=True)))
    np.testing.assert_allclose(found, [truth(df) for df in dfs], rtol=1e-10)


def log_tail_by_quadrature(reference, x, side):
    peak, step = reference.logpdf(x), 1e-7 * abs(x)
    length = step / abs(reference.logpdf(x + step) - peak)
    nodes, weights = special.roots_laguerre(24)
    ratios = np.exp(reference.logpdf(x + side * length * nodes) - peak + nodes)
    return peak + np.log(length * weights @ ratios)


@pytest.mark.parametrize(
    ("variable", "reference", "points"),
    [
        (rua.Gamma.from_shape_scale(shape=4e3, scale=1), stats.gamma(4e3), [1e3, 3e3, 6.6e3, 9e3]),
        (rua.Beta(alpha=3e3, beta=5e3), stats.beta(3e3, 5e3), [0.1, 0.3, 0.55, 0.7]),
        (rua.Gumbel.from_location_scale(location=0, scale=1), stats.gumbel_r(), [-9, 40, 5e3]),
    ],
)
def test_normal_scores_far_out(variable, reference, points):
    found = jax.jit(lambda x: variable._to_normal(x, variable._native()))(np.array(points, float))
    sides = np.sign(points - reference.mean())
    tails = [log_tail_by_quadrature(reference, *pair) for pair in zip(points, sides, strict=True)]
    np.testing.assert_allclose(found, -sides * special.ndtri_exp(tails), rtol=1e-10)


@pytest.mark.thorough
def test_a_staircase_of_unknown_moments_in_a_copula():
    steps = rua.Staircase(low=0, high=1, variance=0.03, skewness=0, kurtosis=2.5, bins=20)
    inputs = rua.Inputs({"s": steps, "a": UNIT}, copula=rua.GaussianCopula({("s", "a"): 0.5}))
    known = steps._with(steps.parameters | {"mean": np.array(0.48)})
    s, a = np.array([0.33, 0.61]), np.array([-1.0, 0.2])
    z = special.ndtri(known.cdf(s))
    truth = (known.log_prob(s) + stats.norm.logpdf(a, 0.5 * z, 0.75**0.5)).sum()
    found = likelihood(inputs, {"s.mean": [0.48, 0.001]}, {"s": s, "a": a})
    np.testing.assert_allclose(found, [truth, NAN], rtol=1e-9)


def test_data_of_a_similar_size_compile_nothing(compilations, rng):
    inputs = rua.Inputs({"a": SHIFTED, "e": rua.Exponential(rate=Interval(1, 2))})
    for rows in (20, 33, 64):
        before, data = len(compilations), {"a": rng.random(rows), "e": rng.random(rows)}
        likelihood(inputs, {"a.mean": [0], "e.rate": [1]}, data)
    assert len(compilations) == before

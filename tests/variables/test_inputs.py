import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rua_jax as rua
from tests.statistics import assert_mean

N = 50_000
NORMAL = rua.Normal(mean=0, std=1)


def test_unknowns_are_named_by_their_path():
    inputs = rua.Inputs(
        {
            "span": 5.0,
            "load": rua.Gumbel(mean=50, std=10),
            "wear": rua.Interval(0.0, 0.2),
            "grade": rua.LogNormal(mean=rua.Interval(180, 220), std=40),
            "strength": rua.LogNormal(mean=lambda x: x["grade"], std=5),
            "snow": rua.Normal(mean=rua.Normal(mean=35, std=rua.Interval(1, 2)), std=7),
            "k1": rua.Staircase(low=0, high=3, mean=1, variance=rua.Interval(0.1, 0.2)),
            "k2": rua.Truncated(rua.Normal(mean=rua.Interval(0, 1), std=1), low=0),
        },
        correlation={("load", "snow"): 0.3},
        copula=rua.GaussianCopula.unknown("k1", "k2"),
    )
    assert inputs.unknowns == (
        "wear",
        "grade.mean",
        "snow.mean.std",
        "snow.mean",
        "k1.variance",
        "k1.skewness",
        "k1.kurtosis",
        "k2.mean",
        "corr(k1,k2)",
    )
    assert "'load': Gumbel(mean=50, std=10)" in repr(inputs)
    with pytest.raises(rua.InputError, match=r"wear.*calibrate.*failure_distribution"):
        inputs.sample(10)


def test_vector_and_conditional_variables_in_any_order():
    inputs = rua.Inputs(
        {
            "parts": rua.Normal(mean=lambda x: x["batch"] * x["sizes"], std=0.5),
            "batch": rua.Normal(mean=10, std=1),
            "sizes": [1, 2, 3],
            "field": rua.Gumbel(mean=np.arange(6).reshape(2, 3), std=1),
        }
    )
    x = jax.device_get(inputs.sample(N))
    assert [x[name].shape[1:] for name in inputs] == [(3,), (), (3,), (2, 3)]
    noise = (x["parts"] - x["batch"][:, None] * [1, 2, 3]) / 0.5
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
    assert_mean(noise[:, 0] * noise[:, 1], 0)
    for k, column in enumerate(x["field"].reshape(N, 6).T):
        assert_mean(column, k)


@pytest.mark.parametrize("pearson", [-0.5, 0.5, 0.999])
def test_nataf_gives_the_pearson_correlation(pearson):
    variables = {"h": rua.Gumbel(mean=50, std=10), "v": rua.Gumbel(mean=40, std=8)}
    x = rua.Inputs(variables, correlation={("h", "v"): pearson}).sample(N)
    assert_mean(((x["h"] - 50) / 10 - (x["v"] - 40) / 8) ** 2 / 2, 1 - pearson)


@pytest.mark.parametrize("size", [3, 9])
def test_the_copula_correlates_normal_scores(size):
    names = [f"x{k}" for k in range(size)]
    pairs = {
        (a, b): 0.6 ** (j - i) for i, a in enumerate(names) for j, b in enumerate(names) if i < j
    }
    inputs = rua.Inputs(
        dict.fromkeys(names, rua.Exponential(rate=1)), copula=rua.GaussianCopula(pairs)
    )
    scores = {name: stats.norm.isf(np.exp(-x)) for name, x in inputs.sample(N).items()}
    for (a, b), expected in pairs.items():
        assert_mean(scores[a] * scores[b], expected)


def test_samples_are_differentiable_through_nataf():
    def second(pearson):
        pair = {"a": NORMAL, "b": rua.Normal(mean=0, std=2)}
        return rua.Inputs(pair, correlation={("a", "b"): pearson}).sample(5)["b"]

    a, b = rua.Inputs({"a": NORMAL, "b": NORMAL}).sample(5).values()
    assert_allclose(jax.jit(jax.jacrev(second))(0.6), 2 * (a - 0.75 * b), rtol=1e-9)


def test_keys(unit_normal):
    first = unit_normal.sample(4, key=7)["x"]
    for same in (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7), jnp.array(7)):
        assert_array_equal(unit_normal.sample(4, key=same)["x"], first)
    assert not np.any(unit_normal.sample(4, key=8)["x"] == first)
    for bad in (0.5, "7", None, jax.random.split(jax.random.key(0))):
        with pytest.raises(rua.InputError, match="key must be"):
            unit_normal.sample(4, key=bad)


def test_a_conditional_parameter_out_of_range_is_reported():
    inputs = rua.Inputs({"a": NORMAL, "b": rua.Normal(mean=0, std=lambda x: x["a"])})
    with pytest.raises(rua.InputError, match=r"out of its range in \d+ of 100 .* a = -"):
        inputs.sample(100)


THREE = dict.fromkeys("abc", NORMAL)
CONTRADICTION = {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}


@pytest.mark.parametrize(
    ("variables", "options", "complaint"),
    [
        ({}, {}, "mapping from names"),
        (THREE, {"correlation": CONTRADICTION}, "a, b, c .* positive definite"),
        (THREE, {"copula": rua.GaussianCopula(CONTRADICTION)}, "a, b, c .* positive definite"),
        (THREE, {"correlation": {("a", "b"): 1.2}}, r"corr\(a,b\) must lie in \(-1, 1\)"),
        (THREE, {"correlation": {("a", "b"): 0.2, ("b", "a"): 0.3}}, "given twice"),
        (THREE, {"correlation": {("a", "a"): 0.2}}, "two different names"),
        (THREE, {"correlation": np.eye(3)}, "Give correlations as"),
        (
            {"load": NORMAL, "b": NORMAL},
            {"correlation": {("laod", "b"): 0.2}},
            "Did you mean 'load'",
        ),
        ({"a": 1.0, "b": NORMAL}, {"correlation": {("a", "b"): 0.2}}, "single random variable"),
        (
            dict.fromkeys("ab", rua.LogNormal(mean=1, std=2)),
            {"correlation": {("a", "b"): -0.5}},
            r"corr\(a,b\) must lie in \(-0.2, 1\)",
        ),
        (
            {"a": rua.StudentT(df=2), "b": NORMAL},
            {"correlation": {("a", "b"): 0.2}},
            "finite variances",
        ),
        (
            {"a": NORMAL, "b": rua.Normal(mean=lambda x: x["a"], std=1)},
            {"correlation": {("a", "b"): 0.2}},
            "b is conditional",
        ),
        (
            {"grade": NORMAL, "b": rua.Normal(mean=lambda x: x["grad"], std=1)},
            {},
            "Did you mean 'grade'",
        ),
        (
            {
                "a": rua.Normal(mean=lambda x: x["b"], std=1),
                "b": rua.Normal(mean=lambda x: x["a"], std=1),
            },
            {},
            "a -> b -> a",
        ),
        ({"a": lambda x: 1.0}, {}, "not a variable"),
        (
            {"a": rua.Normal(mean=rua.Interval(0, 1), std=1), "a.mean": rua.Interval(0, 1)},
            {},
            "names both",
        ),
    ],
)
def test_bad_statements(variables, options, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        rua.Inputs(variables, **options)

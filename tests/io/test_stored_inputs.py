import json
import operator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions import transforms

import rua_jax as rua
from rua_jax import InputError, Interval, Normal
from rua_jax.io import formulas, stored_inputs
from rua_jax.io.stored_inputs import inputs_from_record, inputs_record, lost_functions
from rua_jax.variables import joint, unknowns

UNIT = Normal(mean=0, std=1)
OPEN = Normal(mean=Interval(0, 1), std=1)


def reloaded(inputs):
    return inputs_from_record(json.loads(json.dumps(inputs_record(inputs), sort_keys=True)))


def assert_round_trip(inputs):
    loaded = reloaded(inputs)
    assert loaded.unknowns == inputs.unknowns
    assert jax.tree.structure(loaded) == jax.tree.structure(inputs)
    for first, second in zip(*map(jax.tree.leaves, (inputs, loaded)), strict=True):
        assert (first.shape, first.tobytes()) == (second.shape, second.tobytes())


def drawn(inputs):
    blocks = inputs._blocks()
    z = np.linspace(-1, 0.7, sum(block.size for block in blocks))

    def draw(z, u):
        theta, weight = unknowns.theta_from_normal(blocks, z)
        return theta, weight, *joint.sample_from_normal(inputs, joint.prepare(inputs, theta), u)

    return jax.device_get(jax.jit(draw)(z, np.linspace(0.9, -0.4, joint.dimension(inputs))))


def test_every_family():
    prior = rua.Gamma.from_shape_scale(shape=Interval(1, 2), scale=rua.Exponential(rate=OPEN))
    chain = [transforms.SoftplusTransform(), transforms.SigmoidTransform()]
    by_moments = (Normal, rua.LogNormal, rua.Gumbel, rua.Weibull, rua.Frechet, rua.Gamma, rua.Beta)
    variables = [
        *(0.1 + 0.2, -0.0, [[1, np.inf]], Interval([0, 1], 2)),
        *(family(mean=0.5, std=0.1) for family in by_moments),
        *(f.from_shape_scale(shape=3, scale=prior) for f in (rua.Weibull, rua.Frechet)),
        rua.LogNormal.from_log(log_mean=[0, 1], log_std=prior),
        rua.Gumbel.from_location_scale(location=OPEN, scale=prior),
        rua.Beta(alpha=2, beta=prior, high=3),
        rua.Triangular(low=0, mode=Interval(0, 1), high=1),
        rua.StudentT(df=prior),
        rua.Truncated(rua.Truncated(rua.Uniform(low=OPEN, high=9), high=prior), low=OPEN),
        rua.Staircase(low=0, high=1),
        rua.Staircase(
            low=0,
            high=2,
            mean=1,
            kurtosis=Interval(2, 4),
            bins=9,
            objective="entropy",
            prior="uniform",
        ),
        *(f(1.0, 2.0) for f in (dist.Cauchy, dist.Laplace, dist.Logistic, dist.LogUniform)),
        *(dist.HalfNormal(2.0), dist.HalfCauchy(2.0), dist.Normal(0.0, 1.0).expand([2])),
        dist.TransformedDistribution(dist.Normal(0.0, 1.0), chain),
        rua.Truncated(dist.InverseGamma(2.0, 3.0), high=Interval(4, 5)),
        dist.MultivariateNormal(np.zeros(2), scale_tril=np.array([[1, 0], [0.5, 2]])),
    ]
    inputs = rua.Inputs({f"x/{-k}": variable for k, variable in enumerate(variables)})
    assert_round_trip(inputs)
    assert lost_functions(inputs) == []
    rebuilt_by_jax = jax.tree.map(np.asarray, inputs)
    assert rebuilt_by_jax.unknowns != inputs.unknowns
    assert_round_trip(rebuilt_by_jax)


@pytest.mark.parametrize(
    "copula",
    [
        rua.GaussianCopula({("c", "a"): 0.3, ("a", "b"): Interval(0, 0.5)}),
        rua.GaussianCopula.unknown("c", "a", "b"),
        rua.StudentCopula({("b", "a"): OPEN, ("c", "b"): 0.1}, df=4),
        rua.StudentCopula.unknown("c", "b", "a"),
        rua.ClaytonCopula.unknown("b", "c", "a"),
        rua.GumbelCopula("b", "a", theta=2),
        rua.FrankCopula("a", "c", tau=rua.Beta(alpha=2, beta=2)),
    ],
)
def test_dependence(copula):
    pearson = {("f", "d"): 0.2, ("d", "e"): Interval(0, 0.3), ("e", "f"): Normal(mean=0, std=0.1)}
    assert_round_trip(rua.Inputs(dict.fromkeys("fedcba", OPEN), correlation=pearson, copula=copula))


NUMBERS = st.floats(1e-300, 1e300) | st.lists(st.floats(1e-9, 1e9), min_size=2, max_size=2)
VALUES = st.recursive(
    NUMBERS | st.floats(1, 2).map(lambda low: Interval(low, 3)),
    lambda inner: (
        st.builds(Normal, mean=inner, std=inner)
        | st.builds(rua.Weibull.from_shape_scale, shape=inner, scale=inner)
    ),
    max_leaves=5,
)


@settings(max_examples=15)
@given(st.lists(VALUES, min_size=1, max_size=3), st.sampled_from(["x", " ", "größe/", "a.b"]))
def test_any_nesting_of_priors_under_any_names(values, stem):
    assert_round_trip(rua.Inputs({f"{stem}{9 - k}": value for k, value in enumerate(values)}))


def test_conditional_variables_give_the_same_bits():
    inputs = rua.Inputs(
        {
            "b": Normal(mean=lambda x: 0.9 * x["a"] + x["v"][-1] ** 2, std=Interval(1, 2)),
            "a": Normal(mean=OPEN, std=2),
            "v": Normal(mean=operator.itemgetter("a"), std=[1, 2]),
        }
    )
    loaded = reloaded(inputs)
    np.testing.assert_equal(drawn(loaded), drawn(inputs))
    assert inputs_record(loaded)["inputs"][2]["value"]["mean"] == {"variable": "a"}
    assert lost_functions(loaded) == []


def test_formulas_cover_the_usual_operations():
    def function(x):
        a, v = x["a"], x["v"]
        terms = [
            jnp.where((a > 0) & ~(a >= 2), jnp.sqrt(jnp.abs(a)) ** 1.5, -a / 3),
            jnp.clip(jnp.arctan(a), 0, 1) - jax.nn.softplus(a) * jax.nn.sigmoid(a),
            v @ np.array([1, 2, 3]) + (v[::-1] * jnp.arange(3)).mean() + v[::2].max(),
            jnp.array([1.0, 2.0])[(a > 1).astype(int)] + jnp.outer(v, v).T.ravel()[1],
        ]
        return jnp.concatenate([jnp.stack(terms), v[1:]])

    steps = formulas.formula_steps(function, {"unused": (), "a": (), "v": (3,)})
    assert [step["name"] for step in steps if step["do"] == "variable"] == ["a", "v"]


def test_a_formula_that_differs_from_its_function_is_not_kept(monkeypatch):
    monkeypatch.setitem(formulas._PLAIN, "exp", "expm1")
    steps = formulas.formula_steps(lambda x: jnp.exp(x["a"]), {"a": (2,)})
    assert steps == [{"do": "lost", "shape": [2]}]


def test_what_cannot_be_stored_is_nan_and_is_reported_with_its_readers():
    inputs = rua.Inputs(
        {
            "reader": Normal(mean=lambda x: jnp.where(x["sorted"][0] > 0, 1.0, 2.0), std=1),
            "v": Normal(mean=[0, 1], std=1),
            "sorted": Normal(mean=lambda x: jnp.sort(x["v"]), std=Interval(1, 2)),
            "foreign": rua.Truncated(OwnNormal(mean=[0, 1], std=1), low=Interval(0, 1)),
        }
    )
    loaded = reloaded(inputs)
    assert lost_functions(inputs) == lost_functions(loaded) == ["reader", "sorted", "foreign"]
    assert loaded.unknowns == inputs.unknowns
    assert inputs_record(loaded) == inputs_record(inputs)
    *_, x, broken = drawn(loaded)
    assert broken and np.isfinite(x["v"]).all()
    np.testing.assert_equal([x["sorted"], x["foreign"]], np.full((2, 2), np.nan))


class OwnNormal(Normal):
    pass


def test_a_lost_prior_or_partner_is_reported():
    own = OwnNormal(mean=0, std=0.1)
    inputs = rua.Inputs(
        {"a": Normal(mean=own, std=1), "b": own, "c": OPEN, "d": UNIT, "e": UNIT, "f": UNIT},
        correlation={("b", "c"): 0.3},
        copula=rua.FrankCopula("d", "e", tau=own),
    )
    assert lost_functions(reloaded(inputs)) == lost_functions(inputs) == list("abcde")


def test_a_record_that_reads_back_differently_stops_the_save(monkeypatch):
    monkeypatch.setitem(stored_inputs._NAMES, rua.Gamma, "LogNormal")
    with pytest.raises(InputError, match="would not read back"):
        inputs_record(rua.Inputs({"a": rua.Gamma(mean=1, std=1)}))


def test_kinds_without_priors_are_refused():
    with pytest.raises(InputError, match="a is stated by Fuzzy"):
        inputs_record(rua.Inputs({"a": Normal(mean=rua.Fuzzy(0, 1, 2), std=1)}))


# Never change this text: it stands for the records that users hold.
FIRST_FORMAT = """{"unknowns": ["b.std"], "correlation": [], "inputs": [
  {"name": "b", "value": {"distribution": "Normal", "std": {"interval": [1.0, 2.0]}, "mean":
    {"formula": [{"do": "variable", "name": "a"},
                 {"do": "constant", "value": 0.5, "type": "float64"},
                 {"do": "multiply", "on": [1, 0]}]}}},
  {"name": "a", "value": {"distribution": "Exp",
    "of": {"distribution": "Laplace", "location": 0.0, "scale": 2.0}}}]}"""


def test_a_record_of_the_first_format_still_reads():
    inputs = inputs_from_record(json.loads(FIRST_FORMAT))
    assert repr(inputs["a"]) == "Exp(Laplace(location=0, scale=2))"
    assert inputs["b"].parameters["mean"]({"a": 3.0}) == 1.5


@pytest.mark.parametrize(
    "change",
    [
        ("multiply", "load"),
        ("Laplace", "Levy"),
        ("[1, 0]", "[7, 0]"),
        ("float64", "object"),
        ("b.std", "b.mean"),
        ('"name": "b", ', ""),
        ("correlation", "extras"),
    ],
)
def test_a_malformed_record_is_an_input_error(change):
    with pytest.raises(InputError, match="stored inputs cannot be read"):
        inputs_from_record(json.loads(FIRST_FORMAT.replace(*change)))

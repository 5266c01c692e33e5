import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from benchmarks import gradient_problems as known
from tests.statistics import SIGMAS

NORMALS = rua.Inputs({"u": rua.Normal(mean=np.zeros(2), std=1)})
SUBSET, FORM = rua.SubsetSimulation(), rua.FORM(starts=3)


def hazard(beta):
    return stats.norm.pdf(beta) / stats.norm.sf(beta)


def plane(limit, method=SUBSET, **options):
    return rua.failure_probability(lambda x: limit - x["u"][0], NORMALS, method, **options)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("curved", rua.LineSampling(16_000)),
        ("series", rua.Automatic(target_cov=0.007)),
    ],
)
def test_every_kind_of_parameter_from_common_to_rare(name, method):
    for pf in (1e-2, 1e-7):
        p = known.sized_for(name, pf)
        found = rua.failure_gradient(
            known.LIMIT_STATES[name], known.inputs_at(p), method, parameters=list(p)
        )
        for key, exact in known.true_gradient(name, p).items():
            miss = abs(found.gradient[key] - exact)
            assert miss <= SIGMAS * found.error[key], (pf, key)
            assert found.error[key] <= 0.05 * abs(exact), (pf, key)


def test_grad_follows_a_value_that_g_closes_over_and_compiles_once(compilations):
    def slopes(limit):
        return [
            float(jax.grad(lambda b, f=figure: getattr(plane(b), f))(limit))
            for figure in ("log_pf", "pf", "beta")
        ]

    slopes(2.0)
    compilations.clear()
    found = {beta: slopes(beta) for beta in (2.3, 5.2)}
    assert not compilations
    for beta, (log, plain, index) in found.items():
        # A thousand orbits, whose flows vary by at most a quarter.
        assert log == pytest.approx(-hazard(beta), rel=SIGMAS * 0.25 / 1000**0.5)
        assert index == pytest.approx(-plain / stats.norm.pdf(stats.norm.isf(plain / log)))


def test_no_figure_has_a_false_zero_gradient():
    for figure in (lambda r: r.components["g"], lambda r: r.cov, lambda r: r.points["u"].sum()):
        assert np.isnan(jax.grad(lambda b, f=figure: f(plane(b)))(2.0))
    # Too far for the levels, and so near that no sample is safe.
    for limit in (30.0, -30.0):
        assert np.isnan(jax.grad(lambda b: plane(b, throw=False).pf)(limit))
    with pytest.raises(rua.AnalysisError, match="Too little of the edge"):
        jax.grad(lambda b: plane(b).pf)(-30.0)


def awkward(x):
    """With `PLAIN`, a plane. `hidden` is as JAX sees the result of a bisection: with no slope."""
    u, hidden = x["u"], jax.lax.stop_gradient(x["hidden"] + x["mixed"] * x["u"][1])
    margin = x["slope"] * (2 - u[0]) + jnp.where(u[0] > x["edge"], -9.0, 1.0) + hidden
    return jnp.maximum(margin, x["band"] - jnp.abs(u[0] - 3.3))


PLAIN = {"slope": 1.0, "edge": 99.0, "hidden": 0.1, "mixed": 0.0, "band": -9.0}


def awkward_gradient(name, **changes):
    inputs = rua.Inputs(dict(NORMALS.items()) | PLAIN | changes)
    return rua.failure_gradient(awkward, inputs, SUBSET, parameters=[name], throw=False)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("edge", {"edge": 2.0, "slope": 0.0}),
        ("edge", {"edge": 2.0}),
        ("edge", {"mixed": 1.0}),
        ("hidden", {}),
    ],
    ids=["indicator", "jump", "solver of a random input", "solver of the parameter"],
)
def test_a_slope_that_misleads_is_refused(name, changes):
    result = awkward_gradient(name, **changes)
    assert result.status == rua.Status.NO_GRADIENT and np.isnan(result.gradient[name])
    assert result.probability.ok and "passes smoothly through zero" in result.message


def test_a_parameter_that_no_failure_depends_on_has_no_error():
    result = awkward_gradient("edge")
    assert result.ok and result.gradient["edge"] == 0 and np.isnan(result.error["edge"])
    assert "depends on edge" in result.message


def test_new_values_compile_nothing(compilations):
    awkward_gradient("band", band=0.1)
    compilations.clear()
    assert awkward_gradient("band", band=0.2, slope=1.1).ok and not compilations


def test_a_thin_safe_band_is_measured_or_refused():
    results = [awkward_gradient("band", band=width) for width in (0.001, 0.005, 0.02, 0.1)]
    assert results[0].status == rua.Status.UNRESOLVED and results[-1].ok
    for found in filter(lambda result: result.ok, results):
        exact = -stats.norm.pdf(3.3 + np.array([-1, 1]) * found.values[0]).sum()
        assert abs(found.gradient["band"] - exact) <= SIGMAS * found.error["band"]


@pytest.mark.thorough
def test_the_edge_may_lie_in_the_empty_bins_of_a_staircase():
    def inputs(mean):
        moments = {"mean": mean, "variance": 0.4, "skewness": 0.0, "kurtosis": 1.15}
        return rua.Inputs({"k": rua.Staircase(low=0, high=2, **moments)})

    def exact(skewness):
        return rua.Staircase(**inputs(1.0)["k"].parameters | {"skewness": skewness}).sf(1.0)

    assert inputs(1.0)["k"].log_prob(1.0) == -np.inf
    found = rua.failure_gradient(lambda x: 1 - x["k"], inputs(1.0), parameters=["k.skewness"])
    slope = (exact(1e-5) - exact(-1e-5)) / 2e-5
    assert abs(found.gradient["k.skewness"] - slope) <= SIGMAS * found.error["k.skewness"]
    assert found.error["k.skewness"] <= 0.05 * abs(slope)


@pytest.mark.thorough
def test_forms_index_has_a_gradient_where_pf_is_all_but_one():
    assert float(jax.grad(lambda b: plane(b, FORM).beta)(-9.0)) == pytest.approx(1)
    assert np.isnan(jax.grad(lambda b: plane(b, FORM, throw=False).beta)(39.0))


@pytest.mark.thorough
def test_no_component_of_a_large_system_is_lost():
    inputs = rua.Inputs({"limit": np.full(30, 4.5), "u": rua.Normal(mean=np.zeros(30), std=1)})
    found = rua.failure_gradient(
        lambda x: x["limit"] - x["u"], inputs, SUBSET, parameters=["limit"]
    )
    misses = np.abs(found.log_gradient["limit"] + hazard(4.5) / 30)
    assert (misses <= SIGMAS * found.log_error["limit"]).all()
    assert (found.log_gradient["limit"] < 0).all()
    assert (found.log_error["limit"] < 0.5 * hazard(4.5) / 30).all()


@pytest.mark.thorough
def test_form_on_cut_sets_of_planes_that_share_one():
    def margins(p, u):
        return jnp.stack([p[0] - u[0], p[1] - p[2] * u[0] - u[1], 1.5 - u[2]])

    def exact(p):
        u = np.linspace(p[0], 10, 20_001)
        safe = stats.norm.cdf(p[1] - p[2] * u) * stats.norm.cdf(1.5)
        return np.trapezoid(stats.norm.pdf(u) * (1 - safe), u)

    def pf(p):
        system = rua.System(lambda x: margins(p, x["u"]), [[0, 1], [0, 2]])
        return rua.failure_probability(system, inputs, FORM).pf

    p = np.array([2.0, 2.5, 0.3])
    inputs = rua.Inputs({"u": rua.Normal(mean=np.zeros(3), std=1)})
    slopes = [(exact(p + h) - exact(p - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(jax.grad(pf)(p), slopes, rtol=0.02)


@pytest.mark.thorough
def test_an_optax_loop_under_jit_and_vmap():
    def log_pf(mean):
        # A conditional parameter that closes over the design.
        variables = {"a": rua.Normal(mean=0, std=1), "b": rua.Normal(mean=lambda x: mean, std=1)}
        g = lambda x: x["b"] - x["a"]  # noqa: E731
        return rua.failure_probability(g, rua.Inputs(variables), FORM, throw=False).log_pf

    targets, optimiser = np.array([1e-2, 1e-7]), optax.sgd(0.04)

    @jax.jit
    def step(means, state):
        def loss(means):
            return ((jax.vmap(log_pf)(means) - np.log(targets)) ** 2).sum() / 2

        updates, state = optimiser.update(jax.grad(loss)(means), state)
        return optax.apply_updates(means, updates), state

    means = jnp.array([4.0, 4.0])
    state = optimiser.init(means)
    for _ in range(150):
        means, state = step(means, state)
    assert_allclose(means, 2**0.5 * stats.norm.isf(targets), rtol=1e-5)


@pytest.mark.thorough
def test_a_simulations_gradient_is_the_same_under_jit():
    def log_pf(limit):
        return plane(limit, throw=False).log_pf

    assert float(jax.jit(jax.grad(log_pf))(3.0)) == pytest.approx(float(jax.grad(log_pf)(3.0)))


def test_what_has_no_gradient_says_so():
    def seen(limit):
        method = rua.MonteCarlo(1000)
        return plane(limit, method, given=lambda x: x["u"][1], throw=False).pf

    with pytest.raises(rua.InputError, match="With given, pf has no gradient"):
        jax.eval_shape(jax.grad(seen), 1.0)
    with pytest.raises(rua.InputError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda b: plane(b, rua.MonteCarlo(1000), throw=False).pf), 1.0)
    with pytest.raises(rua.InputError, match=r"Did you mean 'u\.mean'"):
        rua.failure_gradient(lambda x: x["u"][0], NORMALS, parameters=["u.meen"])
    with pytest.raises(rua.InputError, match="AKMCMC has no gradient"):
        rua.failure_gradient(lambda x: x["u"][0], NORMALS, rua.AKMCMC())

"""The reliability index at the nodes, and the surface between them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from tests.inspections import assert_figures, figures_on_a_mesh

QUICK_FORM = rua.FORM(starts=1, check=0)
# Their normal scores z are standard normal, and the index is a known function of those.
SQUARE = rua.Inputs({"t": rua.Interval(np.zeros(2), 1), "u": rua.Normal(mean=0, std=1)})


def index(terms, z, xp=np):
    level, slope, step = terms
    return level + slope * z[1] + step * xp.tanh(4 * (z[0] + 0.3 * z[1] - 0.2))


def _shaped(terms, x):
    return index(terms, ndtri(x["t"]), jnp) - x["u"]


def shaped(*terms):
    return eqx.Partial(_shaped, np.array(terms))


def _near(centres, width, x):
    return jax.nn.logsumexp(-(((ndtri(x["t"]) - centres) / width) ** 2).sum(axis=1) / 2)


def near(centres, width):
    return eqx.Partial(_near, np.array(centres, float), np.array(width))


def truth(terms, centres=(), width=np.inf):
    z = np.array(np.meshgrid(*2 * [np.linspace(-7.5, 7.5, 901)])).reshape(2, -1)
    likelihood = sum(stats.norm.pdf(z.T, centre, width).prod(axis=1) for centre in centres)
    weights = stats.norm.pdf(z).prod(axis=0) * (likelihood if centres else 1)
    return figures_on_a_mesh(index(terms, z), weights)


def margin(x):
    return x["r"]


def uncertain(mean, spread):
    return rua.Inputs({"r": rua.Normal(mean=rua.Normal(mean=mean, std=spread), std=1)})


@pytest.mark.thorough
def test_a_step_makes_beta_bimodal_and_asks_for_more_nodes():
    terms, seen = (2.5, 0.1, 0.8), ([[0.1, 0.0]], 0.6)
    with pytest.warns(rua.AnalysisWarning, match=r"may be out by .* Call \.refine\(g\)"):
        coarse = rua.failure_distribution(
            shaped(*terms), SQUARE, rua.SparseGrid(3, inner=QUICK_FORM)
        )
        coarse = coarse.update(near(*seen))
    assert coarse.status == rua.Status.POOR_APPROXIMATION and coarse.interpolation_error > 0.05
    refined = coarse.refine(shaped(*terms))
    assert refined.ok and refined.calls > 0 and "from samples" in str(refined)
    assert_figures(refined, truth(terms, *seen), 0.05)
    assert refined.beta.pdf(2.5) < refined.beta.pdf([1.72, 3.3]).min() / 4
    assert [stage.ok for stage in refined.history] == [False, True]
    with pytest.raises(rua.InputError, match="not the limit state"):
        coarse.refine(shaped(2.5, 0.1, 0.801))


def test_a_posterior_with_two_modes():
    terms, seen = (3.0, 0.5, 0.0), ([[0.0, -1.2], [1.0, 1.0]], 0.15)
    prior = rua.failure_distribution(shaped(*terms), SQUARE, rua.SparseGrid(3, inner=QUICK_FORM))
    updated = prior.update(near(*seen))
    assert "shifted lognormal" in str(prior) and "from samples" in str(updated)
    assert_figures(updated, truth(terms, *seen), 0.02)
    with pytest.warns(rua.AnalysisWarning, match="quantile of pf is not within"):
        updated.quantile(updated.cdf(stats.norm.sf(3.0)))
    with pytest.raises(rua.AnalysisError, match="unsound"):
        prior.update(near(*seen), updating="quadrature")


def test_a_mean_that_rare_values_of_the_unknowns_set():
    result = rua.failure_distribution(
        shaped(6.0, 1.0, 0.0), SQUARE, rua.SparseGrid(4, inner=QUICK_FORM)
    )
    assert result.mean == pytest.approx(stats.norm.sf(6 / 2**0.5), rel=0.02)
    assert result.mean > result.quantile(0.95)
    with pytest.warns(rua.AnalysisWarning, match="quantile of pf is not within the tolerance"):
        result.quantile(1 - 1e-9)


def test_an_index_that_no_unknown_moves():
    result = rua.failure_distribution(
        shaped(-1.0, 0, 0), SQUARE, rua.SparseGrid(3, inner=QUICK_FORM)
    )
    assert_allclose([result.mean, *result.interval()], stats.norm.cdf(1), rtol=1e-4)
    assert result.plot().axes


def test_without_a_level_nodes_are_added_at_once(compilations):
    terms = (2.5, 0.1, 0.15)
    result = rua.failure_distribution(shaped(*terms), SQUARE, rua.SparseGrid(inner=QUICK_FORM))
    assert len(result.nodes.beta) == 181 and len(result.basis.atlas.nodes.z) > 181 + 32
    assert_figures(result, truth(terms), 0.05)

    # A plane needs far fewer nodes.
    compilations.clear()
    plane = rua.failure_distribution(
        shaped(2.0, 0.3, 0.0), SQUARE, rua.SparseGrid(2, inner=QUICK_FORM)
    )
    assert plane.ok and not compilations


def test_monte_carlo_shares_its_samples_between_the_nodes_and_states_its_error():
    inner = rua.MonteCarlo(2000)
    with pytest.warns(rua.AnalysisWarning, match="Give it more samples"):
        rough = rua.failure_distribution(
            margin, uncertain(1.0, 0.01), rua.SparseGrid(5, inner=inner)
        )
    # Independent samples would scatter the nodes by more than the unknown moves them.
    assert (np.diff(rough.nodes.beta) >= 0).all()
    assert abs(rough.mean / stats.norm.sf(1) - 1) < 2 * rough.error < 0.4
    method = rua.SparseGrid(5, inner=inner, tolerance=0.25)
    assert rua.failure_distribution(margin, uncertain(1.0, 0.01), method).ok


def test_nodes_without_failures_or_a_distribution_are_left_out():
    std = rua.Normal(mean=1, std=0.25)
    inputs = rua.Inputs({"r": rua.Normal(mean=1.0, std=std)})
    result = rua.failure_distribution(
        margin, inputs, rua.SparseGrid(5, inner=rua.MonteCarlo(200_000))
    )
    assert np.isnan(result.nodes.beta[:2]).all() and result.nodes.unknowns["r.std"][0] < 0
    assert_allclose(result.quantile([0.5, 0.9]), stats.norm.sf(1 / std.icdf([0.5, 0.9])), rtol=0.02)


def test_a_model_that_never_fails_gives_no_number():
    with pytest.raises(rua.AnalysisError, match="too few samples failed") as caught:
        rua.failure_distribution(
            margin, uncertain(9, 0.1), rua.SparseGrid(5, inner=rua.MonteCarlo(2000))
        )
    assert np.isnan(caught.value.result.mean) and "mean" not in str(caught.value.result)


@pytest.mark.parametrize(
    "inner", [rua.MonteCarlo(100_000), pytest.param(None, marks=pytest.mark.thorough)]
)
def test_nan_is_never_safe(inner):
    def g(x):
        return jnp.sqrt(x["r"])

    inputs, method = uncertain(1.0, 0.2), rua.SparseGrid(2, inner=inner)
    with pytest.raises(rua.AnalysisError, match=r"NaN.* r = -\d.*r\.mean = "):
        rua.failure_distribution(g, inputs, method)
    counted = rua.failure_distribution(g, inputs, method, on_nan="fail")
    assert counted.mean == pytest.approx(stats.norm.sf(1 / np.hypot(1, 0.2)), rel=counted.error)
    assert "count as failed" in counted.message


@pytest.mark.parametrize(
    "inner",
    [
        pytest.param(rua.LineSampling(), marks=pytest.mark.thorough),
        pytest.param(rua.SubsetSimulation(), marks=pytest.mark.thorough),
        pytest.param(rua.Automatic(), marks=pytest.mark.thorough),
        pytest.param(rua.SORM(), marks=pytest.mark.study),
        pytest.param(rua.ImportanceSampling(), marks=pytest.mark.study),
        pytest.param(rua.CrossEntropy(), marks=pytest.mark.study),
    ],
    ids=lambda inner: type(inner).__name__,
)
def test_any_reliability_method_will_do(inner):
    result = rua.failure_distribution(
        margin, uncertain(2.0, 0.2), rua.SparseGrid(1, inner=inner, tolerance=0.3)
    )
    assert result.mean == pytest.approx(stats.norm.sf(2 / np.hypot(1, 0.2)), rel=2 * result.error)


@pytest.mark.thorough
def test_the_default_follows_two_rare_ways_of_failing_that_trade_places(compilations):
    def g(x):
        return {"high": 5 - x["r"], "low": 5 + x["r"]}

    result = rua.failure_distribution(g, uncertain(0.0, 0.4))
    exact = 2 * stats.norm.sf(5 / np.hypot(1, 0.4))
    assert result.ok and result.mean == pytest.approx(exact, rel=0.02)
    shift = 0.4 * stats.norm.ppf(0.75)
    assert result.quantile(0.5) == pytest.approx(
        stats.norm.sf([5 - shift, 5 + shift]).sum(), rel=0.02
    )
    compilations.clear()
    assert rua.failure_distribution(g, uncertain(0.1, 0.3), key=1).ok and not compilations
    never = rua.failure_distribution(
        g, rua.Inputs({"r": rua.Normal(mean=rua.Normal(mean=0.0, std=0.01), std=0.01)})
    )
    assert never.ok and "only known to be below" in never.message


@pytest.mark.thorough
def test_a_way_of_failing_that_matters_only_after_an_update():
    def g(x):
        return jnp.minimum(4.75 - x["u"].sum() / 30**0.5, 7 - x["r"])

    inputs = rua.Inputs(
        dict(uncertain(0.0, 0.6).items()) | {"u": rua.Normal(mean=np.zeros(30), std=1)}
    )
    prior = rua.failure_distribution(g, inputs, rua.SparseGrid(5), key=1)
    scatter, precision = stats.norm.ppf((np.arange(30) + 0.5) / 30), 30 + 0.6**-2
    exact = stats.norm.sf([4.75, (7 - 30 * 2.4 / precision) / (1 + 1 / precision) ** 0.5]).sum()
    with pytest.warns(rua.AnalysisWarning, match="refine"):
        coarse = prior.update({"r": 2.4 + scatter})
    assert coarse.mean == pytest.approx(exact, rel=coarse.error)
    assert coarse.refine(g).mean == pytest.approx(exact, rel=0.05)
    atlas = prior.basis.atlas
    assert atlas.vouches_for(np.array([-5.5]), 1e-6) and atlas.vouches_for(np.array([7.0]), 0.1)
    assert not atlas.vouches_for(np.array([7.0]), 1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rua.SparseGrid(0), "level must be"),
        (lambda: rua.SparseGrid(2, inner="FORM"), "inner must be"),
        (lambda: rua.SparseGrid(updating="quadratur"), "Did you mean 'quadrature'"),
        (lambda: rua.SparseGrid(tolerance=5), "tolerance must be"),
        (
            lambda: rua.failure_distribution(margin, uncertain(np.ones(9), 1), rua.SparseGrid(6)),
            "Lower it",
        ),
        (lambda: rua.failure_distribution(margin, uncertain(1, 1), rua.FORM()), "SparseGrid"),
        (
            lambda: rua.failure_distribution(
                margin, uncertain(1, 1), rua.SparseGrid(2, inner=QUICK_FORM), on_nan="fail"
            ),
            "FORM cannot honour",
        ),
        (
            lambda: rua.failure_distribution(
                margin, rua.Inputs({"r": rua.Interval(-1, 1)}), rua.SparseGrid()
            ),
            "No input is random",
        ),
        (
            lambda: jax.jit(
                lambda: rua.failure_distribution(
                    margin, uncertain(1, 1), rua.SparseGrid(), throw=False
                )
            )(),
            "outside jit",
        ),
    ],
)
def test_bad_calls(call, cause):
    with pytest.raises(rua.InputError, match=cause):
        call()

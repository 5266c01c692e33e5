"""What has made other reliability software return a wrong number, for every sampling method."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from tests import hard_cases
from tests.hard_cases import FORMULAS, run
from tests.rare_problems import problem, product_tail, unit
from tests.statistics import assert_estimate

METHODS = [
    rua.Automatic(),
    rua.SubsetSimulation(),
    rua.ImportanceSampling(),
    rua.CrossEntropy(),
    rua.LineSampling(),
]
TAIL = stats.norm.sf(3)


def named(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


@named(METHODS)
@pytest.mark.parametrize(
    ("case", "exact"),
    [
        ("plane", TAIL),
        ("plateau", TAIL),
        ("root", TAIL),
        ("mostly infinite", TAIL),
        ("clipped", TAIL),
        ("origin fails", stats.norm.cdf(1)),
        ("saddle", product_tail(3)),
    ],
)
def test_the_answer(case, exact, method):
    result = run(case, method)
    assert_estimate(result, exact)
    assert result.beta == pytest.approx(stats.norm.isf(result.pf))
    low, high = result.interval(0.95)
    assert low < result.pf < high and f"{result.pf:.4g}" in str(result)


@named(METHODS)
def test_always_fails(method):
    result = run("always", method)
    assert result.ok and result.pf == pytest.approx(1, abs=1e-12) and result.interval()[1] == 1


@named(METHODS)
def test_never_fails(method):
    with pytest.raises(rua.AnalysisError) as caught:
        run("never", method)
    assert not caught.value.result.ok and not caught.value.result.pf > 0.05


@named(METHODS[:2])
def test_never_fails_stops_at_a_level_with_a_bound(method):
    result = run("never", method, throw=False)
    low, high = result.interval()
    assert result.status == rua.Status.STAGE_LIMIT and low == 0 < high < 1e-6
    assert f"pf < {high:.2g}" in result.message and "beta" not in str(result)


def test_the_level_cap_gives_a_true_bound():
    result = run("plane", rua.SubsetSimulation(max_levels=2), throw=False)
    assert result.status == rua.Status.STAGE_LIMIT and TAIL < result.interval()[1] < 0.02


@named(METHODS)
def test_nan_is_an_error_with_a_count_and_an_offending_input(method):
    with pytest.raises(rua.AnalysisError) as caught:
        run("nan beyond two", method)
    result = caught.value.result
    assert (
        result.status == rua.Status.NOT_A_NUMBER and f"in {result.nan_count:,} of" in result.message
    )
    assert float(re.search(r"a = ([\d.]+)", result.message)[1]) > 2


@named(METHODS[:2] + METHODS[3:4])
def test_nan_on_request_fails_or_gives_bounds(method):
    failed, bounded = (run("nan aside", method, on_nan=rule) for rule in ("fail", "bound"))
    assert_estimate(failed, 1 - (1 - TAIL) ** 2)
    low, high = bounded.interval(0.9999)
    assert low < TAIL * (1 - TAIL) and high == failed.interval(0.9999)[1]
    assert bounded.bounds[0] < bounded.bounds[1] == failed.pf and "NaN" in failed.message


def test_nan_that_only_the_wide_check_meets_is_not_safe():
    assert run("far nan", METHODS[1], throw=False).status == rua.Status.NOT_A_NUMBER


@named(METHODS)
def test_units_and_reuse_change_nothing(method):
    first = run("bowl", method, key=3).pf
    assert run("bowl", method, key=3).pf == first != run("bowl", method, key=4).pf
    assert_allclose([run("bowl", method, unit, key=3).pf for unit in (1e-9, 1e9)], first, rtol=1e-4)


@named([*METHODS, rua.SubsetSimulation(37), rua.SubsetSimulation(1001, level_probability=0.3)])
def test_calls_are_counted_exactly(method):
    hard_cases.CALLS.clear()
    result = run("counted", method)
    assert result.ok and result.calls == sum(hard_cases.CALLS)


@named(METHODS[:4])
def test_samples_fail_and_reproduce_their_margins(method):
    result = run("plane", method)
    margins = FORMULAS["plane"](**result.samples)
    assert len(margins) == 1000 and (margins <= 0).all()
    assert_allclose(result.sample_margins, margins, atol=1e-12)


@named(METHODS)
def test_new_values_compile_nothing(method, compilations):
    run("plane", method)
    compilations.clear()
    run("plane", method, 2.0, key=9)
    assert not compilations


@pytest.mark.thorough
@named(METHODS)
def test_unused_inputs_and_physical_units(method):
    variables = [rua.Normal(mean=5e8, std=4e7), rua.Normal(mean=3e8, std=3e7), *unit(5)]
    g, inputs, exact = problem(
        lambda r, s, *_: r - s, [*variables, rua.Gumbel(mean=1, std=1)], stats.norm.sf(4)
    )
    result = rua.failure_probability(g, inputs, method)
    assert_estimate(result, exact)
    assert_allclose(g(result.samples), result.sample_margins, atol=1e-4)


@pytest.mark.thorough
@named(METHODS)
def test_under_jit_and_vmap(method):
    def analyse(limit):
        return rua.failure_probability(
            lambda x: limit - x["a"], hard_cases.INPUTS, method, throw=False
        )

    limits = np.array([1.0, 4.0])
    results = jax.jit(jax.vmap(analyse))(limits)
    low, high = results.interval(0.9999)
    assert results.ok.all() and np.all(
        (low < stats.norm.sf(limits)) & (stats.norm.sf(limits) < high)
    )
    assert results.pf[1] == pytest.approx(analyse(4.0).pf, rel=1e-6)
    assert results.samples["a"].shape == (2, 1000)


@named([rua.SORM(), rua.AKMCS()])
def test_a_method_with_no_gradient_names_one_that_has(method):
    def pf(limit):
        return rua.failure_probability(
            lambda x: limit - x["a"], hard_cases.INPUTS, method, throw=False
        ).pf

    with pytest.raises(rua.InputError, match=r"has no gradient. Use .*LineSampling"):
        jax.eval_shape(lambda limit: jax.jvp(pf, (limit,), (1.0,)), 3.0)


@named(METHODS)
def test_progress_goes_to_standard_error(method, capsys):
    run("plane", method, progress=True)
    output, error = capsys.readouterr()
    assert not output and re.search("Monte Carlo|simulation|sampling|entropy", error)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rua.SubsetSimulation(10), "at least 20"),
        (lambda: rua.SubsetSimulation(level_probability=0.7), "at most 0.5"),
        (lambda: rua.Automatic(target_cov=0), r"in \(0, 1\)"),
        (lambda: rua.SORM(formula="breitnug"), "Did you mean 'breitung'"),
        (lambda: rua.AKMCS(kernel="mattern"), "Did you mean 'matern'"),
        (lambda: rua.MonteCarlo(credibility=0.9), "none is given"),
        (lambda: run("plane", rua.FORM), r"rua.FORM\(\)"),
        (lambda: run("plane", rua.FORM(), on_nan="fail"), "cannot honour"),
        (lambda: run("plane", rua.AKMCS(), on_nan="bound"), "cannot honour"),
        (lambda: run("plane", rua.LineSampling(), given=lambda x: x["b"]), "cannot take given"),
        (lambda: run("plane", None, given=lambda x: x["b"], on_nan="fail"), "must be 'error'"),
        (lambda: run("plane", rua.SubsetSimulation()).design_point, "FORM"),
        (lambda: run("plane", rua.SubsetSimulation()).counts(), "not a count"),
        (
            lambda: rua.failure_probability(lambda x: x["a"], rua.Inputs({"a": 1})),
            "No input is random",
        ),
    ],
)
def test_bad_arguments(call, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        call()

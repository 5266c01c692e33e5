import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import rua_jax as rua
from benchmarks import niss as benchmark
from rua_jax import Interval, Normal, Status

SIGMAS = 4
UNIT = Normal(mean=0, std=1)
QUICK = {"samples": 16_000, "target_cov": 0.05, "max_samples": 400_000}
RANGES = {"x.mean": (-0.4, 0.4), "x.std": (0.8, 1.3), "y": (-0.5, 0.5)}
LOAD = Normal(mean=Interval(*RANGES["x.mean"]), std=Interval(*RANGES["x.std"]))
MIXED = rua.Inputs({"x": LOAD, "y": Interval(*RANGES["y"])})
P_BOXES = rua.Inputs({"x": LOAD, "y": Normal(mean=Interval(*RANGES["y"]), std=0.7)})
ONE_INTERVAL = rua.Inputs({"x": UNIT, "y": Interval(0, 1)})
# For each form: its inputs, the standard deviation of y, and the unknowns that it averages over.
FORMS = {"hybrid": (MIXED, 0, {2}), "global": (MIXED, 0, {0, 1, 2}), "local": (P_BOXES, 0.7, set())}
GROUPS = [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)]


def margin(x):
    return 1.2 + x["y"] - x["x"]


def exact_pf(form, mean, std, y):
    return ndtr((mean - 1.2 - y) / np.hypot(std, FORMS[form][1]))


def quadrature(k):
    (low, high), (nodes, weights) = list(RANGES.values())[k], np.polynomial.legendre.leggauss(16)
    return low + (high - low) * (nodes + 1) / 2, weights / 2


def exact_component(form, grids):
    """On `grids`, keyed by position. Other unknowns are averaged, or held at their middle."""

    def held(kept):
        axes = [quadrature(k) for k in range(3)]
        axes = [a if k in FORMS[form][2] else (a[0].mean()[None], [1]) for k, a in enumerate(axes)]
        pf = exact_pf(form, *np.ix_(*(grids[k] if k in kept else axes[k][0] for k in range(3))))
        for k in set(range(3)) - set(kept):
            pf = np.average(pf, axis=k, weights=axes[k][1], keepdims=True)
        return pf

    subsets = [s for n in range(len(grids) + 1) for s in itertools.combinations(grids, n)]
    return np.squeeze(sum((-1) ** (len(grids) - len(kept)) * held(kept) for kept in subsets))


def exact_indices(form):
    variances = []
    for group in GROUPS:
        values = exact_component(form, {k: quadrature(k)[0] for k in group}).ravel()
        weights = np.prod(np.meshgrid(*(quadrature(k)[1] for k in group)), axis=0).ravel()
        variances.append(weights @ (values - weights @ values) ** 2)
    return np.array(variances) / sum(variances)


def exact_bounds(form):
    corners = exact_pf(form, *np.ix_(*RANGES.values()))
    return corners.min(), corners.max()


def bounds(g, inputs, *, key=0, on_nan="error", throw=True, **options):
    method = rua.NISS(**QUICK | options)
    return rua.failure_bounds(g, inputs, method, key=key, on_nan=on_nan, throw=throw)


def assert_bounds(result, lower, upper):
    assert result.ok and not result.enclosing
    assert abs(result.lower - lower) < SIGMAS * result.lower_error
    assert abs(result.upper - upper) < SIGMAS * result.upper_error


def distrusted(g, inputs, message, **options):
    with pytest.warns(rua.AnalysisWarning, match=message):
        result = bounds(g, inputs, **options)
    assert result.status == Status.POOR_APPROXIMATION and not result.ok


def components(result):
    return {group: result.component(*(result.labels[k] for k in group)) for group in GROUPS}


@pytest.fixture(scope="module", params=FORMS)
def solved(request):
    form = request.param
    return form, bounds(margin, FORMS[form][0], form=form, samples=128_000)


def test_bounds_match_the_closed_form(solved):
    form, result = solved
    assert_bounds(result, *exact_bounds(form))
    low, high = result.interval(0.9999)
    assert low < exact_bounds(form)[0] and exact_bounds(form)[1] < high
    for place, bound in zip((result.at_lower, result.at_upper), exact_bounds(form), strict=True):
        reached = exact_pf(form, *(place[name] for name in result.labels))
        assert reached == pytest.approx(bound, rel=0.05)


def test_component_functions_match_the_closed_form(solved):
    form, result = solved
    gap = result.expansion.constant - exact_component(form, {})
    assert abs(gap) < SIGMAS * result.expansion_errors.constant
    for group, part in components(result).items():
        exact = exact_component(form, dict(zip(group, part.grids, strict=True)))
        assert np.all(np.abs(part.values - exact) <= SIGMAS * part.errors + 1e-12)
        if len(group) == 1:
            assert part.grids[0][[0, -1]] == pytest.approx(list(RANGES.values())[group[0]])
            assert part.errors.max() < 0.1 * np.ptp(exact)


def test_indices_match_the_closed_form(solved):
    form, result = solved
    for group, exact in zip(GROUPS, exact_indices(form), strict=True):
        index, error = result.indices[tuple(result.labels[k] for k in group)]
        assert abs(index - exact) < SIGMAS * error < 0.1
    ranked = [index for index, _ in result.indices.values()]
    assert ranked == sorted(ranked, reverse=True) and "x.mean" in str(result)


def test_a_pair_is_found_in_either_order_and_other_names_are_refused(solved):
    _, result = solved
    forward, backward = result.component("x.mean", "x.std"), result.component("x.std", "x.mean")
    np.testing.assert_array_equal(forward.values, backward.values.T)
    np.testing.assert_array_equal(forward.grids, backward.grids[::-1])
    for names in (["x.men"], ["x.mean", "x.mean"]):
        with pytest.raises(rua.InputError):
            result.component(*names)


def test_new_ranges_compile_nothing(solved, compilations):
    form, _ = solved
    load = Normal(mean=Interval(0.0, 0.5), std=Interval(0.9, 1.2))
    inputs = rua.Inputs(dict(FORMS[form][0].items()) | {"x": load})
    assert bounds(margin, inputs, form=form, samples=128_000, key=1).ok and not compilations


def test_the_sample_grows_until_its_error_is_met():
    result = bounds(margin, MIXED, target_cov=0.03)
    assert result.samples[0] > 4 * result.samples[1]
    assert result.lower_error < 0.03 * result.lower
    with pytest.warns(rua.AnalysisWarning, match="lower bound.*raise max_samples"):
        capped = bounds(margin, MIXED, target_cov=0.03, max_samples=32_000)
    assert capped.samples[0] == 32_000


@pytest.mark.thorough
def test_calls_are_counted_and_a_key_fixes_the_result():
    seen = []

    def note(values):
        seen.append(values.size)
        return values

    def counted(x):
        return x["y"] - jax.pure_callback(note, x["x"], x["x"], vmap_method="broadcast_all")

    first = bounds(counted, ONE_INTERVAL)
    assert first.calls == sum(seen)
    same, again, other = (bounds(margin, ONE_INTERVAL, key=key) for key in (1, 1, 2))
    assert (same.lower, same.upper) == (again.lower, again.upper) != (other.lower, other.upper)


def test_extremes_inside_an_interval():
    result = bounds(lambda x: 1 - 0.7 * jnp.sin(6 * x["y"]) - x["x"], ONE_INTERVAL)
    assert_bounds(result, ndtr(-1.7), ndtr(-0.3))


@pytest.mark.parametrize("width", [0.02, 0.002])
def test_a_narrow_peak_fails_the_truncation_check(width):
    def g(x):
        return 2 - 2 * jnp.exp(-(((x["y"] - 0.37) / width) ** 2)) - x["x"]

    distrusted(g, ONE_INTERVAL, "truncation check failed.*along y", samples=96_000)


@pytest.mark.thorough
def test_an_effect_of_four_unknowns_at_once_fails_the_truncation_check():
    inputs = rua.Inputs({"x": UNIT, "y": Interval(-np.ones(4), np.ones(4))})
    distrusted(
        lambda x: 1 - x["y"].prod() - x["x"], inputs, "truncation check failed", max_samples=64_000
    )


def test_zero_widths_give_the_precise_answer():
    inputs = rua.Inputs({"x": Normal(mean=Interval(0, 0), std=1), "y": Interval(0.3, 0.3)})
    result = bounds(margin, inputs)
    assert_bounds(result, ndtr(-1.5), ndtr(-1.5))
    assert result.lower == result.upper and result.indices == {}


def test_all_failed_and_all_safe():
    failed = bounds(lambda x: -1 - x["x"] ** 2, MIXED)
    assert failed.ok and failed.lower == failed.upper == 1
    with pytest.raises(rua.AnalysisError, match="too few") as caught:
        bounds(lambda x: 1 + x["x"] ** 2, MIXED)
    assert caught.value.result.status == Status.UNRESOLVED
    assert caught.value.result.interval() == (0, 1)


def test_a_lower_bound_out_of_reach_is_given_as_zero():
    with pytest.warns(rua.AnalysisWarning, match="given as 0"):
        result = bounds(lambda x: 6 * x["y"] - x["x"], ONE_INTERVAL, max_samples=64_000)
    assert result.lower == result.interval()[0] == 0
    assert abs(result.upper - 0.5) < SIGMAS * result.upper_error


def test_nan_is_an_error_or_counts_as_failed():
    def g(x):
        return jnp.where(margin(x) < 0, jnp.nan, 1.0)

    refused = bounds(g, MIXED, throw=False)
    assert refused.status == Status.NOT_A_NUMBER and np.isnan(refused.upper)
    assert "for example at x = " in refused.message
    counted = bounds(g, MIXED, on_nan="fail")
    assert_bounds(counted, *exact_bounds("hybrid"))
    assert "count as failed" in counted.message


def test_degenerate_weights_are_reported():
    inputs = rua.Inputs(
        {"x": Normal(mean=Interval(-6, 6), std=Interval(0.8, 1.3)), "y": MIXED["y"]}
    )
    distrusted(margin, inputs, "weights are degenerate", defensive=0, max_samples=16_000)


@pytest.mark.thorough
def test_a_reference_staircase_with_empty_bins():
    moments = {"variance": 0.01, "skewness": 0, "kurtosis": 2.5}
    inputs = rua.Inputs({"x": rua.Staircase(low=0, high=1, mean=Interval(0.4, 0.6), **moments)})
    ends = [float(rua.Staircase(low=0, high=1, mean=m, **moments).sf(0.55)) for m in (0.4, 0.6)]

    def g(x):
        return 0.55 - x["x"]

    distrusted(g, inputs, "density of x is zero where other members", defensive=0)
    defended = bounds(g, inputs)
    assert_bounds(defended, *ends)
    assert "widened to cover them" in defended.message


@pytest.mark.parametrize(
    "options",
    [
        {"samples": 10},
        {"form": "both"},
        {"target_cov": 0},
        {"max_samples": 5000},
        {"tolerance": -0.1},
        {"defensive": 1.5},
        {"defensive": 0.5, "form": "global"},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(rua.InputError, match=next(iter(options))):
        rua.NISS(**options)


@pytest.mark.parametrize(
    ("y", "form", "message"),
    [
        (Interval(0, 1), "local", "y has no density"),
        (rua.Moments(mean=0, std=1), "hybrid", "IntervalMonteCarlo"),
        (Normal(mean=UNIT, std=1), "hybrid", "failure_distribution"),
        (Interval(np.zeros(65), np.ones(65)), "hybrid", "up to 64"),
    ],
)
def test_inputs_that_it_cannot_take_are_refused(y, form, message):
    with pytest.raises(rua.InputError, match=message):
        bounds(margin, rua.Inputs({"x": UNIT, "y": y}), form=form)


def test_tracing_and_an_unknown_copula_are_refused():
    with pytest.raises(rua.InputError, match="outside jit"):
        jax.jit(lambda key: bounds(margin, MIXED, key=key, throw=False).upper)(0)
    copula = rua.ClaytonCopula("x", "y", tau=0.3)
    with pytest.raises(rua.InputError, match='form="global"'):
        bounds(margin, rua.Inputs({"x": LOAD, "y": UNIT}, copula=copula))


def total(x):
    return 1.5 - jnp.sum(x["x"]) - jnp.sum(x["y"])


SHIFTED = Normal(mean=Interval(0, 0.3), std=1)
# The variables, the correlations, and the normal scores of the two bounds on `total`.
KINDS = {
    "correlated": (
        {"x": SHIFTED, "y": UNIT},
        {("x", "y"): Interval(-0.3, 0.6)},
        (-1.5 / 1.4**0.5, -1.2 / 3.2**0.5),
    ),
    "conditional": (
        {
            "z": Interval(0, 0.5),
            "x": SHIFTED,
            "y": Normal(mean=lambda x: x["z"] - 0.5 * x["x"], std=Interval(0.5, 1)),
        },
        {},
        (-1.5 / 0.5**0.5, -0.85 / 1.25**0.5),
    ),
    "vectors": (
        {
            "x": Normal(mean=Interval(np.zeros(3), np.array([0.3, 0, 0.2])), std=1),
            "y": Interval(np.zeros(2), np.full(2, 0.3)),
        },
        {},
        (-1.5 / 3**0.5, -0.4 / 3**0.5),
    ),
    "ellipsoid": ({"x": UNIT, "y": rua.Ellipsoid(np.zeros(3), radii=[0.3, 0, 0.4])}, {}, (-2, -1)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_input(kind):
    variables, correlation, scores = KINDS[kind]
    assert_bounds(bounds(total, rua.Inputs(variables, correlation=correlation)), *ndtr(scores))


@pytest.mark.thorough
def test_an_effect_that_changes_sign_near_the_worst_corner():
    def g(x):
        a, b, c = x["y"]
        return 1.5 - 0.5 * (a + b) + 0.1 * c * (1 - 2 * a * b) - x["x"]

    result = bounds(g, rua.Inputs({"x": UNIT, "y": Interval(np.zeros(3), np.ones(3))}))
    assert_bounds(result, ndtr(-1.6), ndtr(-0.4))


@pytest.mark.study
def test_errors_are_calibrated():
    # This form has both reweighted and sampled terms.
    form = "hybrid"
    runs = [bounds(margin, MIXED, form=form, key=key, target_cov=0.1) for key in range(16)]
    parts = [components(run) for run in runs]
    mean, pair = [p[0,] for p in parts], [p[0, 2] for p in parts]
    estimates = [
        [(run.upper, run.upper_error) for run in runs],
        [(part.values[-1], part.errors[-1]) for part in mean],
        [(part.values[0, -1], part.errors[0, -1]) for part in pair],
        [(part.sensitivity, part.sensitivity_error) for part in mean],
    ]
    truths = [
        exact_bounds(form)[1],
        exact_component(form, {0: mean[0].grids[0]})[-1],
        exact_component(form, dict(zip((0, 2), pair[0].grids, strict=True)))[0, -1],
        exact_indices(form)[0],
    ]
    for (values, errors), truth in zip(np.transpose(estimates, (0, 2, 1)), truths, strict=True):
        z = (values - truth) / errors
        assert abs(z.mean()) < SIGMAS / np.sqrt(len(runs))
        assert abs(np.log(z.std(ddof=1))) < SIGMAS / np.sqrt(2 * (len(runs) - 1))


@pytest.mark.study
def test_24_unknowns_within_a_tenth_of_the_double_loop_at_a_tenth_of_its_calls():
    # Stored from `python -m benchmarks.niss loop`: the bounds of its largest run, and the fewest
    # calls of any run with 25,000 samples a place, whose lower bound has twice the error of NISS's.
    lower, upper, calls = 0.01547, 0.4356, 22_650_000
    result = rua.failure_bounds(benchmark.oscillator, benchmark.inputs(), rua.NISS())
    assert result.ok and result.calls <= calls / 10
    assert (result.lower, result.upper) == pytest.approx((lower, upper), rel=0.1)

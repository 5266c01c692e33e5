import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import rua_jax as rua
from rua_jax.imprecise.bounds import checked_method
from tests.bounded_problems import bowl, bowl_bounds, bowl_inputs
from tests.statistics import SIGMAS, assert_bounds

INNER = rua.MonteCarlo(20_000)
LOOP, INTERVALS = rua.DoubleLoop(INNER), rua.IntervalMonteCarlo(INNER)
NOISE, MOMENTS = rua.Normal(mean=0, std=1), rua.Moments(mean=0, std=1)

# A range, and a narrower one inside it.
NESTED = st.lists(st.integers(-10, 20), min_size=4, max_size=4, unique=True).map(
    lambda ends: (np.sort(ends)[[0, 3]] / 20, np.sort(ends)[[1, 2]] / 20)
)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [LOOP, INTERVALS], ids=["loop", "intervals"])
@settings(max_examples=10)
@given(a=NESTED, b=NESTED)
def test_more_information_never_widens_the_bounds(method, a, b):
    wide, narrow = (
        rua.failure_bounds(bowl, bowl_inputs(0.5, *ranges), method)
        for ranges in zip(a, b, strict=True)
    )
    # The samples are the same, so only the search's last step can put the two out of order.
    assert wide.lower <= narrow.lower + narrow.lower_error / 2
    assert wide.upper >= narrow.upper - narrow.upper_error / 2
    assert_bounds(narrow, *bowl_bounds(0.5, a[1], b[1]))


@pytest.mark.parametrize("method", [LOOP, INTERVALS], ids=["loop", "intervals"])
@settings(max_examples=5)
@given(a=st.floats(0, 1), b=st.floats(0, 1), key=st.integers(0, 99))
def test_intervals_of_no_width_give_the_precise_answer(method, a, b, key):
    result = rua.failure_bounds(bowl, bowl_inputs(1.0, (a, a), (b, b)), method, key=key)
    precise = rua.Inputs({"base": 1.0, "z": NOISE, "a": a, "b": b})
    assert result.lower == result.upper == rua.failure_probability(bowl, precise, INNER, key=key).pf


def wavy(x):
    return 1 + jax.numpy.sin(3 * x["w"]) + x["z"]


@pytest.fixture(scope="module")
def enclosure():
    candidates = [rua.Normal(mean=m, std=s) for m in (0, 0.4) for s in (0.3, 0.5)]
    inputs = rua.Inputs({"z": NOISE, "w": rua.PBox.envelope(candidates)})
    return rua.failure_bounds(wavy, inputs, INTERVALS)


@pytest.mark.thorough
@given(st.lists(st.tuples(st.floats(0, 0.4), st.floats(0.3, 0.5)), min_size=1, max_size=3))
def test_every_admissible_distribution_lies_inside_enclosing_bounds(enclosure, members):
    """A mixture of members of the p-box is in the p-box."""
    w = np.linspace(-4, 4, 801)
    density = np.mean([stats.norm.pdf(w, *member) for member in members], axis=0)
    pf = integrate.trapezoid(density * stats.norm.sf(1 + np.sin(3 * w)), w)
    assert enclosure.lower - SIGMAS * enclosure.lower_error <= pf
    assert pf <= enclosure.upper + SIGMAS * enclosure.upper_error
    assert enclosure.upper - enclosure.lower < 0.35


def test_a_fuzzy_input_gives_a_fuzzy_probability():
    fuzzy = {"a": rua.Fuzzy(0.4, 0.8, 1.2), "b": rua.Fuzzy(0, rua.Interval(0.1, 0.2), 0.4)}
    inputs = rua.Inputs(dict(bowl_inputs().items()) | fuzzy)
    result = rua.failure_bounds(bowl, inputs, LOOP, alphas=[0.5, 0])
    assert result.alphas == (0, 0.5) and result.calls == sum(cut.calls for cut in result.cuts)
    assert_bounds(result, *bowl_bounds(1.0, (0.4, 1.2), (0, 0.4)))
    assert_bounds(result.cuts[1], *bowl_bounds(1.0, (0.6, 1.0), (0.05, 0.3)))
    assert_allclose(result.uppers, [result.upper, result.cuts[1].upper])
    assert "alpha" in str(result)


@pytest.mark.parametrize(
    ("variables", "kind"),
    [
        ({"a": rua.Interval(0, 1), "b": rua.Staircase(low=0, high=1)}, rua.DoubleLoop),
        ({"a": rua.Fuzzy(0, 1, 2)}, rua.DoubleLoop),
        ({"a": MOMENTS}, rua.MomentLP),
        ({"a": MOMENTS, "b": rua.Interval(0, 1)}, rua.IntervalMonteCarlo),
        ({"a": MOMENTS.pbox()}, rua.IntervalMonteCarlo),
        ({"a": rua.DempsterShafer([(0, 1)])}, rua.IntervalMonteCarlo),
    ],
)
def test_the_default_method_follows_from_the_inputs(variables, kind):
    assert type(checked_method(bowl, rua.Inputs({"z": NOISE} | variables), None, None)) is kind


@pytest.mark.parametrize(
    ("variable", "arguments", "complaint"),
    [
        (rua.Normal(mean=NOISE, std=1), {}, "has a prior.*failure_distribution"),
        (MOMENTS, {"method": LOOP}, "IntervalMonteCarlo"),
        (NOISE, {"method": rua.FORM()}, "goes inside DoubleLoop"),
        (NOISE, {"alphas": [0, 1]}, "applies to Fuzzy"),
        (rua.Fuzzy(0, 1, 2), {"alphas": [0, [0.5, 1]]}, "alphas"),
        (NOISE, {"on_nan": "bound"}, "on_nan"),
        (rua.Interval(0, 1), {"method": INTERVALS}, "No input is random"),
    ],
)
def test_faulty_calls_are_refused(variable, arguments, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        rua.failure_bounds(lambda x: x["x"], rua.Inputs({"x": variable}), **arguments)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: rua.DoubleLoop(rua.MonteCarlo), "inner must be a method"),
        (lambda: rua.DoubleLoop(search="sample", starts=3), "starts applies"),
        (lambda: rua.IntervalMonteCarlo(rua.FORM()), "MonteCarlo or a SubsetSimulation"),
        (lambda: rua.IntervalMonteCarlo(INNER, samples=5), "not to both"),
        (lambda: rua.IntervalMonteCarlo(rua.MonteCarlo(target_cov=0.1)), "does not stop early"),
    ],
)
def test_no_option_is_accepted_and_ignored(make, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        make()

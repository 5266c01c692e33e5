import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from rua_jax.imprecise.sensitivity import Pinching, Sobol, sensitivity
from tests.statistics import SIGMAS, assert_share

NORMAL, ANGLE = rua.Normal(mean=0, std=1), rua.Uniform(low=-np.pi, high=np.pi)
ANGLES = rua.Inputs({"a": ANGLE, "b": ANGLE, "c": ANGLE, "idle": NORMAL})
SOBOL = Sobol(8192)

_A, _B, _AC = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 8 * 0.01 * np.pi**8 / 225
ISHIGAMI = {
    "first": dict(zip(ANGLES, np.array([_A, _B, 0, 0]) / (_A + _B + _AC), strict=True)),
    "total": dict(zip(ANGLES, np.array([_A + _AC, _B, _AC, 0]) / (_A + _B + _AC), strict=True)),
}


def _ishigami(scale, power, x):
    y = jnp.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * jnp.sin(x["b"]) ** 2
    return {"y": scale * y, "z": x["a"] ** power}


def ishigami(scale=1.0, power=1.0):
    """Every one shares a compilation."""
    return eqx.Partial(_ishigami, np.array(scale), np.array(power))


def assert_indices(found, errors, exact, worst_error=0.03):
    assert set(found) == set(exact)
    for name, value in exact.items():
        assert abs(found[name] - value) <= SIGMAS * errors[name] + 1e-9, (name, found, errors)
        assert errors[name] <= worst_error


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_sobol_matches_ishigami_in_any_units(scale):
    result = sensitivity(ishigami(float(scale)), ANGLES, SOBOL)
    y, z = result["y"], result["z"]
    assert_indices(y.first, y.first_error, ISHIGAMI["first"])
    assert_indices(y.total, y.total_error, ISHIGAMI["total"])
    assert_indices(z.total, z.total_error, {"a": 1, "b": 0, "c": 0, "idle": 0})
    assert result.calls == 6 * 8192 and result.first["a"].shape == (2,)
    assert y.interval(kind="total")["idle"] == (0, 0) and "95 % interval" in str(result)


@pytest.mark.thorough
def test_sobol_intervals_cover():
    runs = [sensitivity(ishigami(), ANGLES, Sobol(1000), key=key)["y"] for key in range(200)]
    for kind, exact in ISHIGAMI.items():
        for name in "ab":
            low, high = np.transpose([run.interval(0.8, kind)[name] for run in runs])
            assert_share(np.mean((low <= exact[name]) & (exact[name] <= high)), 0.8, len(runs))


def test_sobol_compiles_nothing_for_new_values(compilations):
    sensitivity(ishigami(), ANGLES, SOBOL)
    compilations.clear()
    narrower = rua.Inputs(dict(ANGLES.items()) | {"a": rua.Uniform(low=-1.0, high=2.0)})
    assert sensitivity(ishigami(2.0), narrower, SOBOL, key=1).ok and not compilations


def test_a_constant_output_has_no_indices():
    with pytest.warns(rua.AnalysisWarning, match="z took one value"):
        result = sensitivity(ishigami(power=0.0), ANGLES, SOBOL)
    assert np.isnan(result["z"].first["a"]) and np.isfinite(result["y"].first["a"])
    with pytest.raises(rua.AnalysisError, match="y, z took one value"):
        sensitivity(ishigami(0.0, 0.0), ANGLES, SOBOL)


@pytest.mark.parametrize(
    ("power", "status", "cause"),
    [(-1.0, rua.Status.UNRESOLVED, "variance of z"), (0.5, rua.Status.NOT_A_NUMBER, "at a = -")],
)
def test_sobol_with_no_variance_or_no_number_is_not_ok(power, status, cause):
    result = sensitivity(ishigami(power=power), ANGLES, SOBOL, throw=False)
    assert result.status == status and cause in str(result)
    assert np.isnan(result["z"].total["a"])


@pytest.mark.thorough
def test_sobol_groups_what_is_dependent_and_splits_what_is_not():
    inputs = rua.Inputs(
        {
            "a": NORMAL,
            "b": NORMAL,
            "parent": rua.Interval(-3, 3),
            "child": rua.Normal(mean=lambda x: x["parent"], std=1),
            "v": rua.Normal(mean=0, std=[1, 2]),
            "p": rua.Normal(mean=rua.Normal(mean=0, std=2), std=1),
            "fixed": 3.0,
        },
        correlation={("a", "b"): 0.5},
    )
    result = sensitivity(lambda x: x["a"] + x["b"] + x["child"] + x["v"].sum() + x["p"], inputs)
    parts = {"a & b": 3, "parent & child": 4, "v[0]": 1, "v[1]": 4, "p.scatter": 1, "p.mean": 4}
    exact = {name: variance / 17 for name, variance in parts.items()}
    assert_indices(result.first, result.first_error, exact)
    assert_indices(result.total, result.total_error, exact)
    assert "parent count as uniform" in result.message and "a & b" in result.message


@pytest.mark.thorough
def test_sobol_refuses_a_prior_that_leaves_its_range():
    inputs = rua.Inputs({"x": rua.Normal(mean=0, std=rua.Normal(mean=1, std=1))})
    with pytest.raises(rua.AnalysisError, match=r"no valid distribution.*x\.std = -"):
        sensitivity(lambda x: x["x"], inputs, Sobol(500))


def family(low=1.0, high=2.0):
    x = rua.Normal(mean=rua.Interval(low, high), std=rua.Interval(1, 1.5))
    return rua.Inputs({"x": x, "idle": rua.Interval(0, 1)})


def _power(power, x):
    return x["x"] ** power


def power(exponent=1.0):
    return eqx.Partial(_power, np.array(exponent))


def pinching(on):
    return Pinching(on, segments=4, draws=16, samples=8192)


def test_pinching_the_area():
    result = sensitivity(power(), family(), pinching("output"))
    by_std = 0.5 * np.sqrt(2 / np.pi)
    area = 1 + by_std
    exact = {"x.mean": 0.75 / area, "x.std": 0.75 * by_std / area, "idle": 0, "x": 0.75}
    assert_indices(result.indices, result.errors, exact, 0.005)
    assert abs(result.width - area) <= SIGMAS * result.width_error < 0.03
    assert np.all(result.reductions["idle"] == 0) and "x.mean" in str(result)
    assert_allclose(result.segments["x.mean"], [[1, 1.25], [1.25, 1.5], [1.5, 1.75], [1.75, 2]])


@pytest.mark.parametrize("on", ["output", "failure"])
def test_pinching_compiles_nothing_for_new_values(on, compilations):
    sensitivity(power(), family(), pinching(on))
    compilations.clear()
    assert sensitivity(power(), family(0.5, 1.8), pinching(on), key=1).ok and not compilations


def test_pinching_the_bounds_of_pf():
    def width(mean=(1, 2), std=(1, 1.5)):
        return stats.norm.sf(mean[0] / std[1]) - stats.norm.sf(mean[1] / std[0])

    result = sensitivity(power(), family(), pinching("failure"))
    pinched = {
        "x.mean": width(mean=(1.75, 2)),
        "x.std": width(std=(1, 1.125)),
        "idle": width(),
        "x": width((1.75, 2), (1, 1.125)),
    }
    assert_indices(result.indices, result.errors, {n: 1 - w / width() for n, w in pinched.items()})
    assert_share(result.width, width(), 8192)
    assert_allclose(result.best["x.mean"], (1.75, 2))
    for reduction, ends in zip(result.reductions["x.mean"], result.segments["x.mean"], strict=True):
        assert_share(1 - reduction, width(mean=ends) / width(), 8192 * width())


@pytest.mark.parametrize(
    ("on", "exponent", "mean", "cause"),
    [
        ("output", 0.0, 1, "No unknown changed y"),
        ("output", 0.5, 1, "NaN or infinite"),
        pytest.param("output", -1.0, 1, "may be infinite", marks=pytest.mark.thorough),
        ("failure", 0.5, 1, "was NaN"),
        pytest.param("failure", 1.0, 20, "0 of 8,192 samples", marks=pytest.mark.thorough),
        ("failure", 1.0, 4.5, "lost in sampling noise"),
    ],
)
def test_pinching_that_cannot_be_trusted_gives_no_indices(on, exponent, mean, cause):
    result = sensitivity(power(exponent), family(mean, mean + 1), pinching(on), throw=False)
    assert not result.ok and cause in str(result)
    assert np.isnan(list(result.indices.values())).all()


@pytest.mark.thorough
def test_pinching_many_unknowns_with_an_extreme_inside():
    weights = np.arange(8.0)
    inputs = rua.Inputs({"e": rua.Interval(np.zeros(8), 1), "t": rua.Interval(0, 1)})
    result = sensitivity(
        lambda x: weights @ x["e"] + 10 * (x["t"] - 0.3) ** 2, inputs, Pinching(samples=512)
    )
    exact = {f"e[{k}]": 0.9 * k / 32.9 for k in range(8)} | {"t": 4.8 / 32.9, "e": 25.2 / 32.9}
    assert result.indices == pytest.approx(exact, abs=1e-4)
    assert result.indices["e[0]"] == 0


@pytest.mark.thorough
def test_pinching_searches_a_segment_whose_extremes_lie_elsewhere():
    inputs = rua.Inputs({"a": rua.Interval(0, 1), "e": rua.Interval(np.zeros(4), 1)})

    def model(x):
        return (1 + x["a"]) / (1 + jnp.sum((x["e"] - 0.1 - 0.8 * x["a"]) ** 2))

    result = sensitivity(model, inputs, Pinching(segments=2, draws=8, samples=512))
    least = 1 / (1 + 4 * 0.9**2)
    assert result.indices["a"] == pytest.approx(1 - (1.5 - least) / (2 - least), abs=0.005)


@pytest.mark.thorough
def test_a_width_that_is_only_noise_is_not_shared_out():
    inputs = rua.Inputs({"a": NORMAL, "b": NORMAL, "turn": rua.Interval(0, 3)})
    with pytest.raises(rua.AnalysisError, match="lost in sampling noise"):
        sensitivity(lambda x: jnp.cos(x["turn"]) * x["a"] + jnp.sin(x["turn"]) * x["b"], inputs)


def test_bad_input():
    def one(variable):
        return rua.Inputs({"x": variable})

    free = rua.Inputs(dict(ANGLES.items()), copula=rua.GaussianCopula.unknown("a", "b", "c"))
    for model, inputs, method, cause in [
        (power(), one(1.0), None, "Every input is a constant"),
        (power(), one(NORMAL), Pinching(), "nothing to pinch"),
        (power(), one(rua.Normal(mean=NORMAL, std=1)), Pinching(), "x.mean has a prior"),
        (power(), one(rua.Moments(mean=1, std=1)), None, "x is a Moments"),
        (power(), one(rua.Ellipsoid([0, 0], radii=1)), None, "Ellipsoid in x"),
        (power(), one(rua.Staircase(low=0, high=1)), Sobol(), "moments of x limit each other"),
        (ishigami(), free, Sobol(), r"corr\(b,c\) limit each other"),
        (power(), one(NORMAL), rua.FORM(), "method must be"),
        (rua.System(power(), "series"), family(), None, "A System needs"),
    ]:
        with pytest.raises(rua.InputError, match=cause):
            sensitivity(model, inputs, method)
    with pytest.raises(rua.InputError, match="Did you mean 'output'"):
        Pinching(on="outputs")
    with pytest.raises(rua.InputError, match="segments must be"):
        Pinching(segments=1)


@pytest.mark.thorough
def test_places_with_no_distribution_do_not_look_like_a_narrower_box():
    inputs = rua.Inputs(
        {"x": rua.Normal(mean=rua.Interval(0, 1), std=1), "a": NORMAL, "b": NORMAL, "c": NORMAL},
        copula=rua.GaussianCopula(
            {("a", "b"): rua.Interval(0, 0.9), ("a", "c"): rua.Interval(0, 0.9)}
        ),
    )
    result = sensitivity(power(), inputs, Pinching(segments=4, draws=4, samples=512))
    assert result.indices == pytest.approx({"x.mean": 0.75, "corr(a,b)": 0, "corr(a,c)": 0})

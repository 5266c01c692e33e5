import decimal
import tomllib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import rua_jax as rua
from rua_jax.io.study_inputs import read_inputs
from rua_jax.kernels import archimedean
from rua_jax.variables import joint
from rua_jax.variables.copulas import ClaytonCopula, FrankCopula, GumbelCopula, StudentCopula
from tests.statistics import SIGMAS, assert_estimate, assert_mean, assert_share

NORMAL = rua.Normal(mean=0, std=1)
SCORES = [-8.0, -2.5, 0.0, 0.6, 1.3, 4.0, 8.0]
GRID = np.array([(a, b) for a in SCORES for b in SCORES])
FAR = np.array([(a, b) for a in (-1e3, -40, 0, 40, 1e3) for b in (-1e3, -40, 0, 40, 1e3)], float)
THREE = {("a", "b"): 0.6, ("a", "c"): -0.3, ("b", "c"): 0.2}


def joined(copula, names="ab", **options):
    return rua.Inputs(dict.fromkeys(names, NORMAL), copula=copula, **options)


@eqx.filter_jit
def second_score(inputs, points):
    setting = joint.prepare(inputs, {})
    return jax.vmap(lambda u: joint.sample_from_normal(inputs, setting, u)[0]["b"])(points)


def clayton_cdf(theta, *p):
    return (sum(each**-theta for each in p) - len(p) + 1) ** (-1 / theta)


# The three textbook CDFs, for arithmetic with many digits.
CDFS = {
    ClaytonCopula: clayton_cdf,
    GumbelCopula: lambda t, p, q: (-(((-p.ln()) ** t + (-q.ln()) ** t) ** (1 / t))).exp(),
    FrankCopula: lambda t, p, q: (
        -(1 + ((-t * p).exp() - 1) * ((-t * q).exp() - 1) / ((-t).exp() - 1)).ln() / t
    ),
}


def conditional_score(family, theta, first, second):
    """The normal score of dC/dp, by a difference in 110 digits."""
    with decimal.localcontext(prec=110):
        p, q = (abs(int(u > 0) - decimal.Decimal(special.ndtr(-abs(u)))) for u in (first, second))
        theta, step = decimal.Decimal(theta), min(p, 1 - p) / 10**20
        share = (CDFS[family](theta, p + step, q) - CDFS[family](theta, p, q)) / step
        return special.ndtri(float(share)) if share < 0.5 else -special.ndtri(float(1 - share))


@pytest.mark.parametrize(
    ("family", "thetas"),
    [
        (ClaytonCopula, [1e-9, 2, 38]),
        (GumbelCopula, [1 + 1e-9, 1.05, 20]),
        (FrankCopula, [-78, 1e-9, 5, 78]),
    ],
)
def test_the_map_inverts_the_closed_form_in_both_tails(family, thetas):
    for theta in thetas:
        mapped = np.asarray(second_score(joined(family("a", "b", theta=theta)), np.r_[GRID, FAR]))
        assert np.isfinite(mapped).all()
        back = [conditional_score(family, theta, *x) for x in zip(GRID[:, 0], mapped, strict=False)]
        assert back == pytest.approx(GRID[:, 1], abs=1e-10)


@pytest.mark.parametrize(("df", "rho"), [(1, 0.5), (2.5, -0.997), (4, 0), (30, 0.997), (1e7, 0.5)])
def test_students_map_agrees_with_scipy_in_both_tails(df, rho):
    first, own = (
        np.sign(u) * stats.t.isf(special.ndtr(-abs(u)), df + k) for k, u in enumerate(GRID.T)
    )
    second = rho * first + own * np.sqrt((1 - rho**2) * (df + first**2) / (df + 1))
    exact = -np.sign(second) * special.ndtri(stats.t.sf(abs(second), df))
    mapped = second_score(joined(StudentCopula({("a", "b"): rho}, df=df)), np.r_[GRID, FAR])
    assert np.isfinite(mapped).all()
    assert mapped[: len(GRID)] == pytest.approx(exact, abs=5e-8)


@pytest.mark.parametrize(
    ("family", "taus"),
    [(ClaytonCopula, [0, 0.95]), (GumbelCopula, [0, 0.95]), (FrankCopula, [-0.95, 0, 0.4])],
)
def test_samples_have_the_stated_kendalls_tau(family, taus, rng):
    for tau in taus:
        u = rng.normal(size=(40_000, 2))
        second = np.asarray(second_score(joined(family("a", "b", tau=tau)), u))
        assert_mean(np.sign(np.diff(u[:, 0]) * np.diff(second))[::2], tau)


def test_franks_parameter_solves_debyes_equation():
    for theta in [-30, 0.01, 0.99, 1.01, 5, 400]:
        area = integrate.quad(lambda t: t / 2 / np.tanh(t / 2) - 1, 0, theta, epsabs=0)[0]
        assert archimedean.frank_theta(4 * area / theta**2) == pytest.approx(theta, rel=1e-8)


def test_three_variables_follow_scipys_multivariate_t_beside_a_nataf_pair():
    inputs = joined(StudentCopula(THREE, df=3), "dcbae", correlation={("d", "e"): 0.5})
    x = {name: np.asarray(values) for name, values in inputs.sample(200_000).items()}
    truth = stats.multivariate_t(shape=[[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]], df=3)
    for corner in np.array([(-1.5, -1.5, -1.5), (0.5, -2, 1), (-2, 3, -2)]):
        exact = truth.cdf(stats.t.ppf(special.ndtr(corner), 3), maxpts=50_000, random_state=0)
        assert_share((np.c_[x["a"], x["b"], x["c"]] < corner).all(axis=1).mean(), exact, 200_000)
    assert_mean(x["d"] * x["e"], 0.5)
    assert_mean(x["d"] * x["a"], 0)


def test_three_variables_follow_claytons_cdf():
    x = joined(ClaytonCopula("a", "b", "c", theta=1.5), "abc").sample(200_000)
    for corner in np.array([(-2, -2, -2), (0.5, -1, 1), (2, 1, 0)]):
        share = (np.column_stack([*x.values()]) < corner).all(axis=1).mean()
        assert_share(share, clayton_cdf(1.5, *special.ndtr(corner)), 200_000)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("copula", "value"),
    [
        (lambda tau: ClaytonCopula("a", "b", tau=tau), 0.5),
        (lambda tau: GumbelCopula("a", "b", tau=tau), 0.5),
        (lambda tau: FrankCopula("a", "b", tau=tau), 0.0),
        (lambda df: StudentCopula({("a", "b"): 0.5}, df=df), 4.0),
    ],
)
def test_gradients_agree_with_differences(copula, value):
    def score(p):
        return second_score(joined(copula(p[0])), p[None, 1:])[0]

    both = jax.jit(jax.vmap(jax.value_and_grad(score)))
    points = np.c_[np.full(len(GRID), value), GRID]
    slopes = both(points)[1]
    for axis, step in enumerate(1e-6 * np.eye(3)):
        difference = (both(points + step)[0] - both(points - step)[0]) / 2e-6
        assert slopes[:, axis] == pytest.approx(np.array(difference), rel=1e-5, abs=1e-5)


@pytest.mark.thorough
def test_subset_simulation_finds_a_joint_tail_probability():
    inputs = joined(GumbelCopula("a", "b", theta=2))
    p = special.ndtr(4.0)
    result = rua.failure_probability(
        lambda x: 4 - jnp.minimum(x["a"], x["b"]), inputs, rua.SubsetSimulation(), key=0
    )
    assert_estimate(result, 1 - 2 * p + p ** np.sqrt(2))


def test_a_direction_is_restated_for_the_dependent_scores():
    inputs, u = joined(ClaytonCopula("b", "a", theta=3), "abc"), np.array([-2.0, 0.5, 1.0])

    @jax.jit
    def restated(u):
        setting = joint.prepare(inputs, {})

        def margin(u):
            x, _ = joint.sample_from_normal(inputs, setting, u)
            return 2 * x["a"] - 3 * x["b"] + 6 * x["c"]

        return joint.direction_by_variable(inputs, setting, jax.jacfwd(margin)(u), u)

    assert restated(u) == pytest.approx({"a": 2 / 7, "b": -3 / 7, "c": 6 / 7})


@pytest.mark.study
def test_calibration_recovers_kendalls_tau(rng):
    # Marshall and Olkin's construction, for theta = 2 and so tau = 0.5.
    p = (1 + rng.exponential(size=(2, 400)) / rng.gamma(0.5, size=400)) ** -0.5
    data = dict(zip("ab", special.ndtri(p), strict=True))
    inputs = joined(ClaytonCopula.unknown("a", "b"))
    posterior = rua.calibrate(dict, inputs, data, rua.TMCMC(samples=300), key=0)
    tau = posterior.samples["tau(a,b)"]
    assert abs(tau.mean() - 0.5) < SIGMAS * tau.std() < 0.2
    assert posterior.most_probable().unknowns == ()
    assert posterior.reduced().unknowns == ("tau(a,b)",)


def test_unknowns_are_named_and_can_be_fixed():
    student = joined(StudentCopula.unknown("a", "b"))
    assert student.unknowns == ("corr(a,b)", "copula.df")
    fixed = student._fix({"corr(a,b)": np.array(0.5), "copula.df": rua.Interval(3, 5)})
    assert repr(fixed.copula) == "StudentCopula({('a', 'b'): 0.5}, df=Interval(3, 5))"
    frank = joined(FrankCopula.unknown("a", "b"))
    assert repr(frank).endswith("copula=FrankCopula('a', 'b', tau=Interval(-1, 1)))")
    assert joined(GumbelCopula("a", "b", theta=rua.Interval(1, 3))).unknowns == ("theta(a,b)",)
    assert frank._fix({"a": rua.Interval(0, 1)}).unknowns == ("a",)


def test_fixing_a_variable_leaves_the_others_joined():
    star = joined(StudentCopula({("a", "b"): 0.5, ("a", "c"): 0.5}, df=3), "abc")
    assert joint._rows(star._fix({"a": np.array(1.0)})).coupled == ["b", "c"]


def test_a_prior_has_no_weight_outside_the_familys_range():
    inputs = joined(GumbelCopula("a", "b", tau=NORMAL))
    valid = jax.jit(jax.vmap(lambda tau: joint.prepare(inputs, {"tau(a,b)": tau}).valid))
    assert valid(np.array([-0.1, 0.0, 0.9, 1.0])).tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("state", "complaint"),
    [
        (lambda: ClaytonCopula("a", "b", tau=-0.2), r"tau\(a,b\) must lie in \[0, 1\)"),
        (lambda: GumbelCopula("a", "b", theta=rua.Interval(0.5, 2)), r"must lie in \[1, inf\)"),
        (lambda: FrankCopula("a", "b", tau=np.nan), r"must lie in \(-1, 1\)"),
        (lambda: FrankCopula("a", "b", tau=[0.1, 0.2]), "single number"),
        (lambda: FrankCopula("a", "b"), "either theta or tau"),
        (lambda: GumbelCopula.unknown("a", "b", "c"), "joins two variables, not 3"),
        (lambda: ClaytonCopula("a", "a", tau=0.1), "different names"),
        (lambda: ClaytonCopula("a", "z", tau=0.1), "ClaytonCopula: no input is named 'z'"),
        (lambda: ClaytonCopula("a", "d", tau=0.1), r"d is in both corr\(d,e\) and the Clayton"),
        (lambda: StudentCopula({("a", "b"): 0.1}, df=0.5), r"copula.df must lie in \[1, inf\)"),
        (lambda: StudentCopula({}, df=4), "at least one pair"),
        (lambda: StudentCopula({("a", "b"): 0.1, ("b", "a"): 0.2}, df=4), "given twice"),
        (lambda: StudentCopula({("a", "b"): 0.9, ("b", "c"): 0.9}, df=4), "positive definite"),
    ],
)
def test_bad_copulas_are_refused(state, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        joined(state(), "abcde", correlation={("d", "e"): 0.1})


def study(copula):
    normal = {"distribution": "Normal", "mean": 0, "std": 1}
    return read_inputs({"inputs": {"a": normal, "b": normal}, "copula": tomllib.loads(copula)})


def test_a_study_file_chooses_the_family():
    clayton = study('family = "Clayton"\nbetween = ["a", "b"]\ntau = { interval = [0.1, 0.4] }')
    assert repr(clayton.copula) == "ClaytonCopula('a', 'b', tau=Interval(0.1, 0.4))"
    assert study('family = "Frank"\nunknown = ["a", "b"]').unknowns == ("tau(a,b)",)
    assert study('family = "Student"\nunknown = ["a", "b"]\ndf = 4').unknowns == ("corr(a,b)",)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('family = "Claiton"', "Did you mean 'Clayton'"),
        ('unknown = ["a", "b"]\ndf = 4', "unknown key 'df'"),
        ('family = "Gumbel"\nunknown = ["a", "b"]\ntau = 0.5', "tau goes with between"),
        ('family = "Student"\npairs = [{ between = ["a", "b"], value = 0.5 }]', "'df' is missing"),
    ],
)
def test_a_study_file_ignores_no_key(text, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        study(text)

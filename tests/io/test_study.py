import pytest
from numpy.testing import assert_array_equal

import rua_jax as rua
from rua_jax.examples import write_example
from rua_jax.io.study import read_study
from rua_jax.reliability.probability import METHODS

EVERY_KIND = """
correlation = [{ between = ["load", "snow"], value = 0.3 }]

[model]
file = "model.py"
outputs = "outputs"
limit_state = "g"

[data]
file = "table.csv"
columns = { y = "Deflection (mm)", v = "mode" }

[inputs]
span = 5
load = { distribution = "Gumbel", location = 45, scale = 8 }
wear = { interval = [0, 0.2] }
grade = { distribution = "LogNormal", mean = { interval = [180, 220] }, std = 40 }
strength = { distribution = "LogNormal", mean = { variable = "grade" }, std = 5 }
snow = { distribution = "Normal", mean = { distribution = "Normal", mean = 35, std = 2 }, std = 7 }
gap = { distribution = "Truncated", of = { distribution = "Normal", mean = 1, std = 1 }, low = 0 }

[copula]
pairs = [{ between = ["gap", "grade"], value = { interval = [0, 0.5] } }]

[calibration]
samples = 300
max_moves = 9
on_nan = "impossible"
likelihood = { type = "ABC", distance = "Bhattacharyya", bins = 7, width = 0.1, simulations = 64 }

[failure]
draws = 50
"""


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return write_example("crack-growth", tmp_path_factory.mktemp("example"))


def test_every_kind_of_input_and_option_arrives(tmp_path):
    (tmp_path / "study.toml").write_text(EVERY_KIND, encoding="utf-8-sig", newline="\r\n")
    (tmp_path / "table.csv").write_text("mode[1],Deflection (mm),mode[0]\n1,2,3\n4,5,6\n")
    (tmp_path / "model.py").write_text(
        "def outputs(x): return {'y': x['load'], 'v': x['gap'].repeat(2), 'spare': x['snow']}\n"
        "def g(x): return x['strength'] - x['load']\n"
    )
    study = read_study(tmp_path / "study.toml")
    assert study.inputs.unknowns == ("wear", "grade.mean", "snow.mean", "corr(gap,grade)")
    assert repr(study.inputs["load"]) == "Gumbel(location=45, scale=8)"
    assert repr(study.inputs["gap"]) == "Truncated(Normal(mean=1, std=1), low=0)"
    assert repr(study.inputs.correlation) == "{('load', 'snow'): 0.3}"
    options = study.calibration.options
    assert options["method"] == rua.TMCMC(samples=300, max_moves=9)
    assert options["likelihood"] == rua.ABC(rua.Bhattacharyya(7), width=0.1, simulations=64)
    assert options["on_nan"] == "impossible"
    assert study.failure.options["method"] == rua.Sampling(draws=50)
    assert_array_equal(study.calibration.data["v"], [[3, 1], [6, 4]])


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("seed", "sead", "unknown key 'sead'. Did you mean 'seed'"),
        ("[calibration]", "[calibraton]", "Did you mean 'calibration'"),
        ("samples", "sampels", r"\[calibration\]: unknown key 'sampels'. Did you mean 'samples'"),
        ("high = 3.7", "hihg = 3.7", "exponent: unknown key 'hihg'. Did you mean 'high'"),
        ("high = 3.7", "", "exponent: the key 'high' is missing"),
        ("high = 3.7", "high = 1", "exponent: low must be below high"),
        ("high = 3.7", 'high = "3.7"', "high must be a number"),
        ("distribution =", "distrbution =", "Did you mean 'distribution'"),
        ('"Staircase"', '"staircase"', "Did you mean 'Staircase'"),
        ('"TMCMC"', '"TMCM"', "Did you mean 'TMCMC'"),
        ("limit_state", "limitstate", "Did you mean 'limit_state'"),
        ('"margin"', '"margins"', "no function 'margins'. Did you mean 'margin'"),
        ('"simulated.csv"', '"simulatd.csv"', "Did you mean 'simulated.csv'"),
        ('"exponent"]', '"exponant"]', "Did you mean 'exponent'"),
        ("[data]", '[data]\ncolumns = ["cycles"]', "no output 'cycles'"),
        ("[data]", '[data]\ndecimal = ";"', "decimal cannot be"),
        ("samples = 1000", "[calibration.likelihood]\nwidth = 1", "unknown key 'width'"),
        ("samples = 1000", "[failure]\ndraws = 5000", "draws must be at most"),
        ("format = 1", "format = 2", "newer rua_jax"),
        ("seed = 0", "seed = ", "not valid TOML.*line 3"),
    ],
)
def test_faults_in_a_study(old, new, complaint, example):
    changed = example.with_name("changed.toml")
    changed.write_text(example.read_text().replace(old, new))
    with pytest.raises(rua.InputError, match=complaint):
        read_study(changed)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("- REQUIRED_CYCLES", "- REQUIRED", r"broken.py, line \d+: NameError"),
        ("def margin(", "def margin((", r"broken.py, line \d+"),
        ('x["log_rate"]', 'x["lograte"]', "Did you mean 'log_rate'"),
    ],
)
def test_faults_in_its_model(old, new, complaint, example):
    example.with_name("broken.py").write_text(
        example.with_name("model.py").read_text().replace(old, new)
    )
    changed = example.with_name("changed.toml")
    changed.write_text(example.read_text().replace("model.py", "broken.py"))
    with pytest.raises(rua.InputError, match=complaint):
        read_study(changed)


def failure_study(folder, failure, functions="", mean="0"):
    (folder / "model.py").write_text(
        "def g(x): return x['x']\ndef seen(x): return -x['x'][0] ** 2\n"
    )
    (folder / "study.toml").write_text(
        f'[model]\nfile = "model.py"\nlimit_state = "g"\n{functions}\n[failure]\n{failure}\n'
        f'[inputs]\nx = {{ distribution = "Normal", mean = {mean}, std = [1, 2] }}\n'
    )
    return read_study(folder / "study.toml").failure


@pytest.mark.parametrize("kind", METHODS)
def test_every_reliability_method_can_be_chosen(kind, tmp_path):
    option = {rua.Automatic: "max_calls", rua.FORM: "check", rua.SORM: "check"}.get(kind, "samples")
    failure = failure_study(tmp_path, f'method = "{kind.__name__}"\n{option} = 300_000')
    assert failure.options["method"] == kind(**{option: 300_000}) != kind()


def test_systems_and_observations_arrive(tmp_path):
    failure = failure_study(tmp_path, "cut_sets = [[0, 1]]", 'given = "g"\nlog_likelihood = "seen"')
    event, measured = failure.options["given"]
    assert failure.options["method"] == rua.Automatic() and failure.limit_state.cut_sets == (
        (0, 1),
    )
    assert (event.__name__, measured.log_likelihood.__name__) == ("g", "seen")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (['method = "Subset"'], "method cannot be 'Subset'"),
        (['method = "FORM"\nsamples = 5'], "unknown key 'samples'"),
        (['method = "FORM"', 'given = "g"'], "FORM cannot take given"),
        (["cut_sets = [[0]]"], r"\[failure\]: The component 'g\[1\]' is in no cut set"),
        (["", 'log_likelihood = "g"'], "one number"),
        (["", 'given = "g"', "{ interval = [0, 1] }"], "nothing unknown"),
    ],
)
def test_faults_in_a_reliability_study(arguments, complaint, tmp_path):
    with pytest.raises(rua.InputError, match=complaint):
        failure_study(tmp_path, *arguments)


@pytest.mark.parametrize("method", ["TMCMC", "BUS", "AKBUS", "NUTS"])
@pytest.mark.parametrize("distance", ["Mahalanobis", "Wasserstein", "JensenShannon"])
def test_every_sampler_and_distance_can_be_chosen(method, distance, example):
    likelihood = (
        f'likelihood = {{ type = "ABC", distance = "{distance}", width = 1, kernel = "sharp" }}'
    )
    study = example.with_name("chosen.toml")
    study.write_text(example.read_text().replace('"TMCMC"', f'"{method}"\n{likelihood}'))
    options = read_study(study).calibration.options
    assert type(options["method"]) is getattr(rua, method)
    assert type(options["likelihood"].distance) is getattr(rua, distance)
    assert options["likelihood"].kernel == "sharp"

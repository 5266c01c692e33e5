import pytest
from numpy.testing import assert_array_equal

import rua_jax as rua
from rua_jax.examples import write_example
from rua_jax.io.study import read_study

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

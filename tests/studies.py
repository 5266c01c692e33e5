"""Small studies that between them hold every table of a study file."""
# ruff: noqa: E501 - an inline table of TOML must stay on one line

import copy
import datetime
import json
import tomllib

MODEL = """
import jax.numpy as jnp
def outputs(x): return {"y": 2 * x["r"]}
def bent(x): return {"y": 2 * x["r"] + 3}
def g(x): return x["r"] * x["area"] - x["s"]
def parts(x): return {"yield": g(x), "slip": 7 - x["s"]}
def seen(x): return -0.5 * (x["r"] - 4) ** 2
def cost(d): return d["area"]
"""
TABLE = "y\n9.1\n10.4\n11.2\n8.7\n10.0\n9.6\n10.9\n9.3\n10.6\n9.9\n"
_LOAD = 's = { distribution = "Normal", mean = 2, std = 1 }'

_TEXTS = {
    "known": f"""
        title = "Known"
        seed = 3
        correlation = [{{ between = ["r", "s"], value = 0.2 }}]
        model = {{ file = "model.py", limit_state = "parts" }}
        failure = {{ method = "MonteCarlo", samples = 1000, cut_sets = "series", on_nan = "fail" }}
        failure_gradient = {{ method = "FORM", parameters = ["r.mean", "area"] }}
        sensitivity = {{ method = "Sobol", samples = 1000, of = "limit_state" }}
        [inputs]
        area = 1
        r = {{ distribution = "LogNormal", mean = 5, std = 0.5 }}
        {_LOAD}
    """,
    "bounds": """
        model = { file = "model.py", limit_state = "g", outputs = "outputs" }
        failure = { method = "DoubleLoop", inner = { method = "FORM" }, alphas = [0, 1] }
        output_bounds = { draws = 10, samples = 200, search = "sample" }
        failure_modes = { draws = 10, nearest = 50, likeliest = 5 }
        sensitivity = { method = "Pinching", segments = 3, on = "failure" }
        [inputs]
        area = { fuzzy = [0.9, 1, 1.1] }
        r = { distribution = "Weibull", mean = { interval = [4, 5] }, std = 0.5 }
        s = { distribution = "Truncated", of = { distribution = "Normal", mean = 2, std = 1 }, low = 0 }
    """,
    "sets": """
        model = { file = "model.py", limit_state = "g" }
        failure = { method = "IntervalMonteCarlo", samples = 1000 }
        [inputs]
        area = { distribution = "DempsterShafer", intervals = [[1, 2], [1, 3]], masses = [0.5, 0.5] }
        r = { distribution = "Moments", mean = 5, std = 0.5, pbox = "best" }
        s = { distribution = "PBox", candidates = [{ distribution = "Gumbel", mean = 2, std = 1 }, { distribution = "Gamma", mean = 2, std = 1 }] }
        offset = { ellipsoid = { center = [0, 0], radii = [1, 2] } }
    """,
    "calibration": f"""
        model = {{ file = "model.py", outputs = "outputs", limit_state = "g" }}
        data = {{ file = "table.csv", columns = ["y"], decimal = "." }}
        copula = {{ family = "Gaussian", pairs = [{{ between = ["r", "s"], value = 0.1 }}] }}
        failure = {{ method = "Sampling", draws = 50 }}
        output_bounds = {{ draws = 10 }}
        compare_models = {{ bent = {{ outputs = "bent", prior = 2 }} }}
        [calibration]
        samples = 200
        reduced = 0.2
        likelihood = {{ type = "ABC", distance = "Bhattacharyya", bins = 4, width = 0.1 }}
        [inputs]
        area = 1
        r = {{ distribution = "Staircase", low = 3, high = 7, bins = 20 }}
        {_LOAD}
    """,
    "errors": f"""
        model = {{ file = "model.py", outputs = "outputs", limit_state = "g" }}
        data = {{ file = "table.csv" }}
        calibration = {{ likelihood = {{ type = "GaussianError", std = 0.8 }} }}
        sensitivity = {{ method = "Pinching", of = "limit_state" }}
        [inputs]
        area = 1
        r = {{ distribution = "Normal", mean = 4, std = 1 }}
        {_LOAD}
    """,
    "inference": """
        model = { file = "model.py" }
        inference = { log_likelihood = "seen", method = "TMCMC", samples = 500 }
        inputs = { r = { distribution = "Normal", mean = 0, std = 1 } }
    """,
    "design": f"""
        model = {{ file = "model.py", limit_state = "g" }}
        [design]
        cost = "cost"
        target_pf = 1e-3
        method = "FORM"
        max_rounds = 20
        check = {{ method = "MonteCarlo", samples = 1000000 }}
        variables = {{ area = {{ low = 0.5, high = 3, start = 2 }} }}
        [inputs]
        r = {{ distribution = "Normal", mean = 5, std = 0.5 }}
        {_LOAD}
    """,
}
NAMES = tuple(_TEXTS)
_STUDIES = {name: tomllib.loads(text) for name, text in _TEXTS.items()}


def study(name):
    return copy.deepcopy(_STUDIES[name])


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    if isinstance(value, float | datetime.date):
        return str(value)
    return json.dumps(value, ensure_ascii=False)


def text_of(tables):
    return "".join(f"{as_toml(key)} = {as_toml(value)}\n" for key, value in tables.items())


def write_study(folder, tables):
    (folder / "model.py").write_text(MODEL)
    (folder / "table.csv").write_text(TABLE)
    (folder / "study.toml").write_text(text_of(tables), encoding="utf-8")
    return folder / "study.toml"

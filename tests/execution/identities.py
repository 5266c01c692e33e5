"""Arguments of an analysis, each built around one number. Run, it prints their digests."""

import functools
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental import sparse
from scipy.interpolate import CubicSpline

import rua_jax as rua
from rua_jax.execution.digests import Applied, digest
from rua_jax.execution.model import Model

SHAPES = (("x", ()),)
SETTINGS = {"names": {"one", "two", "three"}}


def _model(function):
    return Model(function, SHAPES, "the model")


def _on_the_host(function):
    shape = jax.ShapeDtypeStruct((), float)
    return _model(lambda x: jax.pure_callback(function, shape, x["x"]))


def _with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, t: (x[0], slope * t[0]))
    return _model(lambda x: function(x["x"]))


def _in_a_table(value):
    table = np.where(np.arange(5000) == 2500, value, 0.0)
    return _model(lambda x: jax.jit(lambda y: (table * y).sum())(x["x"]))


def _regression(width, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal()), width), obs=y)


def _helper(gap):
    return SETTINGS["power"] * gap


def _by_a_global(value):
    SETTINGS["power"] = value
    return rua.ABC(lambda a, b: _helper(a.mean() - b.mean()), width=1)


class _Distance:
    def __init__(self, power):
        self.power, self.itself = power, self

    def __call__(self, a, b):
        return abs(a.mean() - b.mean()) ** self.power


def _conditional(value):
    return rua.Inputs(
        {"x": rua.Normal(mean=0, std=1), "y": rua.Normal(mean=lambda x: value * x["x"], std=1)}
    )


CASES = {
    "constant": lambda v: _model(lambda x: x["x"] - v),
    "table": _in_a_table,
    "array": lambda v: _model(eqx.Partial(lambda a, x: a * x["x"], np.array(v))),
    "callback": lambda v: _on_the_host(lambda x: x * v),
    "spline": lambda v: _on_the_host(CubicSpline([0, 1, 2], [0, v, 0])),
    "derivative": _with_slope,
    "printing": lambda v: _model(lambda x: jax.debug.callback(print, x) or v * x["x"]),
    "remat": lambda v: _model(jax.checkpoint(lambda x: v * x["x"], policy=lambda *_, **__: True)),
    "checked": lambda v: _model(lambda x: eqx.error_if(x["x"], x["x"] > v, "too large")),
    "loop": lambda v: _model(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * v, x["x"])),
    "cost": lambda v: Applied(lambda d: jnp.sin(d["x"]) * v, SHAPES),
    "conditional": _conditional,
    "NumPyro distribution": lambda v: rua.Inputs({"x": dist.Gompertz(v, 1.0)}),
    "NumPyro model": lambda v: rua.NumPyroModel(_regression, v, np.ones(3)),
    "staircase": lambda v: rua.Inputs({"x": rua.Staircase(low=0, high=v)}),
    "distance": lambda v: rua.ABC(lambda a, b: v * abs(a - b).sum(), width=1),
    "global": _by_a_global,
    "object": lambda v: rua.ABC(_Distance(v), width=1),
    "partial": lambda v: rua.ABC(functools.partial(jnp.allclose, atol=v), width=1),
    "compiled": lambda v: rua.ABC(jax.jit(lambda a, b: v * abs(a - b).sum()), width=1),
    "moments": lambda v: rua.Inputs({"x": rua.Moments(mean=0, std=v)}),
    "p-box": lambda v: rua.Inputs(
        {"x": rua.PBox(lower=rua.Normal(mean=v, std=1), upper=rua.Normal(mean=0, std=1))}
    ),
    "sparse": lambda v: sparse.BCOO((np.array([v]), np.array([[0]])), shape=(3,)),
    "fragility": lambda v: rua.Fragility(lambda x: jax.nn.sigmoid(v * x["x"])),
    "solver": lambda v: _model(rua.NumPyModel(lambda x: np.sin(v * x["x"]), outputs=())),
    "data": lambda v: {"y": np.array([1.0, v])},
    "method": lambda v: rua.DoubleLoop(rua.MonteCarlo(target_cov=v / 100)),
}


def digests(value):
    return {name: digest(case(value), SHAPES) for name, case in CASES.items()}


if __name__ == "__main__":
    from tests.execution import identities

    print(json.dumps(identities.digests(2.0)))

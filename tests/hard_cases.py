"""Awkward limit states of two standard normals, in one function so that they compile once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import rua_jax as rua

INPUTS = rua.Inputs({"a": rua.Normal(mean=0, std=1), "b": rua.Normal(mean=0, std=1)})
CALLS = []


def _record(values):
    CALLS.append(values.size)
    return values


@jax.custom_jvp
def _counted(value):
    shape = jax.ShapeDtypeStruct((), float)
    return jax.pure_callback(_record, shape, value, vmap_method="expand_dims")


_counted.defjvps(lambda change, result, value: change)

FORMULAS = {
    "plane": lambda a, b: 3 - a,
    "bowl": lambda a, b: 2.5 - a + 0.2 * b**2,
    "nan beyond two": lambda a, b: jnp.where(a > 2, jnp.nan, 3 - a),
    "nan aside": lambda a, b: jnp.where(b > 3, jnp.nan, 3 - a),
    "plateau": lambda a, b: jnp.minimum(1, 3 - a),
    "never": lambda a, b: 1 + a**2,
    "always": lambda a, b: -1 - a**2,
    "origin fails": lambda a, b: a - 1,
    "saddle": lambda a, b: 3 - a * b,
    "root": lambda a, b: jnp.sqrt(6 - a) - np.sqrt(3),
    "steep root": lambda a, b: jnp.sqrt(3.01 - a) - 0.1,
    "quartic": lambda a, b: 2 - a + 256 * b**4,
    "mostly infinite": lambda a, b: jnp.where(a > 1.5, 3 - a, jnp.inf),
    "clipped": lambda a, b: jnp.maximum(3 - a, 0),
    "far nan": lambda a, b: jnp.where(b > 5, jnp.nan, 5 - a),
    "counted": lambda a, b: 2.5 - _counted(a) + 0.2 * b**2,
}


def _switch(index, unit, x):
    return unit * jax.lax.switch(index, list(FORMULAS.values()), x["a"], x["b"])


def limit_state(name, unit=1.0):
    return eqx.Partial(_switch, np.array(list(FORMULAS).index(name)), np.array(unit))


def run(name, method, unit=1.0, **options):
    return rua.failure_probability(limit_state(name, unit), INPUTS, method, **options)

"""Reliability problems with known answers, shared by the tests and the benchmarks.

`STANDARD` is mostly from TNO's black-box challenge (Rozsas and Slobbe 2019), with each pf
recomputed. `DECEPTIVE` has closed forms, and shapes that mislead one method or another.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import rua_jax as rua

ROOT2 = np.sqrt(2)


class Rare(NamedTuple):
    g: Any
    inputs: rua.Inputs
    pf: float


def problem(formula, variables, pf):
    """`formula` takes the variables in order."""
    names = [f"x{k + 1}" for k in range(len(variables))]
    inputs = rua.Inputs(dict(zip(names, variables, strict=True)))
    return Rare(lambda x: formula(*(x[name] for name in names)), inputs, float(pf))


def normals(*moments):
    return [rua.Normal(mean=mean, std=std) for mean, std in moments]


def lognormals(*moments):
    return [rua.LogNormal(mean=mean, std=std) for mean, std in moments]


def unit(count):
    return normals(*[(0, 1)] * count)


def vector(size):
    return normals((np.zeros(size), 1))


def least(*margins):
    return jnp.stack(margins).min(axis=0)


def _rp38(a, b, c, d, e, f, h):
    top = d**2 - 4 * e * f * h**2 + d * (f + 4 * e + 2 * f * h)
    return 15.59e4 - a * b**3 / (2 * c**3) * top / (d * e * (d + f + 2 * f * h))


def _rp55(a, b):
    gap = jnp.abs(a - b)
    return jnp.minimum(0.2 + 0.6 * gap**4 - gap / ROOT2, 5 / ROOT2 - 2.2 - gap)


def _rp60(a, b, c, d, load):
    pair = jnp.maximum(d - load, least(b, c) - load)
    return least(a - load, jnp.maximum(least(b, c, d) - load / 2, pair))


def four_branches(a, b):
    bowl, along = 3 + 0.1 * (a - b) ** 2, (a + b) / ROOT2
    return bowl - along, bowl + along, a - b + 7 / ROOT2, b - a + 7 / ROOT2


STANDARD = {
    "RP8": problem(
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
        lognormals(*[(120, 12)] * 4, (50, 10), (40, 8)),
        7.8979382e-4,
    ),
    "RP22": problem(lambda a, b: 2.5 - (a + b) / ROOT2 + 0.1 * (a - b) ** 2, unit(2), 4.2073055e-3),
    "RP25": problem(
        lambda a, b: jnp.maximum(a**2 - 8 * b + 16, 32 - 16 * a + b), unit(2), 4.1485663e-5
    ),
    "RP28": problem(
        lambda a, b: a * b - 146.14, normals((78064, 11710), (0.0104, 0.00156)), 1.4532947e-7
    ),
    "RP33": problem(
        lambda a, b, c: least(3 * np.sqrt(3) - a - b - c, 3 - c), unit(3), 2.5755978e-3
    ),
    "RP38": problem(
        _rp38,
        normals(*((m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036))),
        8.0510858e-3,
    ),
    "RP54": problem(lambda x: x.sum() - 8.951, [rua.Exponential(rate=np.ones(20))], 9.9060307e-4),
    "RP55": problem(_rp55, [rua.Uniform(low=-1, high=1)] * 2, 0.56001443),
    "RP60": problem(
        _rp60,
        lognormals((2200, 220), (2100, 210), (2300, 230), (2000, 200), (1200, 480)),
        0.0448397,
    ),
    "RP63": problem(lambda a, x: 0.1 * (x**2).sum() - 4.5 - a, unit(1) + vector(99), 3.7694361e-4),
    "RP77": problem(
        lambda a, b, c: jnp.where(c <= 5, a - b - c, c - b),
        normals((10, 0.5), (0, 1), (4, 1)),
        2.690844e-7,
    ),
    "RP89": problem(lambda a, b: least(8 - a**2 - b, 6 - a / 5 - b), unit(2), 5.4712805e-3),
    "RP107": problem(lambda x: 5 * np.sqrt(10) - x.sum(), vector(10), 2.8665157e-7),
    "four-branch": problem(lambda a, b: least(*four_branches(a, b)), unit(2), 2.2227951e-3),
    "R-S": problem(lambda r, s: r - s, normals((4, 1), (2, 1)), 0.078649604),
    "axial-beam": problem(
        lambda r, f: r - f / (100 * np.pi),
        lognormals((300, 30)) + normals((75000, 5000)),
        0.029198195,
    ),
}

tail = stats.norm.sf


def product_tail(limit):
    """P(X1 X2 >= limit)."""
    return integrate.quad(special.k0, limit, limit + 60, epsabs=0)[0] / np.pi


DECEPTIVE = {
    "plane, 100 inputs": problem(lambda x: 6 - x.sum() / 10, vector(100), tail(6)),
    "two planes, 100 inputs": problem(
        lambda x: 6 - jnp.abs(x.sum()) / 10, vector(100), 2 * tail(6)
    ),
    "100 regions": problem(lambda x: 5.5 - x.max(), vector(100), 1 - (1 - tail(5.5)) ** 100),
    "outside a sphere": problem(lambda x: 180 - (x**2).sum(), vector(100), stats.chi2.sf(180, 100)),
    "four corners": problem(lambda a, b: 18 - jnp.abs(a * b), unit(2), 2 * product_tail(18)),
    "five in parallel": problem(lambda x: 2.1 - x.min(), vector(5), tail(2.1) ** 5),
    "hidden cliff": problem(
        lambda a, b: least(6.5 - a, 50 * (5.5 - b)), unit(2), tail(6.5) + tail(5.5)
    ),
    "truth value": problem(lambda a, b: jnp.where(a + b > 5 * ROOT2, -1, 1), unit(2), tail(5)),
    "island": problem(
        lambda a, b: least((a - 4) ** 2 + b**2 - 0.25, 1 + a / 5),
        unit(2),
        stats.ncx2.cdf(0.25, 2, 16) + tail(5),
    ),
}

"""A flexible boom with two modes, under digital control, struck by a gust.

This is our own stand-in for the NASA Langley challenge of 2019, whose model is not public. The
inputs a1 to a5 vary between booms, and e1 to e4 are the same for all; each lies in [0, 2]. The
nine numbers in `controller` are the design. Each mode moves as

    q'' + 2 damping frequency q' + frequency^2 q = frequency^2 authority u(t - delay)

and the tip's deflection y is a weighted sum of the two. The command u is held between samples, so
the samples obey difference equations exactly. Those are kept as polynomials in the one-step lag.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.special import log

STEP, STEPS = 0.25, 20  # s, and samples after time 0
LEAST_DECAY = 0.7  # of the slowest pole, in 1/s
SETTLING_TIME, SETTLED = 2.5, 0.2  # from then on, in s, |y| must stay below this
MOST_EFFORT = 0.65  # the limit on |u|

# For the boom with every input at 1, this gives the modes 50 % and 30 % of critical damping, and
# puts the other poles at zero.
BASELINE = (-0.419, 0.719, -1.126, 0.349, 0.0, 0.15, -0.285, 0.035, 0.004)

Scalar = Any  # a float, or a JAX array with no axes
Specimen = Mapping[str, Any]
# Coefficients of rising lags. Under vmap, a list of scalars is quicker than a short vector.
Polynomial = list[Scalar]
History = Float[Array, " steps"]


class Mode(NamedTuple):
    frequency: Scalar  # rad/s
    damping: Scalar  # share of critical
    authority: Scalar  # static deflection for a unit command
    kick: Scalar  # the speed that the gust gives it, 1/s
    at_tip: Scalar  # its weight in y


def modes_of(x: Specimen) -> tuple[Mode, Mode]:
    gain, gust = 0.8 + 0.2 * x["a4"], 2.0 + 0.5 * x["e4"]
    return (
        Mode(2.1 + 0.3 * x["a1"], 0.03 + 0.04 * x["a3"], gain, gust, 1.0),
        Mode(
            6.0 + 0.5 * x["a2"],
            0.04 + 0.02 * x["e1"],
            gain * (0.2 + 0.1 * x["e3"]),
            gust,
            -0.6 - 0.3 * x["a5"],
        ),
    )


def delay_of(x: Specimen) -> Scalar:
    """In s. It must stay below STEP."""
    return 0.02 + 0.04 * x["e2"]


def times(p: Polynomial, q: Polynomial) -> Polynomial:
    return [
        sum(a * q[k - j] for j, a in enumerate(p) if 0 <= k - j < len(q))
        for k in range(len(p) + len(q) - 1)
    ]


def plus(p: Polynomial, q: Polynomial) -> Polynomial:
    return [a + b for a, b in zip(p, q, strict=True)]


class Plant(NamedTuple):
    """`own` y = `command` u + `gust`, where the last is a sequence in time.

    Neither a command nor the gust shows before the next sample, so those two start at lag 1.
    """

    own: Polynomial
    command: Polynomial
    gust: Polynomial


def complex_exp(real: Scalar, imaginary: Scalar) -> tuple[Scalar, Scalar]:
    """By its series, within 1e-10 up to a modulus of 1.8: a CPU does not vectorise sin and cos."""
    a, b = 0.0, 0.0
    for k in reversed(range(17)):
        a, b = a * real - b * imaginary + 1 / math.factorial(k), a * imaginary + b * real
    return a, b


def sampled(mode: Mode, delay: Scalar) -> Plant:
    rate, turn = mode.damping * mode.frequency, mode.frequency * jnp.sqrt(1 - mode.damping**2)

    def free(t: Scalar) -> tuple[Scalar, Scalar]:
        return compute_once(lambda: complex_exp(-rate * t, turn * t))

    (cosine, sine), (early_cosine, early_sine) = free(STEP), free(STEP - delay)
    own = [1.0, -2 * cosine, cosine**2 + sine**2]
    # What a unit step has still to travel at the first three samples after it is commanded.
    left = []
    for _ in range(3):
        left.append(early_cosine + early_sine * rate / turn)
        early_cosine, early_sine = (
            early_cosine * cosine - early_sine * sine,
            early_sine * cosine + early_cosine * sine,
        )
    pulse = [1 - left[0], left[0] - left[1], left[1] - left[2]]
    command = [mode.at_tip * mode.authority * c for c in times(own, pulse)[:3]]
    return Plant(own, command, [mode.at_tip * mode.kick * sine / turn])


def plant_of(x: Specimen) -> Plant:
    one, two = (sampled(mode, delay_of(x)) for mode in modes_of(x))
    return Plant(
        times(one.own, two.own),
        plus(times(one.command, two.own), times(two.command, one.own)),
        plus(times(one.gust, two.own), times(two.gust, one.own)),
    )


def series(numerator: Polynomial, denominator: Polynomial) -> History:
    """The first STEPS terms of the quotient, by long division. The denominator starts with 1."""

    def step(rest: list[Array], _: None) -> tuple[list[Array], Array]:
        shifted = zip([*rest[1:], 0.0], denominator[1:], strict=True)
        return [r - d * rest[0] for r, d in shifted], rest[0]

    padding = [0.0] * (len(denominator) - 1 - len(numerator))
    return lax.scan(step, [jnp.asarray(c, float) for c in (*numerator, *padding)], length=STEPS)[1]


def subsystem(x: Specimen) -> dict[str, History]:
    """The bench test, with no controller and no gust: y after a unit command held for one step."""
    plant = plant_of(x)
    return {"y": series(plant.command, [*plant.own, 0.0])}


def closed_loop(x: Specimen) -> tuple[Polynomial, History, History]:
    """The characteristic polynomial, and y and u after the gust, with c as `controller` in

    u[k] = -c[0] y[k] - ... - c[4] y[k - 4] - c[5] u[k - 1] - ... - c[8] u[k - 4].
    """
    plant, c = plant_of(x), [x["controller"][k] for k in range(9)]
    on_y, on_u = c[:5], [1.0, *c[5:]]
    loop = plus([*times(plant.own, on_u), 0.0], [0.0, *times(plant.command, on_y)])
    return loop, series(times(plant.gust, on_u), loop), -series(times(plant.gust, on_y), loop)


def integrated(x: Specimen) -> dict[str, History]:
    """The whole system after the gust: the tip's deflection z1, and the command z2."""
    _, deflection, command = closed_loop(x)
    return {"z1": deflection, "z2": command}


def log_largest_root(polynomial: Polynomial) -> Scalar:
    """The log of the roots' largest modulus, within 1e-4, for coefficients that start with 1.

    Graeffe's method squares the roots until the largest dominate the coefficients. Unlike an
    eigenvalue solver it is plain arithmetic, which vectorises and has a derivative.
    """

    def size(p: Polynomial) -> Scalar:
        # An odd coefficient swings with a complex pair's angle: the 3 lets the even one win.
        logs = [log(jnp.abs(c) / 3 ** (k % 2) + 1e-300) / k for k, c in enumerate(p, 1)]
        return functools.reduce(jnp.maximum, logs)

    def squared(p: Polynomial, _: None) -> tuple[Polynomial, None]:
        mirrored = [-c if k % 2 else c for k, c in enumerate(p, 1)]
        return times([1.0, *p], [1.0, *mirrored])[2::2], None

    def rescaled_and_squared(p: Polynomial, _: None) -> tuple[Polynomial, Scalar]:
        # The scale only prevents overflow, and cancels from the result.
        scale = lax.stop_gradient(size(p))
        shrink = jnp.exp(-scale)
        return lax.scan(squared, [c * shrink**k for k, c in enumerate(p, 1)], length=5)[0], scale

    start = [jnp.asarray(c, float) for c in polynomial[1:]]
    last, scales = lax.scan(rescaled_and_squared, start, length=3)
    return sum(scale / 32**k for k, scale in enumerate([*scales, size(last)]))


def requirements(x: Specimen) -> dict[str, Scalar]:
    """Each fails at g <= 0. The logarithms and weights give the three a like scatter."""
    loop, deflection, command = closed_loop(x)
    late = deflection[round(SETTLING_TIME / STEP) - 1 :]
    return {
        "stability": -log_largest_root(loop) / STEP - LEAST_DECAY,
        "settling": -0.4 * log(jnp.abs(late).max() / SETTLED + 1e-9),
        "effort": -2.5 * log(jnp.abs(command).max() / MOST_EFFORT + 1e-9),
    }

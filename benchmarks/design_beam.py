"""A concrete cantilever of 20 segments, each with a depth to be chosen: the problem of the race.

Each segment is a separate pour with its own lognormal modulus. A point load at the tip and a load
along the span are both Gumbel, and a camber takes up the beam's own weight. Failure is a tip that
sinks by 1/250 of the span. Units are kN and m.

The true pf takes the point load in closed form, the other load by quadrature, and the moduli by
quasi-Monte Carlo.
"""

import functools
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtri

import rua_jax as rua
from benchmarks.design_problems import Problem, Values, log_moments, normal_rule

SEGMENTS, SPAN, WIDTH, ALLOWED_DEFLECTION = 20, 10.0, 0.4, 0.04
MODULUS, TIP_LOAD, LINE_LOAD = (3e7, 4.5e6), (40.0, 12.0), (10.0, 3.0)  # means and stds
SHALLOWEST, DEEPEST, TARGET_PF = 0.3, 2.0, 1e-3
START = np.full(SEGMENTS, (SHALLOWEST + DEEPEST) / 2)

# By virtual work, a segment adds a unit load's coefficient over E depth^3 to the tip's deflection.
_FROM_TIP = np.linspace(SPAN, 0, SEGMENTS + 1)
PER_TIP_LOAD = -np.diff(_FROM_TIP**3) / 3 * 12 / WIDTH
PER_LINE_LOAD = -np.diff(_FROM_TIP**4) / 8 * 12 / WIDTH


def volume(d: Values) -> Any:
    return WIDTH * SPAN * d["depth"].mean()


def limit_state(x: Values) -> Any:
    bending = x["P"] * PER_TIP_LOAD + x["q"] * PER_LINE_LOAD
    return 1 - (bending / (x["E"] * x["depth"] ** 3)).sum() / ALLOWED_DEFLECTION


def gumbel_parameters(mean: float, std: float) -> tuple[float, float]:
    """The location and the scale."""
    scale = std * 6**0.5 / np.pi
    return mean - np.euler_gamma * scale, scale


@functools.cache
def _compliances(seed: int) -> np.ndarray:
    log_mean, log_std = log_moments(*MODULUS)
    scores = ndtri(stats.qmc.Sobol(SEGMENTS, rng=seed).random(4096))
    return np.exp(-log_mean - log_std * scores)


def pf_and_slope(depth: np.ndarray, seed: int = 0) -> tuple[float, np.ndarray]:
    flexibility = _compliances(seed) / depth**3
    per_tip_load, per_line_load = flexibility @ PER_TIP_LOAD, flexibility @ PER_LINE_LOAD
    u, weights = normal_rule(73)
    location, scale = gumbel_parameters(*LINE_LOAD)
    line_load = location - scale * np.log(-log_ndtr(u[:, None]))
    tip_capacity = (ALLOWED_DEFLECTION - line_load * per_line_load) / per_tip_load
    location, scale = gumbel_parameters(*TIP_LOAD)
    rate = np.exp(np.minimum((location - tip_capacity) / scale, 30))
    density = rate * np.exp(-rate) / (scale * per_tip_load)
    loads = np.stack([weights @ (density * load) for load in (tip_capacity, line_load)], axis=1)
    slope = -3 / depth * (flexibility * (loads @ [PER_TIP_LOAD, PER_LINE_LOAD])).mean(axis=0)
    return float(weights @ -np.expm1(-rate).mean(axis=1)), slope


def optimum(start: np.ndarray = START) -> dict[str, np.ndarray]:
    """Resizes until a little more concrete lowers the true pf equally wherever it is put."""
    depth = start
    for _ in range(100):
        pf, slope = pf_and_slope(depth)
        # A segment's slope falls as the fourth power of its depth.
        shape = depth * (slope / slope[depth > SHALLOWEST].mean()) ** 0.25
        newton_step = np.log(TARGET_PF / pf) * pf / (slope @ depth)
        resized = np.clip(shape * np.exp(np.clip(newton_step, -0.1, 0.1)), SHALLOWEST, DEEPEST)
        if np.allclose(resized, depth, rtol=1e-9, atol=0) and np.isclose(pf, TARGET_PF):
            return {"depth": resized}
        depth = resized
    raise RuntimeError("The resizing did not settle.")


BEAM = Problem(
    cost=volume,
    g=limit_state,
    inputs=rua.Inputs(
        {
            "E": rua.LogNormal(mean=np.full(SEGMENTS, MODULUS[0]), std=MODULUS[1]),
            "P": rua.Gumbel(mean=TIP_LOAD[0], std=TIP_LOAD[1]),
            "q": rua.Gumbel(mean=LINE_LOAD[0], std=LINE_LOAD[1]),
        }
    ),
    design={"depth": rua.Interval(np.full(SEGMENTS, SHALLOWEST), np.full(SEGMENTS, DEEPEST))},
    target_pf=TARGET_PF,
    constraints=None,
    true_pf=lambda d: pf_and_slope(np.asarray(d["depth"]))[0],
    best_cost=3.552302,
)

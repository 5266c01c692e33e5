"""Sizing the dome's 120 bars: the problem, its true pf, and its optimum, in NumPy and SciPy.

Only the geometry is shared with the example. The stiffness is assembled bar by bar, and each load
has its own solve. Given E the deflection is normal, which leaves an integral over E alone.
"""

import numpy as np
from scipy import linalg, optimize, stats
from scipy.special import ndtr

import rua_jax as rua
from benchmarks.design_problems import Problem, Values, log_moments, normal_rule
from rua_jax.examples.dome.model import ALLOWED_DEFLECTION, BARS, FREE_NODES, LOADED_NODES, NODES
from rua_jax.examples.dome_sizing import model

MODULUS = 200_000.0, 30_000.0  # MPa
LOAD_MEANS, LOAD_STDS = np.array([500.0, 200, 200, 200, 200]), np.array([100.0, 40, 40, 40, 40])
SMALLEST, LARGEST, TARGET_PF = 500.0, 5000.0, 1e-3

_SPANS = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
_LENGTHS = np.linalg.norm(_SPANS, axis=1)
# For each bar: its ends' six freedoms, and how far a unit move of each stretches it.
_FREEDOMS = (3 * BARS[:, :, None] + np.arange(3)).reshape(-1, 6)
_STRETCH = np.hstack([-_SPANS, _SPANS]) / _LENGTHS[:, None]


def _influence(area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E times the crown's deflection in mm for 1 kN of each load, and its slope in each area."""
    blocks = (area / _LENGTHS)[:, None, None] * _STRETCH[:, :, None] * _STRETCH[:, None, :]
    stiffness = np.zeros((NODES.size, NODES.size))
    np.add.at(stiffness, (_FREEDOMS[:, :, None], _FREEDOMS[:, None, :]), blocks)
    free, loaded = 3 * FREE_NODES, [3 * node + 2 for node in LOADED_NODES.values()]
    moves = np.zeros((NODES.size, len(loaded)))
    moves[:free] = linalg.solve(stiffness[:free, :free], np.eye(free)[:, loaded], assume_a="pos")
    stretches = np.einsum("bf,bfl->bl", _STRETCH, moves[_FREEDOMS])
    return 1e6 * moves[2], -1e6 * stretches[:, :1] * stretches / _LENGTHS[:, None]


def pf_and_slope(area: np.ndarray) -> tuple[float, np.ndarray]:
    influence, slopes = _influence(area)
    u, weights = normal_rule(401)
    log_mean, log_std = log_moments(*MODULUS)
    mean, std = influence @ LOAD_MEANS, np.linalg.norm(influence * LOAD_STDS)
    score = (mean - ALLOWED_DEFLECTION * np.exp(log_mean + log_std * u)) / std
    score_slope = (LOAD_MEANS - score[:, None] * influence * LOAD_STDS**2 / std) / std
    return float(weights @ ndtr(score)), slopes @ (weights * stats.norm.pdf(score) @ score_slope)


def _true_pf(d: Values) -> float:
    return pf_and_slope(np.asarray(d["area"]))[0]


def optimum(start: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """SLSQP on the true reliability index and its exact gradient, in areas of 1,000 mm^2."""

    def margin(size: np.ndarray) -> float:
        return stats.norm.isf(pf_and_slope(1e3 * size)[0]) - stats.norm.isf(TARGET_PF)

    def margin_slope(size: np.ndarray) -> np.ndarray:
        pf, slope = pf_and_slope(1e3 * size)
        return -1e3 * slope / stats.norm.pdf(stats.norm.isf(pf))

    # SLSQP starts from a unit Hessian, so it does best with slopes near 1.
    price = _LENGTHS / _LENGTHS.mean()
    found = optimize.minimize(
        lambda size: (price @ size, price),
        np.full(len(BARS), 2.5) if start is None else start / 1e3,
        jac=True,
        method="SLSQP",
        bounds=[(SMALLEST / 1e3, LARGEST / 1e3)] * len(BARS),
        constraints={"type": "ineq", "fun": margin, "jac": margin_slope},
        options={"ftol": 1e-7, "maxiter": 1000},
    )
    if not found.success:
        raise RuntimeError(found.message)
    return {"area": 1e3 * found.x}


DOME = Problem(
    cost=model.cost,
    g=model.limit_state,
    inputs=rua.Inputs(
        {"E": rua.LogNormal(mean=MODULUS[0], std=MODULUS[1])}
        | {
            name: rua.Normal(mean=mean, std=std)
            for name, mean, std in zip(LOADED_NODES, LOAD_MEANS, LOAD_STDS, strict=True)
        }
    ),
    design={"area": rua.Interval(np.full(len(BARS), SMALLEST), np.full(len(BARS), LARGEST))},
    target_pf=TARGET_PF,
    constraints=None,
    true_pf=_true_pf,
    best_cost=3064.497,
)

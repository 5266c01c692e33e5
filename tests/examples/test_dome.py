import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rua_jax.examples.dome import model

solve = jax.jit(model.displacements)


@pytest.fixture
def truss(rng):
    """Unequal bars, under loads in every direction."""
    return rng.uniform(2e8, 6e8, 120), rng.normal(0, 1e5, (49, 3))


def test_the_dome_has_49_nodes_and_120_distinct_bars():
    assert model.NODES.shape == (49, 3)
    assert len({frozenset(bar) for bar in model.BARS.tolist()}) == 120
    assert np.bincount(model.BARS.ravel()).tolist() == [12] + [6] * 12 + [4, 6] * 12 + [3] * 12


def test_the_influence_coefficients_are_right_when_first_asked_for_inside_a_trace():
    model.influence_coefficients.cache_clear()
    x = dict.fromkeys(["E", "A", *model.LOADED_NODES], np.ones(2))
    jax.eval_shape(jax.vmap(jax.grad(model.limit_state)), x)
    coefficients = list(model.influence_coefficients().values())
    assert_allclose(coefficients, [17.18945, *[6.28693] * 4], atol=5e-6)


def test_every_free_node_is_in_equilibrium_and_the_supports_stay(truss):
    stiffness, loads = truss
    moved, unbalanced = np.asarray(solve(stiffness, loads)), loads.copy()
    for (start, end), axial in zip(model.BARS, stiffness, strict=True):
        span = model.NODES[end] - model.NODES[start]
        pull = axial * (moved[end] - moved[start]) @ span / np.linalg.norm(span) ** 3 * span
        unbalanced[start] += pull
        unbalanced[end] -= pull
    assert_allclose(unbalanced[:37], 0, atol=1e-4)
    assert not moved[37:].any()


def test_the_limit_state_agrees_with_the_full_solve():
    x = {"E": 1.9e5, "A": 2100.0, "P0": 520.0, "P1": 150.0, "P4": 260.0, "P7": 90.0, "P10": 210.0}
    loads = np.zeros((49, 3))
    loads[[0, 1, 4, 7, 10], 2] = [-520e3, -150e3, -260e3, -90e3, -210e3]
    rise = np.asarray(solve(np.full(120, x["E"] * x["A"]), loads))[0, 2]
    assert_allclose(model.limit_state(x), 55 + 1000 * rise, rtol=1e-10)


def test_the_solve_can_be_mapped_and_differentiated_by_each_bar(truss):
    stiffness, loads = truss

    def work(axial):
        return jnp.vdot(loads, model.displacements(axial, loads))

    slopes = jax.jit(jax.vmap(jax.grad(work)))(np.array([stiffness, 2 * stiffness]))
    moved = np.asarray(solve(stiffness, loads))
    stretch = np.sum((moved[model.BARS[:, 1]] - moved[model.BARS[:, 0]]) * model.SPANS, axis=1)
    exact = -(stretch**2) / model.LENGTHS**3
    assert_allclose(slopes, [exact, exact / 4], rtol=1e-6)

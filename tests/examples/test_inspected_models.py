import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rua_jax.examples import write_example
from rua_jax.examples.corroded_beam import model as beam
from rua_jax.examples.two_mass_oscillator import model as oscillator
from rua_jax.tables.reader import read_table
from tests.inspections import inspections, problem, repeated_beams, simulated_beams

NOMINAL = {"m_p": 1, "m_s": 0.05, "k_p": 1, "k_s": 0.01}
NOMINAL |= {"zeta_p": 0.05, "zeta_s": 0.02, "F_s": 10, "S_0": 100}


@pytest.mark.parametrize(
    ("name", "unknowns"),
    [("tension-bar", 1), ("corroded-beam", 4), ("two-mass-oscillator", 8), ("dome", 5)],
)
def test_an_example_is_written_with_inspections_of_its_own_variables(tmp_path, name, unknowns):
    write_example(name, tmp_path)
    _, inputs, batches = problem(name)
    assert len(inputs.unknowns) == unknowns
    assert len(list(tmp_path.iterdir())) == 4
    for number, batch in enumerate(batches, 1):
        assert set(batch) == {unknown.split(".")[0] for unknown in inputs.unknowns}
        table = read_table(tmp_path / f"inspection-{number}.csv", list(batch))
        for variable, values in batch.items():
            assert_array_equal(table[variable], values)


def test_the_simulated_loads_have_the_means_that_reproduce_the_paper():
    first, second = (batch["S"] for batch in inspections("tension-bar"))
    assert_allclose([first.mean(), np.mean([first, second])], [37.3742, 38.6677], atol=1e-9)


def test_longer_series_of_beams_continue_the_shorter_ones():
    assert_array_equal(repeated_beams(3)["h"], [0.026, 0.019, 0.026])
    assert_array_equal(simulated_beams(50)["h"][:5], simulated_beams(5)["h"])


def test_the_beam_fails_at_the_allowed_stress_and_without_a_width():
    b, h, span = 0.2, 0.03, 5
    force = (500e6 * b * h**2 / 6 - 78.5e3 * b * h * span**2 / 8) * 4 / span
    assert_allclose(beam.limit_state({"b": b, "h": h, "L": span, "F": force}), 0, atol=1e-9)
    for width in (0, -0.1):
        assert beam.limit_state({"b": width, "h": h, "L": span, "F": 3500}) < 0


def test_the_oscillator_is_the_papers_equation(rng):
    x = {name: value * rng.uniform(0.5, 1.5, 50) for name, value in NOMINAL.items()}
    m_p, m_s, k_p, k_s, zeta_p, zeta_s, capacity, intensity = x.values()
    omega_p, omega_s = np.sqrt(k_p / m_p), np.sqrt(k_s / m_s)
    omega_a, zeta_a = (omega_p + omega_s) / 2, (zeta_p + zeta_s) / 2
    theta, gamma = (omega_p - omega_s) / omega_a, m_s / m_p
    alone = np.pi * intensity / (4 * zeta_s * omega_s**3)
    first = zeta_a * zeta_s / (zeta_p * zeta_s * (4 * zeta_a**2 + theta**2) + gamma * zeta_a**2)
    second = (zeta_p * omega_p**3 + zeta_s * omega_s**3) * omega_p / (zeta_a * omega_a**4)
    peak = 3 * k_s * np.sqrt(alone * first * second)
    assert_allclose(jax.jit(oscillator.limit_state)(x), peak - capacity, atol=1e-12)
    assert_allclose(jax.jit(oscillator.usual_limit_state)(x), capacity - peak / 2, atol=1e-12)


def test_the_oscillator_and_its_slopes_are_finite_without_mass_or_stiffness():
    signs = np.array([(*s, 1, 1, 1, 1) for s in itertools.product((-1.0, 0.0, 1.0), repeat=4)])
    x = {name: value * sign for (name, value), sign in zip(NOMINAL.items(), signs.T, strict=True)}
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(oscillator.limit_state)))(x)
    assert np.isfinite([values, *slopes.values()]).all()

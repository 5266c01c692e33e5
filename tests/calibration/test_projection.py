import numpy as np

from rua_jax.calibration.projection import worth_revisiting


def test_the_second_pilot_returns_to_the_valid_draws_nearest_the_data():
    z = np.linspace(0, 1, 512)[:, None]
    inputs = np.repeat(z, 8)[None]
    outputs = np.vstack([inputs, 1e6 * inputs, np.ones_like(inputs)])
    outputs[:, np.abs(inputs[0] - 0.3) < 0.005] = np.nan
    observed = np.array([[0.3], [3e5], [1.0]])
    again = np.asarray(worth_revisiting(z, inputs, outputs, observed))
    assert again.shape == z.shape and len(np.unique(again)) == 16
    assert ((np.abs(again - 0.3) >= 0.005) & (np.abs(again - 0.3) < 0.025)).all()

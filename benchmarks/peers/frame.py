"""Monte Carlo on Betz's frame in NumPy, in chunks that stay in the cache."""

import numpy as np


def frame_margin(grade: np.ndarray, scores: np.ndarray, h: np.ndarray, v: np.ndarray) -> np.ndarray:
    spread, sideways, down = 25 / grade**2, 5 * h, 5 * v
    r = grade / np.sqrt(1 + spread) * np.exp(np.sqrt(np.log1p(spread)) * scores)
    sway, beam = r[0] + r[1] + r[3] + r[4] - sideways, r[1] + 2 * r[2] + r[3] - down
    combined = r[0] + 2 * (r[2] + r[3]) + r[4] - sideways - down
    return np.minimum(np.minimum(sway, beam), combined)


def numpy_frame(samples: int) -> float:
    rng, chunk, failures = np.random.default_rng(0), 10_000, 0
    log_variance, unit = np.log1p(0.2**2), np.sqrt(6) / np.pi
    for _ in range(samples // chunk):
        u = rng.standard_normal((6, chunk))
        grade = np.exp(np.log(200) - log_variance / 2 + np.sqrt(log_variance) * u[0])
        h, v = -unit * (np.log(rng.standard_exponential((2, chunk))) + np.euler_gamma)
        failures += np.count_nonzero(frame_margin(grade, u[1:], 50 + 10 * h, 40 + 8 * v) <= 0)
    return failures / samples

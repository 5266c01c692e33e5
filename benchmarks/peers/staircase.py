"""The staircase solve by quadprog."""

import numpy as np
import quadprog


class StaircaseProgramme:
    """The least squared height on [0, 1]. All that does not depend on the moments is done once."""

    def __init__(self, bins: int) -> None:
        edges, powers = np.linspace(-1, 1, bins + 1), np.arange(1, 6)[:, None]
        # Orthonormal constraints, on a centred support, keep quadprog accurate.
        basis, triangle = np.linalg.qr((np.diff(edges**powers) / powers / np.diff(edges)).T)
        self.to_basis = np.linalg.inv(triangle)
        self.identity, self.zeros = np.eye(bins), np.zeros(bins)
        self.constraints = np.hstack([basis, self.identity])

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """A row of masses for each row of moments; NaN where there are none."""
        mean, variance, skewness, kurtosis = moments.T
        m, m2 = 2 * mean - 1, 4 * variance
        m3, m4 = skewness * m2**1.5, kurtosis * m2**2
        raw = [m**0, m, m2 + m**2, m3 + 3 * m * m2 + m**3, m4 + 4 * m * m3 + 6 * m**2 * m2 + m**4]
        targets = np.pad(np.transpose(raw) @ self.to_basis, ((0, 0), (0, len(self.zeros))))
        masses = np.full((len(moments), len(self.zeros)), np.nan)
        for k, target in enumerate(targets):
            try:
                masses[k] = quadprog.solve_qp(
                    self.identity, self.zeros, self.constraints, target, 5, True
                )[0]
            except ValueError:
                continue
        return masses

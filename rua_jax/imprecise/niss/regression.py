"""A second-order expansion of the reliability index over the sampled unknowns.

Effects on pf multiply, so its own expansion is poor in the corners, where bounds usually lie.
Effects on the index come close to adding up.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from rua_jax.imprecise.niss.components import polynomials
from rua_jax.imprecise.niss.samples import Located, Measured
from rua_jax.imprecise.rows import join
from rua_jax.kernels.index_laws import normal_pdf

_DEGREE, _PAIR_DEGREE = 8, 3
_SELECTIONS, _TERMS_PER_SELECTION, _SIGNIFICANT = 6, 8, 3.5
_NEWTON_STEPS, _INDEX_LIMIT = 25, 7.0
# Keeps the coefficients finite where pf steps from 0 to 1.
_RIDGE = 1e-2
# The fit is checked on grids of (unknowns, cells a side).
_GRIDS = ((1, 16), (1, 128), (1, 1024), (2, 4), (2, 24), (3, 2), (3, 6))
_MOST_GROUPS, _CELL_SIGMAS = 60, 5.0

# A row (a, m, b, n) is the product of polynomial m in coordinate a and polynomial n in b.
_Terms = Int[np.ndarray, "terms 4"]


def _design(basis: Float[Any, "n size degrees"], terms: _Terms) -> Float[np.ndarray, "n terms"]:
    return basis[:, terms[:, 0], terms[:, 1]] * basis[:, terms[:, 2], terms[:, 3]]


def _basis(t: Any, terms: _Terms) -> Float[np.ndarray, "n size degrees"]:
    return polynomials(t, int(terms[:, 1::2].max()))


class Fit(NamedTuple):
    terms: _Terms
    coefficients: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]

    def score(self, t: Float[Any, "n sampled"]) -> Float[np.ndarray, " n"]:
        """The normal score of pf, which is minus the reliability index."""
        return _design(_basis(t, self.terms), self.terms) @ self.coefficients

    def at(self, t: Float[Any, " sampled"]) -> Measured:
        (row,) = _design(_basis(t[None], self.terms), self.terms)
        z = row @ self.coefficients
        return Measured(special.ndtr(z), normal_pdf(z) * np.sqrt(row @ self.covariance @ row))


def _slopes(z: Any, failed: Any) -> tuple[Any, Any]:
    """Each sample's derivative of the log likelihood in its score, and minus the second."""
    side = np.where(failed, 1.0, -1.0)
    z = np.clip(side * z, -_INDEX_LIMIT, _INDEX_LIMIT)
    hazard = normal_pdf(z) / special.ndtr(z)
    return side * hazard, hazard * (hazard + z)


def _maximise(sample: Located, terms: _Terms, start: Any) -> Fit:
    coefficients = np.pad(start, (0, len(terms) - len(start)))
    for _ in range(_NEWTON_STEPS):
        gradient, curvature = -_RIDGE * coefficients, _RIDGE * np.eye(len(terms))
        for t, failed in sample.chunks:
            design = _design(_basis(t, terms), terms)
            slope, weight = _slopes(design @ coefficients, failed)
            gradient += slope @ design
            curvature += (design.T * weight) @ design
        step = np.linalg.solve(curvature, gradient)
        coefficients = coefficients + step
        # The step was within one standard error, so what is left is far smaller.
        if step @ gradient < 1:
            break
    return Fit(terms, coefficients, np.linalg.inv(curvature))


def _missing_terms(sample: Located, fit: Fit) -> _Terms:
    """Those that a score test finds significant, the strongest first."""
    sums: Any = [0.0] * 4
    for t, failed in sample.chunks:
        basis = polynomials(t, _DEGREE)
        slope, weight = _slopes(_design(basis, fit.terms) @ fit.coefficients, failed)
        single = basis[..., 1:].reshape(len(t), t.shape[1] * _DEGREE)
        low = basis[..., 1 : _PAIR_DEGREE + 1].reshape(len(t), t.shape[1] * _PAIR_DEGREE)
        parts = slope @ single, weight @ single**2, (low.T * slope) @ low
        more = (*parts, (low.T**2 * weight) @ low**2)
        sums = [total + part for total, part in zip(sums, more, strict=True)]
    strengths = {}
    for k, z in enumerate(np.abs(sums[0]) / np.sqrt(sums[1])):
        strengths[k // _DEGREE, k % _DEGREE + 1, 0, 0] = z
    crossed = np.abs(sums[2]) / np.sqrt(sums[3])
    for j, k in np.argwhere(crossed > _SIGNIFICANT).tolist():
        (a, m), (b, n) = divmod(j, _PAIR_DEGREE), divmod(k, _PAIR_DEGREE)
        if a < b:
            strengths[a, m + 1, b, n + 1] = crossed[j, k]
    present = set(map(tuple, fit.terms.tolist()))
    found = [term for term, z in strengths.items() if z > _SIGNIFICANT and term not in present]
    found.sort(key=lambda term: -strengths[term])
    # A strong term makes its neighbours look significant too, until it has been fitted.
    leading = [term for term in found if strengths[term] > strengths[found[0]] / 3]
    return np.array(leading[:_TERMS_PER_SELECTION], int).reshape(-1, 4)


def fit_index(sample: Located) -> Fit:
    """Probit regression on every linear term, and on the others that the sample can resolve."""
    size = int(sample.simulator.sampled.sum())
    linear = np.array([(0, 0, 0, 0), *((c, 1, 0, 0) for c in range(size))])
    fit = _maximise(sample, linear, [special.ndtri((sample.failures + 1) / (sample.size + 2))])
    for _ in range(_SELECTIONS):
        if not len(missing := _missing_terms(sample, fit)):
            break
        fit = _maximise(sample, np.vstack([fit.terms, missing]), fit.coefficients)
    return fit


def _groups(fit: Fit, size: int, order: int) -> Iterator[list[int]]:
    """Sets of `order` coordinates. Where there are too many, those of the strongest."""
    ranked = np.argsort(-np.abs(fit.coefficients[1 : size + 1]))
    ranks = sorted(itertools.combinations(range(size), order), key=max)
    return (ranked[list(group)].tolist() for group in ranks[: max(size, _MOST_GROUPS)])


def misfit(sample: Located, fit: Fit, tolerance: float) -> list[int]:
    """The coordinates of a cell whose failures contradict the fit, by more than chance allows.

    This finds what polynomials to second order leave out: narrow peaks, and effects of three.
    """
    t, failed = join(sample.chunks)
    pf = special.ndtr(np.concatenate([fit.score(some) for some, _ in sample.chunks]))
    for order, side in _GRIDS:
        cells = np.clip(t.T * side, 0, side - 1).astype(np.int16, order="C")
        for group in _groups(fit, len(cells), order):
            cell = np.ravel_multi_index(tuple(cells[group]), (side,) * order)
            seen, expected = np.bincount(cell, failed), np.bincount(cell, pf)
            # The root of a count has a standard error of at most 1/2, however small the count.
            gap = np.abs(np.sqrt(seen + 1) - np.sqrt(expected + 1))
            if np.any(2 * gap > _CELL_SIGMAS + tolerance * np.sqrt(expected)):
                return group
    return []
